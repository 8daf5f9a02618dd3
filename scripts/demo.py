"""`make demo`: real calls compete for a trunk of two lines. Exits 1 unless all goes as told."""

import argparse
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

from rich.console import Console
from rich.text import Text

from rp_module.keeper.control import ask
from scripts.demo_caller import Caller, SurpriseError
from scripts.playground import Playground, running

_READING_SECONDS = 1.5
_PICTURE_COLUMNS = 80
_console = Console(highlight=False, record=True)


def _scene(title: str) -> None:
    if _console.is_terminal:
        time.sleep(_READING_SECONDS)
    _console.print(f"\n{title}", style="bold")


def _say(caller: Caller, what: str) -> None:
    _console.print(f"  [cyan]{caller.name:<8}[/]", Text(what), soft_wrap=True)


def _dial(caller: Caller, value: str = "", password: str = "") -> None:
    marks = f" with Resource-Priority: {value}" if value else ""
    _say(caller, f"> INVITE{marks}{', and logs in' if password else ''}")
    caller.dial(value, password)


def _hear(caller: Caller, expected: str, header: str = "") -> None:
    message = caller.expect(expected, header)
    what = " ".join(message.start_line[1:]).strip() if message.status else message.method
    _say(caller, f"< {what}")
    if name := header.partition(":")[0]:
        _console.print(f"{'':13}{name}: {message.first(name.lower())}", style="dim", markup=False)


def _show(playground: Playground, holders: list[Caller], waiting: list[Caller]) -> None:
    """The proxy's own account of the trunk, which must be this one."""
    expected = [{caller.call_id for caller in callers} for callers in (holders, waiting)]
    deadline = time.monotonic() + 10
    while True:
        (pool,) = ask(Path(playground.state_dir), "status")["pools"]
        if [{call["call_id"] for call in pool[part]} for part in ("holders", "queue")] == expected:
            break
        if time.monotonic() > deadline:
            raise SurpriseError(f"the trunk holds {pool['holders']} and queues {pool['queue']}")
    lines = " ".join(f"[ {caller} ]" for caller in holders)
    queue = "".join(f"   waiting: {caller}" for caller in waiting)
    _console.print(Text(f"  {'trunk':<8} {lines}{queue}", style="green"))


def tell(playground: Playground) -> None:
    alice, bob, carol, medic, chief, guest = (
        Caller(name, playground.proxy)
        for name in ("alice", "bob", "carol", "medic", "chief", "guest")
    )
    _scene("1. Two ordinary calls fill the trunk.")
    for caller in (alice, bob):
        _dial(caller)
        _hear(caller, "200")
    _show(playground, [alice, bob], [])

    _scene("2. A third is refused.")
    _dial(carol)
    _hear(carol, "488", "Warning: 370")

    _scene("3. A medic's ets call waits instead.")
    _dial(medic, "ets.2", "secret")
    _hear(medic, "182")
    _show(playground, [alice, bob], [medic])

    _scene("4. Alice hangs up, and the medic gets her line.")
    _say(alice, "> BYE")
    alice.hang_up()
    _hear(medic, "200", "X-Received-Priority: ets.2")
    _show(playground, [medic, bob], [])

    _scene("5. The chief's flash call does not wait: it preempts the lowest call.")
    _dial(chief, "dsn.flash", "secret")
    _hear(bob, "BYE", "Reason: preemption")
    _hear(chief, "200", "X-Received-Priority: dsn.flash")
    _show(playground, [medic, chief], [])

    _scene("6. A subscriber forges that mark. It is refused, and nobody is disturbed.")
    _dial(guest, "dsn.flash", "secret")
    _hear(guest, "403")
    _show(playground, [medic, chief], [])


def _draw(picture: Path) -> None:
    _console.width = _PICTURE_COLUMNS
    svg = _console.export_svg(title="make demo", unique_id="demo")
    # Rich names a font on the web, which a picture in a README may not fetch.
    svg = re.sub(r"@font-face \{.*?\}", "", svg, flags=re.DOTALL)
    picture.write_text(svg.replace("Fira Code", "Menlo, DejaVu Sans Mono"), encoding="utf-8")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--picture", type=Path, help="also draw the output into this SVG file")
    picture = parser.parse_args().picture
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with running(0, 0, subprocess.DEVNULL) as playground:
        _console.print("A real proxy, etc/policy.yaml, and a trunk with two lines.")
        try:
            tell(playground)
        except SurpriseError as surprise:
            sys.exit(f"The demo went wrong: {surprise}")
    _console.print("\nAll of that happened. To place calls of your own: make run")
    if picture:
        _draw(picture)


if __name__ == "__main__":
    try:
        main()
    except KeyboardInterrupt:
        sys.exit(130)
