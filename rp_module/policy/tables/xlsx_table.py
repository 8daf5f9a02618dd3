"""A table in an Excel workbook."""

import io
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import Any
from zipfile import ZipFile

from rp_module.policy.faults import BadValueError, Fault, PolicyError, shown, suggestion
from rp_module.policy.tables.columns import HEADER_WITHIN, Columns, Table, find_columns, is_header
from rp_module.policy.text_file import MEGABYTE

_LARGEST_UNPACKED = 1024 * MEGABYTE
_MOST_ROWS = 1 << 20  # Excel's own limit
_EXACT_DIGITS = 15  # Excel rounds a longer number
_SHORTEST_PHONE_NUMBER = 7
_AS_TEXT = "format the column as text and enter the value again"
_MERGED = re.compile(rb"""mergeCell\s+ref=["']([A-Z]{1,3}\d{1,7}:[A-Z]{1,3}\d{1,7})["']""")


def is_workbook(data: bytes) -> bool:
    """A ZIP archive, or the container of .xls files and of workbooks with a password."""
    return data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))


def read_xlsx(data: bytes, path: Path, sheet_name: str | None) -> Table:
    with _reading(path):
        with ZipFile(io.BytesIO(data)) as archive:
            if sum(member.file_size for member in archive.infolist()) > _LARGEST_UNPACKED:
                raise BadValueError(
                    f"{shown(path.name)} unpacks to more than {_LARGEST_UNPACKED // MEGABYTE} MB",
                    "save the users as CSV",
                )
        sheets = _sheets(data, results=False)
        sizes = {name: sheet.max_row or 0 for name, sheet in sheets.items()}
        name, header, cells = _choose(sheets, sheet_name, path)
        label = f"{path}[{name}]" if len(sheets) > 1 else str(path)
        try:
            columns = find_columns(cells)
        except BadValueError as error:
            raise BadValueError(f"{label}:{header}: {error.cause}", error.remedy) from None
        _refuse_merged_cells(sheets[name], header, columns, label)
    rows = _Rows(sheets[name], lambda: _sheets(data, results=True)[name], columns, label)
    return Table(label, columns, rows.after(header), min(sizes[name], _MOST_ROWS), rows.warnings)


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):  # of styles and features that it drops
            yield
    except (BadValueError, PolicyError, MemoryError):
        raise
    except Exception:  # openpyxl lets through whatever its ZIP and XML readers raise
        raise BadValueError(
            f"{shown(path.name)} is damaged, has a password, or is not an .xlsx workbook",
            "save it as .xlsx without a password, or as CSV",
        ) from None


def _sheets(data: bytes, results: bool) -> dict[str, Any]:
    """openpyxl gives either the formulas or their stored results."""
    from openpyxl import load_workbook  # on use, since it is slow to import

    book = load_workbook(io.BytesIO(data), read_only=True, data_only=results, keep_links=False)
    return {sheet.title: sheet for sheet in book.worksheets}


def _all_rows(sheet: Any) -> Iterator[tuple[int, Any]]:
    sheet.reset_dimensions()  # some programs state too few rows, and the rest would be lost
    return enumerate(sheet.iter_rows(), 1)


def _choose(sheets: dict[str, Any], wanted: str | None, path: Path) -> tuple[str, int, list[str]]:
    """The one sheet with a header, that header's row, and its cells."""
    file = shown(path.name)
    if wanted is not None and wanted not in sheets:
        raise BadValueError(f"{file} has no sheet {shown(wanted)}", suggestion(wanted, sheets))
    found = []
    for name in sheets if wanted is None else [wanted]:
        for number, row in islice(_all_rows(sheets[name]), HEADER_WITHIN):
            if is_header(cells := ["" if cell.value is None else str(cell.value) for cell in row]):
                found.append((name, number, cells))
                break
    if not found:
        raise BadValueError(
            f"{file} has no header in the first {HEADER_WITHIN} rows of "
            + ("any sheet" if wanted is None else shown(wanted)),
            "start it with a row that names the columns, such as id and allow",
        )
    # The second may be last year's list, or that of revoked users.
    if len(found) > 1:
        raise BadValueError(
            f"{file} has users on the sheets {', '.join(shown(name) for name, _, _ in found)}",
            "choose one with 'sheet', and add a table for each other one that counts",
        )
    return found[0]


def _refuse_merged_cells(sheet: Any, header: int, columns: Columns, label: str) -> None:
    """All but the first of them read as empty, and empty `destinations` mean anywhere."""
    from openpyxl.utils import range_boundaries

    tail = b""
    with sheet._get_source() as xml:  # a sheet that is read row by row does not list them
        while block := xml.read(MEGABYTE):
            for cells in map(bytes.decode, _MERGED.findall(tail + block)):
                left, top, right, bottom = range_boundaries(cells)
                if bottom > top > header and any(left <= at + 1 <= right for at in columns.known):
                    remedy = "unmerge them, and give each row its own value"
                    raise PolicyError([Fault(label, top, f"the cells {cells} are merged", remedy)])
            tail = block[-64:]


class _Rows:
    """A sheet's rows as text. A cell that does not hold what it shows is a fault."""

    def __init__(
        self, sheet: Any, open_results: Callable[[], Any], columns: Columns, label: str
    ) -> None:
        self._sheet = sheet
        self._open_results = open_results
        self._results: Iterator[tuple[int, Any]] | None = None
        self._columns = columns
        self._label = label
        self.warnings: list[Fault] = []

    def after(self, header: int) -> Iterator[tuple[int, list[str]]]:
        number = header
        try:
            with _reading(Path(self._label)):
                for number, row in islice(_all_rows(self._sheet), header, None):
                    if number > _MOST_ROWS:
                        raise BadValueError(f"more than {_MOST_ROWS:,} rows", "save it as CSV")
                    yield number, self._texts(number, row)
        except BadValueError as error:
            raise PolicyError([Fault(self._label, number, error.cause, error.remedy)]) from None

    def _texts(self, number: int, row: Any) -> list[str]:
        known = [at for at in self._columns.known if at < len(row)]
        if formulas := [at for at in known if row[at].data_type == "f"]:
            self._results = self._results or _all_rows(self._open_results())
            row = next(cells for each, cells in self._results if each == number)
        texts = [""] * self._columns.width
        for at in known:
            cell = row[at]
            if cell.value is None and at in formulas and cell.data_type != "str":
                raise BadValueError(
                    f"the formula in {cell.coordinate} has no stored result",
                    "open the workbook in a spreadsheet program and save it",
                )
            if cell.value is not None:
                texts[at] = self._text(cell, at in (self._columns.id, self._columns.destinations))
        return texts

    def _text(self, cell: Any, holds_ids: bool) -> str:
        value = cell.value
        if isinstance(value, str):
            return value
        if type(value) not in (int, float):
            raise BadValueError(f"{cell.coordinate} holds {value}, which is not text", _AS_TEXT)
        text = str(int(value) if value % 1 == 0 else value)
        if not holds_ids:
            return text
        if not text.isdigit() or len(text) > _EXACT_DIGITS:
            cause = f"{cell.coordinate} holds {value}, a number as a spreadsheet rewrites it"
            raise BadValueError(cause, _AS_TEXT)
        layout = re.sub(r"\[.*?\]|E\+0+|\.0+", "", cell.number_format).partition(";")[0]
        if re.search("[+1-9]", layout) or layout.count("0") > len(text):
            cause = f"{cell.coordinate} holds {text}, but its format shows a + or further digits"
            raise BadValueError(cause, _AS_TEXT)
        if len(text) >= _SHORTEST_PHONE_NUMBER and not self.warnings:
            cause = f"{text} is stored as a number, which drops a leading + or 0"
            remedy = "if it had one, format the column as text and enter its values again"
            self.warnings.append(Fault(self._label, cell.row, cause, remedy))
        return text
