"""rpctl status: the pools, who holds them and who waits."""

import json
import sys
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import click
from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.table import Table
from rich.text import Text

from rp_module.cli.options import running_server_option
from rp_module.cli.terminal import printable
from rp_module.keeper.control import Answer, ask

_OVERLOAD = ("none", "refusing ordinary requests", "dropping them", "shedding the lowest ranks")
_REFRESH_SECONDS = 1.0


@click.command()
@running_server_option
@click.option("--watch", is_flag=True, help="Refresh every second, until Ctrl-C.")
@click.option("--json", "as_json", is_flag=True, help="One line of JSON for each reading.")
def status(state_dir: Path, watch: bool, as_json: bool) -> None:
    """Show the server's calls, queues and overload level."""
    console = Console(width=None if sys.stdout.isatty() else 1000)  # a pipe has no edge
    with suppress(KeyboardInterrupt):
        if watch and console.is_terminal and not as_json:
            with Live(console=console, screen=True) as screen:
                for reading in _readings(state_dir, watch):
                    screen.update(_picture(reading))
            return
        for reading in _readings(state_dir, watch):
            if as_json:
                click.echo(json.dumps(reading))
            else:
                console.print(_picture(reading))


def _readings(state_dir: Path, watch: bool) -> Iterator[Answer]:
    yield ask(state_dir, "status")
    while watch:
        time.sleep(_REFRESH_SECONDS)
        yield ask(state_dir, "status")


def _picture(reading: Answer) -> RenderableType:
    overload, cluster = reading["overload"], reading["cluster"]
    parts: list[RenderableType] = [
        Text(f"Policy generation {reading['generation']}, mode {reading['mode']}"),
        Text(
            f"Overload level {overload['level']} ({_OVERLOAD[overload['level']]}), "
            f"{overload['shed']} requests shed"
        ),
    ]
    if error := reading.get("reload_error"):  # a server from before an upgrade has none
        warning = "The last reload failed, and so will the next start unless this is mended:"
        parts.append(Text(f"{warning}\n{error}", style="bold red"))
    if records := reading.get("records"):
        problem = f"; {records['problem']}" if records["problem"] else ""
        counts = f"Call records: {records['written']} written, {records['lost']} lost{problem}"
        parts.append(Text(counts, style="bold red" if problem or records["lost"] else ""))
    if lost := reading.get("emergency"):  # likewise
        parts.append(
            Text(
                f"Emergency calls and callbacks lost: {lost['shed']} shed, "
                f"{lost['blocked']} blocked, {lost['timeout']} timed out",
                style="bold red" if any(lost.values()) else "",
            )
        )
    parts += map(_signalling, reading.get("signalling", ()))
    if cluster and cluster["connected"]:
        parts.append(Text(f"Node {cluster['node']} of {', '.join(cluster['nodes'])}"))
    elif cluster:
        parts.append(Text(f"Node {cluster['node']} is on its own: {cluster['problem']}"))
    for pool in reading["pools"]:
        per = "callee" if pool["per_callee"] else pool.get("per")  # likewise
        each = f" for each {per}" if per else ""
        parts.append(
            Text(
                f"\nPool {pool['name']}: {pool['units']} units held, capacity {pool['capacity']}"
                f"{each}; {pool['sessions']} calls, {pool['waiting']} waiting"
            )
        )
        if calls := pool["holders"] + pool["queue"]:
            parts.append(_table(calls))
    if calls := reading.get("emergency_calls"):  # likewise
        parts += Text("\nEmergency calls and callbacks outside the pools"), _table(calls)
    return Group(*parts)


def _signalling(peer: Answer) -> Text:
    rate = peer["allowed_rate"]
    told = f"is told to send at most {rate} requests a second" if rate else "is told no limit"
    return Text(
        f"Peer {peer['peer']} {told}; {peer['excess']} shed beyond its share\n"
        f"  Its next hops: {peer['limited']} limited, {peer['silent']} silent; "
        f"{peer['diverted']} requests diverted, {peer['refused']} refused"
    )


def _table(calls: list[Answer]) -> Table:
    columns = [name for name in calls[0] if name == "value" or any(c[name] for c in calls)]
    table = Table(box=None)
    for name in columns:
        # A Call-ID stays on one line, so that it can be copied for rpctl hangup.
        table.add_column(name.replace("_", " "), overflow="fold", no_wrap=name == "call_id")
    for call in calls:
        # A party comes from the wire: it is neither markup nor control characters.
        table.add_row(*(Text(printable(str(call[name] or "-"))) for name in columns))
    return table
