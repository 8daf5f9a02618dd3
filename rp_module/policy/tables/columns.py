"""The columns of a table, and the lists that its cells hold."""

import re
from collections.abc import Iterable, Sequence
from difflib import get_close_matches
from typing import NamedTuple

from rp_module.policy.faults import BadValueError, Fault, shown
from rp_module.policy.ids import id_key

HEADER_WITHIN = 50  # a file's first lines
_NAMES = ("id", "allow", "default", "destinations", "capacity")
_LIST_MARKS = "[]{}\"'"  # of a list that a database or a script wrote as JSON or as an array
_VALUE_SEPARATOR = re.compile(r"[\s,;|]+")
# A number may contain spaces, so a space separates only where one id surely ends or starts.
_ID_SEPARATOR = re.compile(r"[,|\n]|;(?![\w-]+=)|(?<=\*)\s|\s(?=\+|\*@|sips?:|tel:)", re.IGNORECASE)
# A spreadsheet, or a column of type NUMERIC, may give a whole number decimals.
_WHOLE_NUMBER = re.compile(r"([0-9]{1,9})(?:[.,]0{1,2}|\.0{4,})?")
_BARE_NUMBERS = re.compile(r"[0-9*#]+(?:\s+[0-9*#]+)+")


class Columns(NamedTuple):
    """Where each known column stands in a row."""

    id: int
    allow: int | None
    default: int | None
    destinations: int | None
    capacity: int | None
    width: int

    @property
    def known(self) -> list[int]:
        return [at for at in self[: len(_NAMES)] if at is not None]


class Table(NamedTuple):
    """The rows of a file or of a query, not yet checked."""

    name: str
    columns: Columns
    rows: Iterable[tuple[int, Sequence[str]]]  # each after its number
    size: int  # about the last row's number
    warnings: Sequence[Fault] = ()  # complete once the rows have been read


def is_header(cells: Sequence[str]) -> bool:
    names = {cell.strip().lower() for cell in cells}
    return "id" in names and not names.isdisjoint(("allow", "capacity"))


def find_columns(cells: Sequence[str]) -> Columns:
    names = [cell.strip().lower() for cell in cells]
    for name in names:
        if name in _NAMES and names.count(name) > 1:
            raise BadValueError(f"there are two columns {name!r}", "keep one of them")
        # Ignoring a misspelt `destinations` would widen every grant in the table.
        near = get_close_matches(name[:64], _NAMES[2:], n=1, cutoff=0.85)
        if near and near[0] not in names:
            raise BadValueError(
                f"the column {shown(name)} would be ignored",
                f"name it {near[0]!r} if it is that column, or else something less alike",
            )
    if not is_header(names):
        raise BadValueError(
            f"the columns are {shown(', '.join(names))}",
            "name one 'id', and one 'allow' or 'capacity'",
        )
    optional = {name: names.index(name) if name in names else None for name in _NAMES[1:]}
    return Columns(id=names.index("id"), **optional, width=len(names))


def cell_id(cell: str) -> str:
    text = cell.strip()
    # The two ways to make a spreadsheet keep a leading + or 0.
    if text.startswith('="') and text.endswith('"'):
        text = text[2:-1]
    return id_key(text.removeprefix("'"))


def cell_values(cell: str) -> list[str]:
    return [value for part in _VALUE_SEPARATOR.split(cell) if (value := part.strip(_LIST_MARKS))]


def cell_capacity(cell: str) -> int | None:
    if not (text := cell.strip()):
        return None
    if not (number := _WHOLE_NUMBER.fullmatch(text)):
        raise BadValueError(
            f"the capacity {shown(text)} is not a whole number",
            "write its digits alone, or nothing for the pool's own capacity",
        )
    return int(number[1])


def cell_ids(cell: str) -> list[str]:
    text = cell.strip()
    if text[:1] + text[-1:] in ("[]", "{}"):
        text = text[1:-1].replace('"', "")
    parts = [part.strip() for part in _ID_SEPARATOR.split(text)]
    for part in filter(_BARE_NUMBERS.fullmatch, parts):
        raise BadValueError(
            f"{shown(part)} may be one number or several",
            "put commas between numbers, and no spaces inside them",
        )
    return [cell_id(part) for part in parts if part]
