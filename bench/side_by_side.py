"""CPU per call of two servers that share a core at the same time, and so share its noise."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field, replace

from bench.load import Stream, outcome_of
from bench.options import Options
from bench.servers import Server, Setup, running


@dataclass
class Costs:
    """One sample for each run."""

    cpu_us: list[float] = field(default_factory=list)
    delay_ms: list[float] = field(default_factory=list)
    outside_cpu_us: list[float] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)


def compare(
    ours: Setup,
    baseline: Setup,
    calls: Stream,
    options: Options,
    outside_cpu_seconds: Callable[[], float] = lambda: 0.0,
) -> tuple[Costs, Costs]:
    """`outside_cpu_seconds` reads the clock of a process that works for ours, such as Redis."""
    costs = Costs(), Costs()
    with running(ours) as first, running(baseline) as second:
        servers = first, second
        # Until the first transactions are freed, a call pays for fresh pages instead.
        warm_up = replace(calls, seconds=min(ours.transaction_wait, 2 * calls.seconds))
        _run(servers, warm_up, (Costs(), Costs()), outside_cpu_seconds)
        if options.profile:
            first.announce()
        for _ in range(options.runs):
            _run(servers, calls, costs, outside_cpu_seconds)
    return costs


def _run(
    servers: tuple[Server, Server],
    calls: Stream,
    costs: tuple[Costs, Costs],
    outside_cpu_seconds: Callable[[], float],
) -> None:
    before, outside = [server.cpu_seconds() for server in servers], outside_cpu_seconds()
    with ExitStack() as stack:
        linger = calls.hold + 2
        generators = [stack.enter_context(server.offering([calls], linger)) for server in servers]
        outcomes = list(map(outcome_of, generators))
    for server, started, outcome, cost in zip(servers, before, outcomes, costs, strict=True):
        tally = outcome.streams[calls.name]
        completed = max(1, sum(tally.completed))
        cost.cpu_us.append((server.cpu_seconds() - started) * 1e6 / completed)
        cost.outside_cpu_us.append((outside_cpu_seconds() - outside) * 1e6 / completed)
        cost.delay_ms.append(tally.median_delay_ms)
        cost.doubts += outcome.doubts() + outcome.losses()
