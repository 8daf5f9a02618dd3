"""A table in a file, whose content and not whose name says what kind it is."""

from pathlib import Path

from rp_module.policy.faults import BadValueError, shown
from rp_module.policy.tables.columns import Table
from rp_module.policy.tables.csv_table import read_csv
from rp_module.policy.tables.xlsx_table import is_workbook, read_xlsx
from rp_module.policy.text_file import MEGABYTE, as_text, read_bytes

LARGEST_TABLE = 512 * MEGABYTE


def read_table(path: Path, sheet: str | None) -> Table:
    data = read_bytes(path, LARGEST_TABLE)
    if is_workbook(data):
        return read_xlsx(data, path, sheet)
    if sheet is not None:
        raise BadValueError(f"{shown(path.name)} is not a workbook", "leave out 'sheet'")
    return read_csv(as_text(data, path.name), path)
