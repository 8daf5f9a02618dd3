"""A pooled call through Redis beside one through the embedded store, and what Redis can bear."""

import time
from collections.abc import Iterator
from contextlib import closing
from operator import add
from pathlib import Path
from tempfile import TemporaryDirectory

from bench.figures import Figure, ratios
from bench.machine import LOAD_CORE, PROXY_CORE
from bench.options import Options
from bench.publication import publish
from bench.redis_replay import replay
from bench.redis_server import running_redis
from bench.servers import Setup
from bench.side_by_side import compare
from bench.traffic import ordinary_calls, pooled_policy
from rp_module.admission.stores import open_ledger

CASES = ("pooled-call", "one-redis")
_SATURATED = 0.85


def measure(options: Options) -> Iterator[Figure]:
    if options.wants(case := "pooled-call"):
        yield from _pooled_call(case, options)
    if options.wants(case := "one-redis"):
        yield from _one_redis(case, options)


def _pooled_call(case: str, options: Options) -> Iterator[Figure]:
    # Redis would be on another machine, so it keeps off the proxies' core.
    with running_redis(LOAD_CORE) as redis:
        node, alone = Setup(pooled_policy() + redis.policy_line("a")), Setup(pooled_policy())
        calls = ordinary_calls(options.rate / 2, options.seconds)
        ours, base = compare(node, alone, calls, options, redis.cpu_seconds)
    doubts = ours.doubts + base.doubts
    whole = list(map(add, ours.cpu_us, ours.outside_cpu_us))
    for name, unit, samples, baseline, most in (
        ("Proxy's CPU per call (baseline: embedded)", "µs", ours.cpu_us, base.cpu_us, None),
        ("Redis's CPU per call", "µs", ours.outside_cpu_us, [], None),
        ("CPU without Redis's", "times the baseline", ratios(ours.cpu_us, base.cpu_us), [], 1.5),
        ("CPU with Redis's", "times the baseline", ratios(whole, base.cpu_us), [], 1.5),
        ("Set-up delay, median", "ms", ours.delay_ms, base.delay_ms, None),
    ):
        yield Figure(case, name, unit, samples, baseline, at_most=most, doubts=doubts)


def _one_redis(case: str, options: Options) -> Iterator[Figure]:
    with running_redis(PROXY_CORE) as redis, TemporaryDirectory(prefix="rp-bench-") as place:
        directory = Path(place, "state")
        policy = publish(directory, pooled_policy() + redis.policy_line("a"))
        with closing(open_ledger(directory, policy)) as ledger:
            ledger.recover(time.time())
            runs = [replay(redis, ledger, options.seconds / 2) for _ in range(options.runs)]
    rates, busy = [rate for rate, _ in runs], [share for _, share in runs]
    doubts = [f"Redis was only {min(busy):.0%} busy"] if min(busy) < _SATURATED else []
    yield Figure(case, "Admissions, each with its release", "a second", rates, doubts=doubts)
    yield Figure(case, "Redis's core in use", "%", [100 * share for share in busy], doubts=doubts)
