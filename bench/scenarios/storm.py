"""Who gets through when more is offered than the baseline can carry."""

from collections.abc import Callable, Iterator
from dataclasses import asdict
from statistics import median
from typing import NamedTuple

from bench import machine
from bench.capacity import LEAD_IN, measure_capacity, storm_setup
from bench.figures import Figure
from bench.load import SLOTS_A_SECOND, Outcome, Tally
from bench.options import Options
from bench.servers import Setup, running
from bench.storms import AFTERMATH, STORMS, SWEEP, Storm
from bench.traffic import POLICY

CASES = ("capacity", *STORMS)
_PRIORITY = "Priority calls answered within 1 s"


class _Run(NamedTuple):
    outcome: Outcome
    proxy_drops: int

    def of(self, stream: str) -> Tally:
        return self.outcome.streams[stream]


def measure(options: Options, host: str = "kamailio") -> Iterator[Figure]:
    yield (measured := measure_capacity(options, host))
    capacity = median(measured.baseline)
    sweep = {}
    for case, storm in STORMS.items():
        if not options.wants(case):
            continue
        ours, baseline = [], []
        for _ in range(options.runs):
            ours.append(_weather(storm_setup(POLICY, host), storm, capacity, options))
            if not options.profile:
                baseline.append(_weather(storm_setup("", host), storm, capacity, options))
        for figure in _figures(case, ours, baseline, capacity, options.seconds):
            if case in SWEEP and figure.name == _PRIORITY:
                sweep[SWEEP[case]] = figure
            yield figure
    if len(sweep) == len(SWEEP) and host == "kamailio" and not options.profile:
        from bench.plot import plot_storm  # matplotlib takes a second to import

        plot_storm(sweep, capacity, machine.ROOT / "docs" / "storm.svg")


def _weather(setup: Setup, storm: Storm, capacity: float, options: Options) -> _Run:
    # A fresh server each time, since a storm leaves transactions that retransmit for 32 s.
    with running(setup) as server:
        if options.profile:
            server.announce()
        streams = storm.streams(capacity, options.seconds, server.port)
        linger = max(0.2, 1 - options.seconds / 2)  # a watched call always gets its second
        return _Run(server.offer(streams, linger), machine.udp_drops(server.port))


def _figures(
    case: str, ours: list[_Run], baseline: list[_Run], capacity: float, seconds: float
) -> Iterator[Figure]:
    storm, streams = STORMS[case], ours[0].outcome.streams
    doubts = [doubt for run in ours + baseline for doubt in run.outcome.doubts()]

    def figure(
        name: str,
        unit: str,
        read: Callable[[_Run], float],
        at_least: float | None = None,
        at_most: float | None = None,
    ) -> Figure:
        samples = list(map(read, ours)), list(map(read, baseline))
        return Figure(case, name, unit, *samples, at_least, at_most, doubts)

    def completed(run: _Run) -> float:
        # Not from the onset, when the socket's buffer still has room.
        settled = LEAD_IN + min(1.0, seconds / 2)
        return 100 * run.of("ordinary").completed_a_second(settled, LEAD_IN + seconds) / capacity

    priority = figure(
        _PRIORITY, "%", lambda run: run.of("priority").timely_percent, storm.priority_target
    )
    priority.details["ours"] = [asdict(run.outcome) for run in ours]
    priority.details["baseline"] = [asdict(run.outcome) for run in baseline]
    yield priority
    yield figure("Delay of those answered, p99", "ms", lambda run: run.of("priority").p99_delay_ms)
    if "emergency" in streams:
        name = "Others' 911 calls answered within 1 s"
        yield figure(name, "%", lambda run: run.of("emergency").timely_percent, 99.9)
    if "ordinary" in streams:
        yield figure("Ordinary calls completed", "% of capacity", completed, storm.ordinary_target)
    if storm.multiple < 1:
        yield figure("Calls refused", "", lambda run: sum(run.of("ordinary").refused), at_most=0)
    if "flood" in streams:
        yield figure(
            "Responses for each INVITE of the flood",
            "",
            lambda run: run.of("flood").responses / sum(run.of("flood").offered),
            at_most=None if "emergency" in streams else 1,  # those are real calls
        )
    if storm.aftermath:
        name = f"Recovery (watched for {AFTERMATH:g} s)"
        yield figure(name, "s", lambda run: _recovery(run.of("aftermath"), seconds), at_most=2)
    yield figure("Datagrams dropped at the proxy", "", lambda run: run.proxy_drops, at_most=0)


def _recovery(calls: Tally, storm_seconds: float) -> float:
    """Until the end of the last tenth of a second in which over 1% of new calls failed."""
    slots = enumerate(zip(calls.offered, calls.timely, strict=True), start=1)
    ends = [end for end, (offered, timely) in slots if timely < 0.99 * offered]
    return max(0.0, max(ends, default=0) / SLOTS_A_SECOND - LEAD_IN - storm_seconds)
