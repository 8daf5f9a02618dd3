"""The most calls a second that the baseline completes, just now."""

from dataclasses import replace

from bench.load import Stream, Tally
from bench.machine import BenchError
from bench.servers import Server, Setup
from bench.traffic import HOLD, held_calls, ordinary_calls

LEAD_IN = 1.0  # seconds of easy load, since a storm never meets a cold server
_SHORTEST_WAIT = {"kamailio": 1, "opensips": 2}  # seconds; OpenSIPS takes no less
_CALLS_AT_ONCE = 64  # enough that the server never waits
_BEYOND_ANY_SERVER = 50_000.0
_MEASURED_SECONDS = 1.0
_WARMING_SECONDS = 3.0


def storm_setup(policy: str, host: str) -> Setup:
    """Transactions are freed early, so that a short run pays for that like a long one."""
    return Setup(policy, host, transaction_wait=_SHORTEST_WAIT[host])


def settled_at(seconds: float) -> float:
    """When to start counting in a storm: not at its onset, when the socket's buffer has room."""
    return LEAD_IN + min(1.0, seconds / 2)


def lead_in(capacity: float) -> Stream:
    return replace(ordinary_calls(capacity / 2, LEAD_IN), name="lead-in")


def warm_up(server: Server, caller: Stream | None = None) -> float:
    """Until its workers have touched the pages that they need: a cold server is a third slower.

    Returns the calls a second that it completes by then, of calls like those of `caller`.
    """
    return _saturate(server, server.setup.transaction_wait + _WARMING_SECONDS, caller)[1]


def gauge_again(server: Server, caller: Stream | None = None) -> float:
    """For a server that is warm."""
    return _saturate(server, server.setup.transaction_wait, caller)[1]


def gauge(baseline: Server) -> float:
    tally, capacity = _saturate(baseline, baseline.setup.transaction_wait)
    if sum(tally.completed) < max(100, sum(tally.offered) - 2):
        raise BenchError(f"plain {baseline.setup.host} lost calls while its capacity was measured")
    return capacity


def sustained(server: Server) -> float:
    """Calls a second that stay up. Set-ups and hang-ups come in waves, so whole ones count."""
    start, end = 2 * HOLD, 4 * HOLD
    calls = replace(held_calls(_BEYOND_ANY_SERVER, end), window=_CALLS_AT_ONCE, retransmits=True)
    return server.offer([calls], linger=0.1).streams[calls.name].completed_a_second(start, end)


def _saturate(server: Server, settling: float, caller: Stream | None = None) -> tuple[Tally, float]:
    """Each call that ends starts the next, so the server is never idle and loses nothing."""
    end = settling + _MEASURED_SECONDS
    calls = replace(caller or ordinary_calls(0, 0), rate=_BEYOND_ANY_SERVER, seconds=end, start=0.0)
    calls = replace(calls, hold=0, window=_CALLS_AT_ONCE)
    tally = server.offer([calls], linger=0.1).streams[calls.name]
    return tally, tally.completed_a_second(settling, end)
