"""python -m bench"""

import os
import signal
import sys
import time
from datetime import UTC, datetime

import click

from bench import machine
from bench.figures import Figure, markdown, merge_into
from bench.options import Options
from bench.scenarios import (
    cluster,
    cpu,
    decision,
    ledger,
    memory,
    opensips,
    passport,
    signalling,
    storm,
    tables,
)

SCENARIOS = {
    module.__name__.rpartition(".")[2]: module
    for module in (
        cpu,
        storm,
        signalling,
        decision,
        memory,
        ledger,
        passport,
        tables,
        cluster,
        opensips,
    )
}
_CASES = "\b\nScenarios and their cases:\n" + "\n".join(
    f"  {name}: {' '.join(module.CASES)}" for name, module in SCENARIOS.items()
)


@click.command(epilog=_CASES, context_settings={"show_default": True})
@click.argument("scenarios", nargs=-1, type=click.Choice(list(SCENARIOS)), metavar="[SCENARIO]...")
@click.option("--seconds", type=click.FloatRange(0.5, 600), default=3.0, help="Of one run.")
@click.option("--runs", type=click.IntRange(1), default=3, help="Of each case.")
@click.option(
    "--rate",
    type=click.FloatRange(10),
    default=1000.0,
    help="Calls a second to each server in a CPU comparison; "
    "half of it through a pool, and a quarter where both servers have one and under as-sip.",
)
@click.option(
    "--calls",
    type=click.IntRange(1000),
    help="In `memory`.  [default: a million if it is named, which takes minutes; else 100,000]",
)
@click.option("--users", type=click.IntRange(10), default=1_000_000, help="In `tables`.")
@click.option("--only", multiple=True, metavar="CASE", help="May be repeated.")
@click.option("--capacity", type=click.FloatRange(100), help="Calls a second; skips measuring it.")
@click.option(
    "--profile",
    is_flag=True,
    help="Run each case once and save nothing; print the perf command for our server.",
)
def main(
    scenarios: tuple[str, ...],
    seconds: float,
    runs: int,
    rate: float,
    calls: int | None,
    users: int,
    only: tuple[str, ...],
    capacity: float | None,
    profile: bool,
) -> None:
    """Measure the scenarios, all by default, and merge them into build/bench/results.json.

    Exits 1 if a figure is void because its load was not as asked. A missed target is no error.
    """
    calls = calls or (1_000_000 if "memory" in scenarios else 100_000)
    options = Options(seconds, 1 if profile else runs, rate, calls, users, only, capacity, profile)
    chosen = {name: SCENARIOS[name] for name in scenarios or SCENARIOS}
    if unknown := set(only).difference(*(module.CASES for module in chosen.values())):
        raise click.UsageError(f"no such case: {', '.join(sorted(unknown))}")
    if machine.LOAD_CORE == machine.PROXY_CORE:
        raise click.ClickException("the benchmark needs two cores")
    os.sched_setaffinity(0, {machine.LOAD_CORE})
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the servers are stopped
    machine.BUILD.mkdir(parents=True, exist_ok=True)
    names = [name for name, module in chosen.items() if any(map(options.wants, module.CASES))]
    sound = [_run(name, options) for name in names]
    sys.exit(0 if all(sound) else 1)


def _run(name: str, options: Options) -> bool:
    """False if a figure is void or missing."""
    scenario, started, finished = SCENARIOS[name], time.monotonic(), True
    figures: list[Figure] = []
    click.echo(f"## {name}\n\n{scenario.__doc__}\n")
    try:
        for figure in scenario.measure(options):
            if not figures or figures[-1].case != figure.case:
                click.echo(f"{name}: {figure.case}, {time.monotonic() - started:.0f} s", err=True)
            figures.append(figure)
    except machine.BenchError as error:
        click.echo(f"Not finished: {error}\n")
        finished = False
    if figures:
        click.echo(f"{markdown(figures)}\n")
    if figures and not options.profile:
        run = options._asdict() | {"ended": datetime.now(UTC).isoformat(timespec="seconds")}
        merge_into(machine.BUILD / "results.json", name, figures, run)
    return finished and not any(figure.doubts for figure in figures)


main()
