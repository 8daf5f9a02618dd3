"""rpctl report: the call records, summed."""

import csv
import json
import re
import sys
from collections import defaultdict
from collections.abc import Sequence
from datetime import datetime, timedelta
from functools import partial
from pathlib import Path
from typing import Any

import click
from msgspec.structs import asdict
from rich.console import Console
from rich.table import Table
from rich.text import Text

from rp_module.cli.options import ANY_PATH, running_server_option
from rp_module.cli.policy_source import named_or_in_force, policy_or_server_option
from rp_module.cli.terminal import printable
from rp_module.records.summary import GROUPINGS, Sums, read_lines, with_rotated

_UNITS = {"s": "seconds", "m": "minutes", "h": "hours", "d": "days", "w": "weeks"}
# Also after a separator that a spreadsheet may divide the line at, in place of the comma.
_FORMULA_START = re.compile(r"""(?:^|(?<=;))(?=[\s"]*[=+\-@\uff1d\uff0b\uff0d\uff20])""")


def moment(text: str) -> datetime:
    try:
        if ago := re.fullmatch(r"(\d+)([smhdw])", text):
            return datetime.now().astimezone() - timedelta(**{_UNITS[ago[2]]: int(ago[1])})
        return datetime.fromisoformat(text).astimezone()
    except (ValueError, OverflowError):
        raise click.BadParameter(
            f"{text!r} is not a time; write it like 2026-03-01, 2026-03-01T14:30Z or 24h"
        ) from None


@click.command()
@click.argument("files", type=ANY_PATH, nargs=-1, metavar="[FILE]...")
@click.option("--by", type=click.Choice(list(GROUPINGS)), default="value", show_default=True)
@click.option("--since", type=moment, metavar="TIME", help="A date or time, or an age like 24h.")
@click.option("--until", type=moment, metavar="TIME", help="Calls that began before this time.")
@click.option("--json", "as_json", is_flag=True, help="One line of JSON for each row.")
@click.option("--csv", "as_csv", is_flag=True, help="For a spreadsheet.")
@policy_or_server_option
@running_server_option
def report(
    files: Sequence[Path],
    by: str,
    since: datetime | None,
    until: datetime | None,
    as_json: bool,
    as_csv: bool,
    policy: Path | None,
    state_dir: Path,
) -> None:
    """Sum the call records by value, peer or user.

    Without FILE, it reads the policy's records file and its rotated copies. A call in a pool and
    an emergency call are counted once they have ended.
    """
    if as_json and as_csv:
        raise click.UsageError("give either --json or --csv")
    if since and until and since >= until:
        raise click.UsageError("--since must be earlier than --until")
    groups: dict[str | None, Sums] = defaultdict(Sums)
    for path in dict.fromkeys(files) or _files_of(policy, state_dir):
        for line in read_lines(path, partial(click.echo, err=True)):
            if not (since and line.time < since) and not (until and line.time >= until):
                groups[GROUPINGS[by](line)].add(line)
    ordered = sorted(groups.items(), key=lambda group: (-group[1].calls, group[0] or ""))
    rows = [{by: name, **asdict(sums)} for name, sums in ordered]
    columns = [by, *Sums.__struct_fields__]
    if as_json:
        for row in rows:
            click.echo(json.dumps(row))
    elif as_csv:
        writer = csv.DictWriter(sys.stdout, columns)
        writer.writeheader()
        writer.writerows(
            row | {by: _FORMULA_START.sub("'", printable(row[by] or ""))} for row in rows
        )
    elif rows:
        _print_table(columns, rows)
    else:
        click.echo("There are no call records in that period.")


def _files_of(policy: Path | None, state_dir: Path) -> list[Path]:
    loaded, where = named_or_in_force(policy, state_dir)
    if not loaded.records:
        raise click.ClickException(f"{where} has no 'records' key; add it, or name the files")
    return with_rotated(Path(loaded.records))


def _print_table(columns: list[str], rows: list[dict[str, Any]]) -> None:
    table = Table(box=None, pad_edge=False)
    table.add_column(columns[0], overflow="fold")
    for name in columns[1:]:
        table.add_column(name.replace("_", "\n"), justify="right")
    for name, *numbers in (row.values() for row in rows):
        cells = (f"{n:.1f}" if isinstance(n, float) else str(n) for n in numbers)
        table.add_row(Text(printable(name or "(none)")), *cells)
    Console(width=1000).print(table)  # a narrow terminal must not cut a number short
