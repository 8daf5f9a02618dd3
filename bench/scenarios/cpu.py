"""CPU per whole call, beside the same relay without the module."""

import time
from collections.abc import Iterator
from dataclasses import replace

from bench.figures import Figure, ratios
from bench.options import Options
from bench.servers import Setup, running
from bench.side_by_side import compare
from bench.traffic import (
    EACH_ITS_OWN_CALLER,
    POLICY,
    USERS_MARK,
    ordinary_calls,
    pooled_policy,
    priority_calls,
    three_pools_policy,
)

CASES = ("control", "unmarked", "marked", "judged", "pool", "three-pools", "serve", "idle")


def measure(options: Options, host: str = "kamailio") -> Iterator[Figure]:
    plain, ours = Setup(host=host), Setup(POLICY, host)
    unmarked = ordinary_calls(options.rate, options.seconds)
    marked = priority_calls(options.rate, options.seconds)
    judged = replace(marked, rate=options.rate / 2, headers=USERS_MARK)
    pooled = priority_calls(options.rate / 2, options.seconds)
    identified = replace(
        pooled, rate=options.rate / 4, headers=pooled.headers + EACH_ITS_OWN_CALLER
    )
    one_pool = Setup(pooled_policy(), host)
    for case, setup, baseline, calls, least, most in (
        ("control", plain, plain, unmarked, 0.98, 1.02),
        ("unmarked", ours, plain, unmarked, None, 1.10),
        ("marked", ours, plain, marked, None, 1.25),
        ("judged", ours, plain, judged, None, 1.25),
        ("pool", one_pool, plain._replace(dialogs=True), pooled, None, 1.35),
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
    if options.wants("idle"):
        yield _idle(ours, plain, options)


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
