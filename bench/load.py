"""Builds and runs the generator, and checks that it did what was asked."""

import json
import subprocess
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from functools import cache
from pathlib import Path

from bench.machine import BUILD, LOAD_CORE, BenchError, pinned

SLOTS_A_SECOND = 10
_MOST_MISSING, _MOST_LATE = 0.01, 0.02  # shares of a stream's calls; late is by over 50 ms


@dataclass(frozen=True)
class Stream:
    """One class of traffic. A # in `user`, `uris` or `headers` stands for the call's number."""

    name: str
    rate: float
    seconds: float
    start: float = 0.0
    source: str = "127.1.0.1"
    sources: int = 1  # consecutive addresses, taken in turn
    user: str = "+1202555#"
    headers: str = ""
    forged_route: str = ""  # a Route line; the INVITE then bears a To tag too
    retransmits: bool = False
    hold: float = 0.05
    window: int = 0  # if not 0, the most that await a response, so that the server sets the pace
    uris: tuple[str, ...] = ()  # whole Request-URIs, taken in turn in place of `user`
    obeys: str = ""  # loss or rate: it offers overload control, and holds calls back by that

    def arguments(self) -> list[str]:
        options = asdict(self) | {"retransmits": int(self.retransmits)}
        del options["name"], options["uris"]
        pairs = [("stream", self.name), *options.items(), *(("uri", uri) for uri in self.uris)]
        return [f"{key}={value}" for key, value in pairs]


@dataclass(frozen=True)
class Tally:
    """What came of a stream. The lists have a count for each tenth of a second."""

    planned: int
    late: int
    answered: int
    requests: int
    responses: int
    drops: int
    held_back: int  # offered, but not sent
    median_delay_ms: float
    p99_delay_ms: float
    refusals: dict[str, int]
    offered: list[int]
    timely: list[int]  # answered within a second; by the time of the INVITE
    refused: list[int]  # likewise
    completed: list[int]  # the BYE was answered; by the time of that answer

    @property
    def timely_percent(self) -> float:
        return 100 * sum(self.timely) / max(1, sum(self.offered))

    def completed_a_second(self, start: float, end: float) -> float:
        slots = self.completed[round(start * SLOTS_A_SECOND) : round(end * SLOTS_A_SECOND)]
        return sum(slots) * SLOTS_A_SECOND / len(slots)


@dataclass(frozen=True)
class Outcome:
    streams: dict[str, Tally]
    callee_drops: int

    def doubts(self) -> list[str]:
        """Why this run says more about the generator than about the server."""
        found = []
        for name, tally in self.streams.items():
            if (offered := sum(tally.offered) / tally.planned) < 1 - _MOST_MISSING:
                found.append(f"only {offered:.0%} of the {name} calls were offered")
            elif (late := tally.late / tally.planned) > _MOST_LATE:
                found.append(f"{late:.0%} of the {name} calls were offered late")
        if drops := self.callee_drops + sum(tally.drops for tally in self.streams.values()):
            found.append(f"the generator's sockets dropped {drops} datagrams")
        return found

    def losses(self) -> list[str]:
        """For a load that the server should bear easily."""
        return [
            f"{lost} of {sum(tally.offered)} {name} calls failed (refusals: {tally.refusals})"
            for name, tally in self.streams.items()
            if (lost := sum(tally.offered) - sum(tally.completed)) > tally.planned / 1000
        ]


@cache
def generator() -> Path:
    binary = BUILD / "generator"
    sources = sorted(Path(__file__).with_name("generator").iterdir())
    if not binary.exists() or binary.stat().st_mtime < max(s.stat().st_mtime for s in sources):
        BUILD.mkdir(parents=True, exist_ok=True)
        units = [source for source in sources if source.suffix == ".c"]
        subprocess.run(["gcc", "-O2", "-g", "-Wall", "-Wextra", "-o", binary, *units], check=True)
    return binary


@contextmanager
def offering(
    proxy_port: int, callee_port: int, streams: Sequence[Stream], linger: float
) -> Iterator[subprocess.Popen[str]]:
    """`linger` is how long it waits for the last calls."""
    command = [generator(), f"proxy=127.0.0.1:{proxy_port}", f"callee={callee_port}"]
    command += [f"linger={linger}", *(word for stream in streams for word in stream.arguments())]
    with subprocess.Popen(pinned(LOAD_CORE, command), stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process
        finally:
            process.kill()


def outcome_of(process: subprocess.Popen[str]) -> Outcome:
    printed, _ = process.communicate()
    if process.returncode:
        raise BenchError(f"the generator ended with status {process.returncode}")
    report = json.loads(printed)
    streams = {name: Tally(**fields) for name, fields in report["streams"].items()}
    return Outcome(streams, report["callee_drops"])
