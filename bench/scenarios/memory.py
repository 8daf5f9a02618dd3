"""Private memory that the module adds to a worker, over calls that never repeat a value."""

from collections.abc import Iterator
from dataclasses import replace

from bench.figures import Figure
from bench.load import Stream
from bench.machine import BenchError
from bench.options import Options
from bench.servers import Server, Setup, running
from bench.traffic import PEER, pooled_policy

CASES = ("worker",)
_LEGS = 20
_FIRST_RATE, _BUSY = 1500.0, 0.85  # later legs go as fast as keeps the core that busy
_BASELINE_CALLS = 10_000
_POLICY = pooled_policy().replace("{pool: trunk}", "{match: {prefix: trunk}, pool: trunk}")


def measure(options: Options) -> Iterator[Figure]:
    with running(Setup()) as server:
        _, base = _follow(server, min(options.calls, _BASELINE_CALLS), legs=1)[-1]
    with running(Setup(_POLICY)) as server:
        if options.profile:
            server.announce()
        course = _follow(server, options.calls, _LEGS)
    calls, last = course[-1]
    settled = next(megabytes for done, megabytes in course if done >= calls / 5)
    name = f"Private memory after {calls:,} calls"
    yield Figure("worker", name, "MB", [last], [base], details={"calls_and_megabytes": course})
    yield Figure("worker", "Added, at most", "MB", [max(m for _, m in course) - base], at_most=25)
    yield Figure("worker", "Growth after the first fifth", "MB", [last - settled], at_most=1)


def _follow(server: Server, calls: int, legs: int) -> list[tuple[int, float]]:
    """Completed calls and megabytes, after each leg."""
    course: list[tuple[int, float]] = []
    done, rate = 0, _FIRST_RATE
    while done < calls:
        if len(course) > 3 * legs:
            raise BenchError(f"only {done:,} calls were completed")
        # The first is short, as it only finds the pace.
        length = max(100, min(calls // legs, calls - done, calls if course else _BASELINE_CALLS))
        before = server.cpu_seconds()
        outcome = server.offer(_streams(len(course), rate, length / rate))
        completed = sum(sum(tally.completed) for tally in outcome.streams.values())
        paced = _BUSY * completed / (server.cpu_seconds() - before)
        rate = max(100.0, paced if completed > 0.99 * length else min(paced, 0.8 * rate))
        done += completed
        course.append((done, server.private_megabytes()))
    return course


def _streams(leg: int, rate: float, seconds: float) -> list[Stream]:
    """Every Call-ID, caller, callee and marking is new. A tenth of the calls take a place."""

    def calls(name: str, share: float, digit: int) -> Stream:
        unique = f"{digit}{leg:02}#"
        headers = f"Resource-Priority: ets.0, x{unique}.#\r\n"
        headers += f"P-Asserted-Identity: <tel:+1303{unique}>\r\n"
        user = f"+1202{unique}"
        return Stream(name, rate * share, seconds, source=PEER, user=user, headers=headers)

    return [calls("marked", 0.9, 1), replace(calls("pooled", 0.1, 2), user=f"trunk{leg}x#")]
