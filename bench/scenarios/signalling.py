"""A storm behind a sender that obeys overload signalling (RFC 7339 and RFC 7415)."""

import time
from collections.abc import Iterator
from dataclasses import asdict, replace
from typing import NamedTuple

from bench.capacity import LEAD_IN, gauge_again, lead_in, settled_at, storm_setup, warm_up
from bench.figures import Figure
from bench.load import Outcome, outcome_of
from bench.options import Options
from bench.servers import running
from bench.storms import watched_seconds
from bench.traffic import POLICY, ordinary_calls, priority_calls

_STORMS = {f"{n}x-{algorithm}": (n, algorithm) for algorithm in ("rate", "loss") for n in (2, 5)}
CASES = tuple(_STORMS)
_SENDER = "127.0.0.3"
_POLICY = POLICY.replace(
    "peers:\n", f"peers:\n  sender: {{addresses: [{_SENDER}], overload_control: true}}\n"
)
_PRIORITY_SHARE = 0.01  # of capacity; what those calls take is missing from the ordinary ones


class _Run(NamedTuple):
    outcome: Outcome
    capacity: float  # of this server, for this sender's calls
    plain_capacity: float  # for calls that offer no overload control
    completed: float  # ordinary calls a second
    busy: float  # share of the core; unlike capacity, it does not drift with the machine's speed


def _run(multiple: float, algorithm: str, options: Options) -> _Run:
    seconds = options.seconds
    settled = settled_at(seconds)
    sender = replace(
        ordinary_calls(1, seconds, LEAD_IN), source=_SENDER, sources=1, obeys=algorithm
    )
    with running(storm_setup(_POLICY, "kamailio")) as server:
        capacity = warm_up(server, sender)
        if options.profile:
            server.announce()
        streams = [
            replace(lead_in(capacity), source=_SENDER, sources=1, obeys=algorithm),
            replace(sender, rate=multiple * capacity),
            priority_calls(capacity * _PRIORITY_SHARE, watched_seconds(seconds), LEAD_IN),
        ]
        with server.offering(streams, linger=max(0.2, 1 - seconds / 2)) as generator:
            time.sleep(settled)
            began, used = time.monotonic(), server.cpu_seconds()
            time.sleep(LEAD_IN + seconds - settled)
            busy = (server.cpu_seconds() - used) / (time.monotonic() - began)
            outcome = outcome_of(generator)
        # The higher of two, so that a slow moment of the machine does not flatter the share.
        capacity, plain = max(capacity, gauge_again(server, sender)), gauge_again(server)
    completed = outcome.streams["ordinary"].completed_a_second(settled, LEAD_IN + seconds)
    return _Run(outcome, capacity, plain, completed, busy)


def measure(options: Options) -> Iterator[Figure]:
    for case in filter(options.wants, CASES):
        runs = [_run(*_STORMS[case], options) for _ in range(options.runs)]
        doubts = [doubt for run in runs for doubt in run.outcome.doubts()]
        ordinary = [run.outcome.streams["ordinary"] for run in runs]
        shares = [100 * run.completed / run.capacity for run in runs]
        completed = Figure(
            case, "Ordinary calls completed", "% of our own capacity", shares, (), 90, None, doubts
        )
        completed.details["ours"] = [asdict(run.outcome) for run in runs]
        yield completed
        refused = [100 * sum(t.refused) / (sum(t.offered) - t.held_back) for t in ordinary]
        yield Figure(case, "Ordinary calls that were sent and refused", "%", refused)
        yield Figure(case, "The core was busy", "%", [100 * run.busy for run in runs])
        timely = [run.outcome.streams["priority"].timely_percent for run in runs]
        yield Figure(case, "Priority calls answered within 1 s", "%", timely, (), 99.9)
        yield Figure(case, "Our own capacity", "calls/s", [run.capacity for run in runs])
        plain = [run.plain_capacity for run in runs]
        yield Figure(case, "The same for calls without overload control", "calls/s", plain)
