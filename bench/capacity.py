"""The most calls a second that the baseline keeps up with."""

from dataclasses import replace
from math import sqrt

from bench.figures import Figure
from bench.load import Stream
from bench.machine import BenchError
from bench.options import Options
from bench.servers import Setup, running
from bench.traffic import ordinary_calls

LEAD_IN = 1.0  # seconds of easy load, since a storm never meets a cold server
_FIRST_RATE, _LEAST_RATE = 5000.0, 100.0
_FIRST_STEP, _PRECISION = 1.4, 1.05
_LONGEST_PROBE = 5.0
_SHORTEST_WAIT = {"kamailio": 1, "opensips": 2}  # seconds; OpenSIPS takes no less
# The socket's buffer would hide a small excess for seconds, but the delay shows it.
_MOST_DELAY_MS = 100


def storm_setup(policy: str, host: str) -> Setup:
    """Transactions are freed early, so that a short run pays for that like a long one."""
    return Setup(policy, host, transaction_wait=_SHORTEST_WAIT[host])


def lead_in(capacity: float) -> Stream:
    return replace(ordinary_calls(capacity / 2, LEAD_IN), name="lead-in")


def measure_capacity(options: Options, host: str) -> Figure:
    if options.capacity:
        return Figure("capacity", "Given, not measured", "calls/s", (), [options.capacity])
    seconds = min(options.seconds, _LONGEST_PROBE)
    found = [_search(host, seconds, _FIRST_RATE, _FIRST_STEP)]
    for _ in range(options.runs - 1):
        found.append(_search(host, seconds, found[-1], _PRECISION))
    return Figure("capacity", "Capacity", "calls/s", (), found)


def _search(host: str, seconds: float, rate: float, step: float) -> float:
    borne, too_much = 0.0, float("inf")
    while too_much > borne * _PRECISION + 1:
        if rate < _LEAST_RATE:
            raise BenchError(f"plain {host} does not bear even {_LEAST_RATE:.0f} calls a second")
        if _keeps_up(host, rate, seconds):
            borne = rate
        else:
            too_much = rate
        if borne and too_much < float("inf"):
            rate = sqrt(borne * too_much)
        else:
            rate = rate * step if borne else rate / step
            step = min(step * step, _FIRST_STEP)
    return borne


def _keeps_up(host: str, rate: float, seconds: float) -> bool:
    with running(storm_setup("", host)) as server:
        outcome = server.offer([lead_in(rate), ordinary_calls(rate, seconds, LEAD_IN)], linger=0.5)
    calls = outcome.streams["ordinary"]
    return sum(calls.completed) >= 0.999 * calls.planned and calls.p95_delay_ms < _MOST_DELAY_MS
