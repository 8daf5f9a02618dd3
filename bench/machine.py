"""What the benchmark takes from this machine: two cores, ports, and the kernel's accounts."""

import os
import secrets
import socket
import time
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

ROOT = Path(__file__).parent.parent
BUILD = ROOT / "build" / "bench"
_CORES = sorted(os.sched_getaffinity(0))
LOAD_CORE, PROXY_CORE = _CORES[0], _CORES[-1]
_ports_given: set[int] = set()


class BenchError(Exception):
    """Nothing can be measured."""


def pinned(core: int, command: Iterable[object]) -> list[str]:
    return ["taskset", "-c", str(core), *map(str, command)]


def free_port(among: range = range(10000, 32000)) -> int:
    """Free for UDP and TCP, and below the range from which the kernel hands ports out."""
    while True:
        port = secrets.choice(among)
        with (
            suppress(OSError),
            socket.socket() as tcp,
            socket.socket(type=socket.SOCK_DGRAM) as udp,
        ):
            tcp.bind(("127.0.0.1", port))
            udp.bind(("127.0.0.1", port))
            if port not in _ports_given:
                _ports_given.add(port)
                return port


def processes_naming(directory: Path) -> list[int]:
    """By command line, since the keeper leaves both its parent and its process group."""
    found, name = [], f"{directory}/".encode()
    for process in Path("/proc").iterdir():  # glob raises if a process ends under it
        with suppress(OSError):
            if process.name.isdigit() and name in (process / "cmdline").read_bytes():
                found.append(int(process.name))
    return sorted(found)


def cpu_seconds(pid: int) -> float:
    """User and system time of all its threads, by the clock of clock_getcpuclockid(3)."""
    return time.clock_gettime(~pid << 3 | 2)


def private_megabytes(pid: int) -> float:
    """Anonymous pages that no other process maps: neither shared memory nor a mapped file."""
    total = dirty = 0
    for line in Path(f"/proc/{pid}/smaps").read_text().splitlines():
        if line.startswith("Private_Dirty:"):
            dirty = int(line.split()[1])
        elif line.startswith("Anonymous:"):
            total += min(dirty, int(line.split()[1]))
    return total * 1024 / 1e6


def udp_overflows() -> int:
    """Datagrams for which any socket had no room. A socket's own count includes its filter's."""
    lines = Path("/proc/net/snmp").read_text().splitlines()
    names, counts = (line.split() for line in lines if line.startswith("Udp:"))
    return int(counts[names.index("RcvbufErrors")])
