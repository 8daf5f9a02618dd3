"""A socket filter that drops a share of the requests that cannot have priority.

It has no loops and can hardly parse. So it drops only a request whose number starts like no
special one, and in which the word "priority" is nowhere, as it is in both marks and in every
dialog's token. X is the place at which it reads. A load past the end drops the datagram.
"""

from collections.abc import Collection, Iterable
from ipaddress import ip_network
from typing import NamedTuple

from rp_module.overload import bpf
from rp_module.overload.bpf import DROP, KEEP, Code, Do, Label, unless, when, when_among

LONGEST_DIAL_PREFIX = 3  # characters before an emergency number; the cfg has the same figure

_RANDOM = 0xFFFFF000 + 56  # loading from here gives a random number
_IP_HEADER = 0xFFF00000  # loading from here on reads that
_TEXT = 8  # where the message starts, after the UDP header
# Cells of memory: the last four characters read, the number's first four, where the user
# starts, and X while it is needed for something else.
_READ, _NUMBER, _USER, _SAVED_X = range(4)

_METHODS = (b"INVITE ", b"MESSAGE ", b"REGISTER ")
_SEPARATORS, _ENDS = b"-.()", b"@;: "
_CONTEXT = b";phone-context="
_WORD = b"priority"
_PIECES = [int.from_bytes(_WORD[at : at + 4]) for at in range(len(_WORD) - 3)]
_LOWER_CASE = 0x20202020  # digits, +, *, # and the colon have these bits already
_MOST_NETWORKS = 32  # of each IP version
_SHORTEST, _LONGEST_USER, _MOST_SEPARATORS, _MOST_PREFIXES = 64, 40, 2, 40


class SpecialNumbers(NamedTuple):
    """The numbers that give priority to an unmarked request, which the filter must keep."""

    emergency: Collection[str]
    access_prefixes: Collection[str]
    emergency_networks: Collection[str] = ()  # from these, any number does


def keep_at_random(share: float) -> bytes:
    """To stand before `drop_plain_requests`."""
    threshold = int(share * 0xFFFFFFFF)
    return bpf.assemble([Do(bpf.LOAD_WORD, _RANDOM), *unless(bpf.IF_AT_LEAST, threshold, KEEP)])


def drop_plain_requests(special: SpecialNumbers, longest: int) -> bytes:
    """It keeps every datagram of over `longest` bytes, and grows with that number."""
    code = [
        Do(bpf.LOAD_LENGTH),
        *when(bpf.IF_ABOVE, _TEXT + longest, KEEP),
        *unless(bpf.IF_ABOVE, _TEXT + _SHORTEST, KEEP),
        *_keep_sources(special.emergency_networks),
        *_find_user(),
        *_read_four(),
        Do(bpf.STORE, _NUMBER),
        *_keep_prefixes([*special.emergency, *special.access_prefixes]),
        *_keep_prefixes(["urn:"]),
    ]
    for _ in range(LONGEST_DIAL_PREFIX):
        code += [*_read_one(), *_keep_prefixes(special.emergency)]
    if global_prefixes := [prefix for prefix in special.access_prefixes if prefix[0] == "+"]:
        code += _keep_by_context(global_prefixes)
    return bpf.assemble([*code, *_keep_word_priority(longest), DROP])


def _keep_sources(networks: Collection[str]) -> Code:
    code: Code = []
    for version, source_at in ((4, 12), (6, 8)):
        alike = {network for network in map(ip_network, networks) if network.version == version}
        while len(alike) > _MOST_NETWORKS:  # wider ones only keep more
            longest = max(network.prefixlen for network in alike)
            alike = {each.supernet() if each.prefixlen == longest else each for each in alike}
        if not alike:
            continue
        other_version = Label()
        code += [Do(bpf.LOAD_WORD, _IP_HEADER), Do(bpf.SHIFT_RIGHT, 28)]
        code += unless(bpf.IF_EQUAL, version, Do(bpf.JUMP, other_version))
        for network in alike:
            other, address, mask = Label(), network.network_address.packed, network.netmask.packed
            for at in range(0, (network.prefixlen + 7) // 8, 4):
                code += [Do(bpf.LOAD_WORD, _IP_HEADER + source_at + at)]
                code += [Do(bpf.AND, int.from_bytes(mask[at : at + 4]))]
                word = int.from_bytes(address[at : at + 4])
                code += unless(bpf.IF_EQUAL, word, Do(bpf.JUMP, other))
            code += [KEEP, other]
        code.append(other_version)
    return code


def _advance(count: int) -> list[Do]:
    return [Do(bpf.X_TO_A), Do(bpf.ADD, count), Do(bpf.A_TO_X)]


def _expect(text: bytes, otherwise: Do) -> Code:
    """Moves X past the text, which is three bytes or more, in either case."""
    code: Code = []
    for at in (*range(0, len(text) - 4, 4), max(0, len(text) - 4)):
        piece = text[at : at + 4].lower()
        letters = int.from_bytes(bytes(0x20 * chr(byte).isalpha() for byte in piece))
        code += [Do(bpf.LOAD_WORD_AT_X, at), Do(bpf.SHIFT_RIGHT, 8 * (4 - len(piece)))]
        code += [Do(bpf.OR, letters), *unless(bpf.IF_EQUAL, int.from_bytes(piece), otherwise)]
    return [*code, *_advance(len(text))]


def _expect_any(texts: Iterable[bytes]) -> Code:
    """Moves X past one of them, and keeps whatever goes on otherwise."""
    code: Code = []
    found = Label()
    for text in texts:
        other = Label()
        code += [*_expect(text, Do(bpf.JUMP, other)), Do(bpf.JUMP, found), other]
    return [*code, KEEP, found]


def _find_user() -> Code:
    start = [Do(bpf.SET_X, _TEXT), *_expect_any(_METHODS), *_expect_any((b"sip:", b"tel:"))]
    return [*start, Do(bpf.STORE_X, _USER)]


def _read_four() -> Code:
    """The start of a number, in which only the plus may be escaped."""
    plain, first_read = Label(), Label()
    return [
        *(Do(bpf.LOAD, 0), Do(bpf.STORE, _READ)),
        *_expect(b"%2b", Do(bpf.JUMP, plain)),
        *(Do(bpf.LOAD, ord("+")), Do(bpf.STORE, _READ), Do(bpf.JUMP, first_read)),
        *(plain, *_read_one(), first_read),
        *(entry for _ in range(3) for entry in _read_one()),
    ]


def _read_one() -> Code:
    """Shifts the next character that is no separator into _READ, and leaves that in A too."""
    code: Code = []
    found = Label()
    for _ in range(_MOST_SEPARATORS + 1):
        separator = Label()
        code += [Do(bpf.LOAD_BYTE_AT_X), *when_among(_SEPARATORS, Do(bpf.JUMP, separator))]
        code += [Do(bpf.JUMP, found), separator, *_advance(1)]
    return [
        *(*code, KEEP, found),
        *when(bpf.IF_EQUAL, ord("%"), KEEP),
        *(Do(bpf.STORE_X, _SAVED_X), Do(bpf.A_TO_X)),
        *(Do(bpf.RECALL, _READ), Do(bpf.SHIFT_LEFT, 8), Do(bpf.OR_X), Do(bpf.STORE, _READ)),
        *(Do(bpf.RECALL_X, _SAVED_X), *_advance(1), Do(bpf.RECALL, _READ)),
    ]


def _keep_prefixes(numbers: Iterable[str]) -> Code:
    """If _READ starts as one of them does."""
    prefixes, length = {number.encode()[:4] for number in numbers}, 4
    while len(prefixes) > _MOST_PREFIXES:  # shorter ones only keep more
        length -= 1
        prefixes = {prefix[:length] for prefix in prefixes}
    code: Code = []
    for length in sorted(set(map(len, prefixes))):
        alike = sorted(int.from_bytes(prefix) for prefix in prefixes if len(prefix) == length)
        code += [Do(bpf.RECALL, _READ), Do(bpf.OR, _LOWER_CASE)]
        code += [Do(bpf.SHIFT_RIGHT, 8 * (4 - length)), *when_among(alike, KEEP)]
    return code


def _keep_by_context(prefixes: Iterable[str]) -> Code:
    """A local number behind its phone-context may start with one of them."""
    joined, done = Label(), Label()
    code = [
        *(Do(bpf.RECALL, _NUMBER), Do(bpf.SHIFT_RIGHT, 24)),
        *when(bpf.IF_EQUAL, ord("+"), Do(bpf.JUMP, done)),
        *when(bpf.IF_ABOVE, ord("9"), Do(bpf.JUMP, done)),
        *_find_context(done),
        *_read_four(),
    ]
    for length in (2, 3):  # of a context that leaves room for some of the number
        spare_bits = 8 * (4 - length)
        code += [Do(bpf.RECALL, _READ), Do(bpf.SHIFT_RIGHT, spare_bits - 8), Do(bpf.AND, 0xFF)]
        code += when_among(
            _ENDS,
            *(Do(bpf.RECALL, _NUMBER), Do(bpf.SHIFT_RIGHT, 8 * length), Do(bpf.A_TO_X)),
            *(Do(bpf.RECALL, _READ), Do(bpf.AND, 0xFFFFFFFF >> spare_bits << spare_bits)),
            *(Do(bpf.OR_X), Do(bpf.STORE, _READ), Do(bpf.JUMP, joined)),
        )
    return [*code, joined, *_keep_prefixes(prefixes), done]


def _find_context(if_none: Label) -> Code:
    """Leaves X at the value of the user's phone-context."""
    found, at_host = Label(), Label()
    code: Code = [Do(bpf.RECALL_X, _USER)]
    for at in range(1, _LONGEST_USER):
        code += [Do(bpf.LOAD_WORD_AT_X, at), Do(bpf.OR, _LOWER_CASE >> 8)]
        code += when(
            bpf.IF_EQUAL, int.from_bytes(_CONTEXT[:4]), Do(bpf.LOAD, at), Do(bpf.JUMP, found)
        )
        code += [Do(bpf.SHIFT_RIGHT, 24), *when(bpf.IF_EQUAL, ord(" "), Do(bpf.JUMP, if_none))]
        code += when(bpf.IF_EQUAL, ord("@"), Do(bpf.JUMP, at_host))
    # A tel URI has no host, so its parameters may go on after an @.
    in_tel = [*_advance(2**32 - 4), *_expect(b"sip:", KEEP), Do(bpf.JUMP, if_none)]
    return [
        *(*code, KEEP, at_host, *in_tel),
        *(found, Do(bpf.ADD_X), Do(bpf.A_TO_X), *_expect(_CONTEXT, KEEP)),
    ]


def _keep_word_priority(longest: int) -> Code:
    """Wherever the word stands, one of its four-letter pieces starts at a place that is read."""
    step = [Do(bpf.OR, _LOWER_CASE), *when_among(_PIECES, KEEP)]
    places = range(_TEXT, _TEXT + longest, len(_PIECES))
    return [instruction for at in places for instruction in (Do(bpf.LOAD_WORD, at), *step)]
