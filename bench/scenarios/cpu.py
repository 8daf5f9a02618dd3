"""CPU per whole call, beside the same relay without the module."""

import time
from collections.abc import Iterator
from dataclasses import replace

from bench.capacity import sustained
from bench.figures import Figure, ratios
from bench.options import Options
from bench.servers import Setup, running
from bench.side_by_side import compare
from bench.traffic import (
    EACH_ITS_OWN_CALLER,
    HOLD,
    POLICY,
    PROFILES,
    USERS_MARK,
    held_calls,
    ordinary_calls,
    peers_calls,
    pooled_policy,
    priority_calls,
    shipped_policy,
    three_pools_policy,
)

CASES = (
    *("control", "unmarked", "marked", "judged", "recorded", "pool", "marked-pool", *PROFILES),
    *("three-pools", "serve", "pool-rate", "idle"),
)
_RECORDS = "records: {file: calls.jsonl}\n"


def measure(options: Options, host: str = "kamailio") -> Iterator[Figure]:
    plain, ours = Setup(host=host), Setup(POLICY, host)
    unmarked = ordinary_calls(options.rate, options.seconds)
    marked = priority_calls(options.rate, options.seconds)
    judged = replace(marked, rate=options.rate / 2, headers=USERS_MARK)
    recorded = replace(marked, rate=options.rate / 2)
    held = held_calls(options.rate / 2, options.seconds)
    from_peer = peers_calls(options.rate / 2, options.seconds)
    fewer = replace(from_peer, rate=options.rate / 4)  # more would overload the shared core
    pooled = replace(priority_calls(options.rate / 2, options.seconds), hold=HOLD)
    identified = replace(
        pooled, rate=options.rate / 4, headers=pooled.headers + EACH_ITS_OWN_CALLER
    )
    one_pool, tracking = Setup(pooled_policy(), host), plain._replace(dialogs=True)
    for case, setup, baseline, calls, least, most in (
        ("control", plain, plain, unmarked, 0.98, 1.02),
        ("unmarked", ours, plain, unmarked, None, 1.13),
        ("marked", ours, plain, marked, None, 1.19),
        ("judged", ours, plain, judged, None, 1.25),
        ("recorded", Setup(POLICY + _RECORDS, host), plain, recorded, None, None),
        ("pool", one_pool, tracking, held, None, 2.0),
        ("marked-pool", one_pool, tracking, pooled, None, None),
        ("carrier", Setup(shipped_policy("carrier"), host), tracking, from_peer, None, 2.0),
        ("mlpp", Setup(shipped_policy("mlpp"), host), tracking, from_peer, None, 2.0),
        ("as-sip", Setup(shipped_policy("as-sip"), host), tracking, fewer, None, 2.0),
        ("esinet", Setup(shipped_policy("esinet"), host), tracking, from_peer, None, 1.3),
        ("three-pools", Setup(three_pools_policy(), host), one_pool, identified, None, 1.3),
        ("serve", ours._replace(whole_proxy=True), plain, unmarked, None, None),
    ):
        if not options.wants(case):
            continue
        cost, base = compare(setup, baseline, calls, options)
        doubts = cost.doubts + base.doubts
        yield Figure(case, "CPU per call", "µs", cost.cpu_us, base.cpu_us, doubts=doubts)
        ratio = ratios(cost.cpu_us, base.cpu_us)
        yield Figure(case, "CPU", "times the baseline", ratio, (), least, most, doubts)
    if options.wants("pool-rate"):
        yield from _pool_rate(one_pool, tracking, options)
    if options.wants("idle"):
        yield _idle(ours, plain, options)


def _pool_rate(ours: Setup, baseline: Setup, options: Options) -> Iterator[Figure]:
    """Each server has the core to itself, in turns."""
    rates: tuple[list[float], list[float]] = [], []
    for _ in range(options.runs):
        for samples, setup in zip(rates, (ours, baseline), strict=True):
            with running(setup._replace(transaction_wait=2)) as server:
                samples.append(sustained(server))
    yield Figure("pool-rate", "Calls a second on one core", "", *rates)
    shares = [100 * share for share in ratios(*rates)]
    yield Figure("pool-rate", "Calls a second", "% of the baseline's", shares, at_least=50)


def _idle(ours: Setup, plain: Setup, options: Options) -> Figure:
    """The timers' cost is in every ratio above, and weighs more the fewer calls share it."""
    seconds = options.seconds / (1 if options.profile else 3)
    percents: tuple[list[float], list[float]] = [], []
    with running(ours) as first, running(plain) as second:
        if options.profile:
            first.announce()
        for _ in range(options.runs):
            before = first.cpu_seconds(), second.cpu_seconds()
            time.sleep(seconds)
            for samples, server, started in zip(percents, (first, second), before, strict=True):
                samples.append(100 * (server.cpu_seconds() - started) / seconds)
    return Figure("idle", "CPU without calls", "% of a core", *percents)
