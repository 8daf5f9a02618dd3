"""Who gets through when more is offered than the baseline can carry."""

from collections.abc import Callable, Iterator
from dataclasses import asdict
from statistics import median
from typing import NamedTuple

from bench import machine, subscriber
from bench.capacity import LEAD_IN, gauge, settled_at, storm_setup, warm_up
from bench.figures import Figure
from bench.load import SLOTS_A_SECOND, Outcome, Tally, outcome_of
from bench.options import Options
from bench.servers import Server, Setup, running
from bench.storms import AFTERMATH, STORMS, SWEEP, Storm, watched_seconds

CASES = tuple(STORMS)
_PRIORITY = "Priority calls answered within 1 s"
_MOST_DRIFT, _MOST_TRIES = 1.15, 5


class _Run(NamedTuple):
    outcome: Outcome
    capacity: float
    own_capacity: float  # of the server that met the storm
    overflows: int
    subscribers_percent: float
    drift: float = 1.0  # between the capacities before and after it

    def of(self, stream: str) -> Tally:
        return self.outcome.streams[stream]

    def doubts(self) -> list[str]:
        drifted = [f"capacity moved by {self.drift - 1:.0%}"] if self.drift > _MOST_DRIFT else []
        return self.outcome.doubts() + drifted


class _Weather:
    """Sizes each storm by the capacity just before it, since a machine's speed may drift."""

    def __init__(self, baseline: Server, options: Options) -> None:
        self._gauge: Callable[[], float] = lambda: options.capacity or gauge(baseline)
        self._options = options
        self._capacity = self._gauge()

    def steady_run(self, setup: Setup, storm: Storm) -> _Run:
        """Repeated only for a fault of the machine or the generator, never for its result."""
        for _ in range(_MOST_TRIES):
            run = self._run(setup, storm)
            self._capacity = self._gauge()
            least, most = sorted((run.capacity, self._capacity))
            if not (run := run._replace(drift=most / least)).doubts():
                break
        return run

    def _run(self, setup: Setup, storm: Storm) -> _Run:
        seconds, percent = self._options.seconds, 0.0
        # A fresh server each time, since a storm leaves transactions that retransmit for 32 s.
        with running(setup) as server:
            own_capacity = warm_up(server)
            if self._options.profile:
                server.announce()
            streams = storm.streams(self._capacity, seconds, server.port)
            linger = max(0.2, 1 - seconds / 2)  # a watched call always gets its second
            before = machine.udp_overflows()
            with server.offering(streams, linger) as generator:
                if storm.subscriber:
                    ports = server.port, server.callee_port
                    percent = subscriber.timely_percent(*ports, LEAD_IN, watched_seconds(seconds))
                outcome = outcome_of(generator)
            overflows = machine.udp_overflows() - before
            return _Run(outcome, self._capacity, own_capacity, overflows, percent)


def measure(options: Options, host: str = "kamailio") -> Iterator[Figure]:
    plain, sweep, capacities = storm_setup("", host), {}, []
    with running(plain) as gauged:
        warm_up(gauged)
        weather = _Weather(gauged, options)
        for case in filter(options.wants, STORMS):
            storm, ours, baseline = STORMS[case], [], []
            for _ in range(options.runs):
                ours.append(weather.steady_run(storm.setup(host), storm))
                if not options.profile:
                    baseline.append(weather.steady_run(plain, storm))
            capacities += [run.capacity for run in ours + baseline]
            for figure in _figures(case, ours, baseline, options.seconds):
                if case in SWEEP and figure.name == _PRIORITY:
                    sweep[SWEEP[case]] = figure
                yield figure
    name = "Given, not measured" if options.capacity else "Before each storm"
    yield Figure("capacity", name, "calls/s", (), capacities)
    if len(sweep) == len(SWEEP) and host == "kamailio" and not options.profile:
        from bench.plot import plot_storm  # matplotlib takes a second to import

        plot_storm(sweep, median(capacities), machine.ROOT / "docs/reference/storm.svg")


def _figures(case: str, ours: list[_Run], baseline: list[_Run], seconds: float) -> Iterator[Figure]:
    storm, streams = STORMS[case], ours[0].outcome.streams
    doubts = [doubt for run in ours + baseline for doubt in run.doubts()]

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
        rate = run.of("ordinary").completed_a_second(settled_at(seconds), LEAD_IN + seconds)
        return 100 * rate / run.capacity

    priority = figure(
        _PRIORITY, "%", lambda run: run.of("priority").timely_percent, storm.priority_target
    )
    priority.details["ours"] = [asdict(run.outcome) for run in ours]
    priority.details["baseline"] = [asdict(run.outcome) for run in baseline]
    yield priority
    yield figure("Delay of those answered, p99", "ms", lambda run: run.of("priority").p99_delay_ms)
    if storm.subscriber:
        name = "A subscriber's, after a 407 (the baseline asks for none)"
        yield figure(name, "%", lambda run: run.subscribers_percent, 99.9)
    if "emergency" in streams:
        whose = "Others'" if "flood" in streams else "The peer's"
        name = f"{whose} 911 calls answered within 1 s"
        yield figure(name, "%", lambda run: run.of("emergency").timely_percent, 99.9)
    if "ordinary" in streams and not storm.full_pool:
        yield figure("Ordinary calls completed", "% of capacity", completed, storm.ordinary_target)
    if storm.multiple < 1:
        name = "The server's own capacity"
        yield figure(name, "% of capacity", lambda run: 100 * run.own_capacity / run.capacity)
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
    yield figure("Datagrams lost to a full socket", "", lambda run: run.overflows, at_most=0)


def _recovery(calls: Tally, storm_seconds: float) -> float:
    """Until the end of the last tenth of a second in which over 1% of new calls failed."""
    slots = enumerate(zip(calls.offered, calls.timely, strict=True), start=1)
    ends = [end for end, (offered, timely) in slots if timely < 0.99 * offered]
    return max(0.0, max(ends, default=0) / SLOTS_A_SECOND - LEAD_IN - storm_seconds)
