"""A socket filter, in classic BPF, that drops a share of the requests that cannot have priority.

It has no loops and cannot parse. So it drops only a request to a plainly ordinary address in
which the word "priority" is nowhere, as it is in both marks and in every dialog's token.
"""

import struct
from collections.abc import Iterable

Code = list[bytes]

_INSTRUCTION = struct.Struct("HBBI")
_LOAD_WORD, _LOAD_LENGTH, _LOAD_WORD_AT_X, _LOAD_BYTE_AT_X, _SET_X = 0x20, 0x80, 0x40, 0x50, 0x01
_OR, _AND, _JUMP, _RETURN = 0x44, 0x54, 0x05, 0x06
_IF_EQUAL, _IF_ABOVE, _IF_AT_LEAST = 0x15, 0x25, 0x35
_RANDOM = 0xFFFFF000 + 56  # loading from here gives a random number
_TEXT = 8  # where the message starts, after the UDP header

_STARTS = (b"INVITE sip:", b"MESSAGE sip:", b"REGISTER sip:")
_WORD = b"priority"
_PIECES = [int.from_bytes(_WORD[at : at + 4]) for at in range(len(_WORD) - 3)]
_LOWER_CASE = 0x20202020
_SHORTEST, _LONGEST_NUMBER, _MOST_PREFIXES = 64, 20, 40


def _do(operation: int, operand: int = 0, if_true: int = 0, if_false: int = 0) -> bytes:
    """A jump's targets are how many instructions it skips."""
    return _INSTRUCTION.pack(operation, if_true, if_false, operand)


_KEEP, _DROP = _do(_RETURN, 0xFFFFFFFF), _do(_RETURN, 0)


def _keep_if(test: int, operand: int) -> Code:
    return [_do(test, operand, if_false=1), _KEEP]


def _keep_unless(test: int, operand: int) -> Code:
    return [_do(test, operand, if_true=1), _KEEP]


def keep_at_random(share: float) -> Code:
    """To stand before `drop_plain_requests`."""
    return [_do(_LOAD_WORD, _RANDOM), *_keep_unless(_IF_AT_LEAST, int(share * 0xFFFFFFFF))]


def drop_plain_requests(special_numbers: Iterable[str], longest: int) -> Code:
    """It keeps every datagram of over `longest` bytes, and grows with that number."""
    return [
        _do(_LOAD_LENGTH),
        *_keep_if(_IF_ABOVE, _TEXT + longest),
        *_keep_unless(_IF_ABOVE, _TEXT + _SHORTEST),
        *_find_user(),
        *_keep_special_numbers(special_numbers),
        *_keep_odd_spellings(),
        *_keep_the_word(longest),
        _DROP,
    ]


def _find_user() -> Code:
    """Leaves X at the Request-URI's user, and keeps whatever starts otherwise."""
    code = [_KEEP]
    for start in _STARTS:
        match = [_do(_SET_X, _TEXT + len(start)), _do(_JUMP, len(code))]
        for at in (*range(0, len(start) - 4, 4), len(start) - 4):
            piece = int.from_bytes(start[at : at + 4])
            match[:0] = _do(_LOAD_WORD, _TEXT + at), _do(_IF_EQUAL, piece, if_false=len(match))
        code[:0] = match
    return code


def _keep_special_numbers(numbers: Iterable[str]) -> Code:
    prefixes, length = {number.encode()[:4] for number in numbers}, 4
    while len(prefixes) > _MOST_PREFIXES:  # shorter ones only keep more
        length -= 1
        prefixes = {prefix[:length] for prefix in prefixes}
    code = []
    for prefix in sorted(prefixes):
        mask = int.from_bytes((b"\xff" * len(prefix)).ljust(4, b"\0"))
        code += [_do(_LOAD_WORD_AT_X), _do(_AND, mask)]
        code += _keep_if(_IF_EQUAL, int.from_bytes(prefix.ljust(4, b"\0")))
    return code


def _keep_odd_spellings() -> Code:
    """Goes on only for a name, or for digits up to the @: escapes and separators may hide 911."""
    digit = [*_keep_unless(_IF_AT_LEAST, ord("0")), *_keep_if(_IF_ABOVE, ord("9"))]
    rest = [_KEEP]
    for at in range(_LONGEST_NUMBER, 0, -1):
        ends = _do(_IF_EQUAL, ord("@"), if_true=len(digit) + len(rest))
        rest[:0] = _do(_LOAD_BYTE_AT_X, at), ends, *digit
    number = [_do(_IF_EQUAL, ord("+"), if_true=len(digit)), *digit, *rest]
    return [
        _do(_LOAD_BYTE_AT_X),
        *_keep_if(_IF_ABOVE, ord("z")),
        _do(_IF_AT_LEAST, ord("a"), if_true=len(number)),
        *number,
    ]


def _keep_the_word(longest: int) -> Code:
    """One of the word's pieces falls on a step. A load past the end drops the datagram."""
    step = [_do(_OR, _LOWER_CASE)]
    for index, piece in enumerate(_PIECES[:-1], 1):
        step.append(_do(_IF_EQUAL, piece, if_true=len(_PIECES) - index))
    step += _keep_if(_IF_EQUAL, _PIECES[-1])
    places = range(_TEXT, _TEXT + longest, len(_PIECES))
    return [instruction for at in places for instruction in (_do(_LOAD_WORD, at), *step)]
