"""A table in a CSV file, as a spreadsheet or a person saved it."""

import csv
import re
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

from rp_module.policy.faults import BadValueError, Fault, PolicyError, shown
from rp_module.policy.tables.columns import HEADER_WITHIN, Table, find_columns, is_header
from rp_module.policy.tables.user_table import MOST_ROWS

_LONGEST_HEADER = 65536
_DELIMITERS = ",;\t|"
_LINE = re.compile(r".*\n|.+")


def read_csv(text: str, path: Path) -> Table:
    name, size = shown(path.name), text.count("\n")
    if size > MOST_ROWS:
        raise BadValueError(f"{name} has more than {MOST_ROWS:,} rows", "use prefixes or domains")
    # Not a StringIO, which would hold four bytes for each character.
    lines = (match[0] for match in _LINE.finditer(text))
    for number, line in enumerate(islice(lines, HEADER_WITHIN), 1):
        for delimiter in _DELIMITERS:
            reader = csv.reader(
                [line[:_LONGEST_HEADER]], delimiter=delimiter, skipinitialspace=True
            )
            if is_header(cells := next(reader)):
                try:
                    columns = find_columns(cells)
                except BadValueError as error:
                    raise BadValueError(f"{path}:{number}: {error.cause}", error.remedy) from None
                return Table(str(path), columns, _rows(lines, delimiter, number, path), size)
    raise BadValueError(
        f"{name} has no header in its first {HEADER_WITHIN} lines",
        "start it with a row that names the columns, such as id,allow",
    )


def _rows(
    lines: Iterator[str], delimiter: str, header: int, path: Path
) -> Iterator[tuple[int, list[str]]]:
    # Strict, because a quote that is never closed would swallow the rows after it.
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    line = header + 1
    try:
        for row in reader:
            yield line, row
            line = header + reader.line_num + 1
    except csv.Error as error:
        remedy = "close each quote right before the next delimiter, and double one inside a cell"
        raise PolicyError([Fault(str(path), line, f"not valid CSV: {error}", remedy)]) from None
