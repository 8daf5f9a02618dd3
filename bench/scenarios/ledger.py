"""Admission however many sessions are up, and how soon a freed place is used."""

from collections.abc import Iterator
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from bench.admissions import admit, admit_and_release, new_claim
from bench.figures import Figure, ratios
from bench.handover import handover
from bench.machine import LOAD_CORE
from bench.options import Options
from bench.publication import publish
from bench.redis_server import running_redis
from bench.servers import Setup, running
from bench.stopwatch import Batch, in_turns, time_each
from bench.traffic import pooled_policy
from rp_module.admission.stores import open_ledger

CASES = ("admission", "handover", "handover-across-nodes")
_FEW, _MANY, _BATCH = 100, 100_000, 100


def measure(options: Options) -> Iterator[Figure]:
    if options.wants(case := "admission"):
        with ExitStack() as stack:
            many, few = in_turns([_admissions(stack, _MANY), _admissions(stack, _FEW)], options)
        name = f"Admit and release with {_MANY:,} up (baseline: {_FEW})"
        yield Figure(case, name, "µs", many, few)
        yield Figure(case, "Time", "times the baseline", ratios(many, few), at_most=2)
    one_place = pooled_policy(capacity=1)
    if options.wants(case := "handover"):
        with running(Setup(one_place)) as server:
            yield from handover(case, [server], 100, options)
    if options.wants(case := "handover-across-nodes"):
        with (
            running_redis(LOAD_CORE) as redis,
            running(Setup(one_place + redis.policy_line("a"))) as first,
            running(Setup(one_place + redis.policy_line("b"))) as second,
        ):
            yield from handover(case, [first, second], 200, options)


def _admissions(stack: ExitStack, sessions: int) -> Batch:
    directory = Path(stack.enter_context(TemporaryDirectory(prefix="rp-bench-")), "state")
    policy = publish(directory, pooled_policy())
    ledger = stack.enter_context(closing(open_ledger(directory, policy)))
    for number in range(sessions):
        admit(ledger, claim := new_claim(number))
        ledger.update(claim.key, None, answered=True)
    operation = partial(admit_and_release, ledger)
    return lambda: time_each(operation, list(map(new_claim, range(_BATCH))))
