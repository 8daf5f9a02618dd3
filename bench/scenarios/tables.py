"""A large table of users: compiling it, looking a user up, and what a worker keeps of it."""

import random
import time
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

from bench.figures import Figure, ratios
from bench.load import Stream
from bench.machine import BenchError
from bench.options import Options
from bench.publication import publish, user_number, write_users
from bench.servers import Setup, running
from bench.stopwatch import FLAT, Batch, in_turns, time_each
from bench.traffic import PEER, POLICY, PRIORITY_MARK
from rp_module.policy.model import Policy
from rp_module.policy.user_index import UserIndex
from rp_module.sip.uri import parse_uri

CASES = ("compile", "look-up", "worker")
_FEW = 10


def measure(options: Options) -> Iterator[Figure]:
    many = options.users
    with TemporaryDirectory(prefix="rp-bench-") as place:
        directory, seconds = Path(place), []
        small_text, large_text = (POLICY + write_users(directory, n) for n in (_FEW, many))
        for run in range(options.runs if options.wants("compile") else 1):
            started = time.monotonic()
            large = publish(directory / f"large-{run}", large_text)
            seconds.append(time.monotonic() - started)
        if options.wants("compile"):
            yield Figure("compile", f"{many:,} users from CSV", "s", seconds, at_most=15)
        if options.wants("look-up"):
            small = publish(directory / "small", small_text)
            ours, base = in_turns([_look_ups(large, many), _look_ups(small, _FEW)], options)
            yield Figure("look-up", f"Uncached, among {many:,} (baseline: ten)", "µs", ours, base)
            yield Figure("look-up", "Time", "times the baseline", ratios(ours, base), at_most=FLAT)
        if options.wants("worker"):
            added = _worker_megabytes(large_text) - _worker_megabytes(small_text)
            name = f"Private memory for {many:,} users, beyond that for ten"
            yield Figure("worker", name, "MB", [added], at_most=1)


def _look_ups(policy: Policy, users: int) -> Batch:
    table = policy.users
    assert isinstance(table, UserIndex)

    def batch() -> float:
        index = UserIndex(table.buffer)  # a new one, so that ten users are not all in its cache
        callers = [(parse_uri(f"tel:{user_number(i)}"),) for i in random.sample(range(users), _FEW)]
        microseconds = time_each(index.find, callers)
        if not all(map(index.find, callers)):
            raise BenchError("a user of the table was not found")
        return microseconds

    return batch


def _worker_megabytes(policy: str) -> float:
    headers = f"{PRIORITY_MARK}P-Asserted-Identity: <tel:+1200000#>\r\n"
    with running(Setup(policy)) as server:
        outcome = server.offer([Stream("asserted", 500, 1, source=PEER, headers=headers)])
        if not outcome.streams["asserted"].answered:
            raise BenchError("no call was answered")
        return server.private_megabytes()
