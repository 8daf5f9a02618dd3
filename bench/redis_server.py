"""A Redis of the benchmark's own, on loopback."""

import shutil
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from socket import create_connection
from tempfile import TemporaryDirectory
from typing import NamedTuple

from bench import machine
from bench.machine import BenchError


class Redis(NamedTuple):
    port: int
    pid: int

    def cpu_seconds(self) -> float:
        return machine.cpu_seconds(self.pid)

    def policy_line(self, node: str) -> str:
        # With no share, a node that loses Redis refuses ordinary calls, and that gets noticed.
        return f'cluster: {{redis: "redis://127.0.0.1:{self.port}", node: {node}, share: 0}}\n'


@contextmanager
def running_redis(core: int) -> Iterator[Redis]:
    if not shutil.which("redis-server"):
        raise BenchError("redis-server is not on PATH; run make bench")
    port = machine.free_port()
    command = machine.pinned(core, ["redis-server", "--bind", "127.0.0.1", "--port", port])
    with (
        TemporaryDirectory(prefix="rp-bench-") as place,
        subprocess.Popen([*command, "--save", ""], cwd=place, stdout=subprocess.DEVNULL) as process,
    ):
        try:
            _await_start(port)
            yield Redis(port, process.pid)
        finally:
            process.kill()


def _await_start(port: int) -> None:
    for _ in range(500):
        with suppress(ConnectionRefusedError), create_connection(("127.0.0.1", port)):
            return
        time.sleep(0.02)
    raise BenchError("redis-server did not start")
