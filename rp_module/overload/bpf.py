"""An assembler for classic BPF, the language of socket filters. Jumps go forward only."""

import struct
from collections.abc import Iterable
from typing import NamedTuple

LOAD, LOAD_WORD, LOAD_LENGTH, LOAD_WORD_AT_X, LOAD_BYTE_AT_X = 0x00, 0x20, 0x80, 0x40, 0x50
SET_X, A_TO_X, X_TO_A = 0x01, 0x07, 0x87
STORE, STORE_X, RECALL, RECALL_X = 0x02, 0x03, 0x60, 0x61  # the operand is a cell of memory
ADD, ADD_X, OR, OR_X, AND, SHIFT_LEFT, SHIFT_RIGHT = 0x04, 0x0C, 0x44, 0x4C, 0x54, 0x64, 0x74
IF_EQUAL, IF_ABOVE, IF_AT_LEAST = 0x15, 0x25, 0x35
JUMP, RETURN = 0x05, 0x06

_INSTRUCTION = struct.Struct("HBBI")


class Label:
    """Stands in the code at the place to which a JUMP with it as operand goes."""


class Do(NamedTuple):
    """One instruction."""

    operation: int
    operand: int | Label = 0
    if_true: int = 0  # how many instructions a test skips
    if_false: int = 0


Code = list[Do | Label]
KEEP, DROP = Do(RETURN, 0xFFFFFFFF), Do(RETURN, 0)


def when(test: int, operand: int, *then: Do) -> Code:
    return [Do(test, operand, if_false=len(then)), *then]


def unless(test: int, operand: int, *then: Do) -> Code:
    return [Do(test, operand, if_true=len(then)), *then]


def when_among(operands: Iterable[int], *then: Do) -> Code:
    *others, last = operands
    tests = [Do(IF_EQUAL, one, if_true=len(others) - at) for at, one in enumerate(others)]
    return [*tests, *when(IF_EQUAL, last, *then)]


def assemble(code: Code) -> bytes:
    places: dict[Label, int] = {}
    instructions: list[Do] = []
    for entry in code:
        if isinstance(entry, Label):
            places[entry] = len(instructions)
        else:
            instructions.append(entry)
    return b"".join(
        _INSTRUCTION.pack(
            operation,
            if_true,
            if_false,
            places[operand] - after if isinstance(operand, Label) else operand,
        )
        for after, (operation, operand, if_true, if_false) in enumerate(instructions, 1)
    )
