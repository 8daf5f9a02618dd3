"""The servers under test, each pinned to the proxy's core."""

import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from bench import load, machine
from bench.machine import PROXY_CORE, BenchError
from rp_module.cli.opensips_proxy import module_directory
from rp_module.cli.proxy_setup import find_server, server_environment
from rp_module.errors import OperatorError
from rp_module.keeper.control import ask

WORKERS = 4
_SHARED_MEGABYTES = 2048
_START_SECONDS = 90  # a million users are compiled first
_CONFIGS = Path(__file__).with_name("configs")
_RPCTL = Path(sys.executable).with_name("rpctl")


class Setup(NamedTuple):
    policy: str = ""  # none: the baseline
    host: str = "kamailio"
    dialogs: bool = False
    whole_proxy: bool = False  # `rpctl serve` in place of the drop-in
    htdigest: str = ""  # its subscribers
    transaction_wait: int = 5  # seconds for which tm keeps a finished transaction; its default


class Server:
    def __init__(self, setup: Setup, directory: Path) -> None:
        self.setup = setup
        self.directory = directory
        self.state_dir = directory / "state"
        self.port, self.callee_port = machine.free_port(), machine.free_port()
        self.pids: list[int] = []  # workers, timers and the keeper
        self.process_group = 0

    def cpu_seconds(self) -> float:
        return sum(map(machine.cpu_seconds, self.pids))

    def private_megabytes(self) -> float:
        """Of the host's process that has most. The keeper is in a process group of its own."""
        own = (pid for pid in self.pids if os.getpgid(pid) == self.process_group)
        return max(map(machine.private_megabytes, own))

    def await_cluster(self) -> None:
        """Until it has joined, a node admits from its own ledger."""
        give_up = time.monotonic() + _START_SECONDS
        while (cluster := ask(self.state_dir, "status")["cluster"]) and not cluster["connected"]:
            if time.monotonic() > give_up:
                raise BenchError(f"a node did not join: {cluster['problem']}")
            time.sleep(0.05)

    def offering(
        self, streams: Sequence[load.Stream], linger: float = 2.0
    ) -> AbstractContextManager[subprocess.Popen[str]]:
        return load.offering(self.port, self.callee_port, streams, linger)

    def offer(self, streams: Sequence[load.Stream], linger: float = 2.0) -> load.Outcome:
        with self.offering(streams, linger) as generator:
            return load.outcome_of(generator)

    def announce(self) -> None:
        print(f"perf record -g -p {','.join(map(str, self.pids))}", file=sys.stderr, flush=True)


@contextmanager
def running(setup: Setup) -> Iterator[Server]:
    with tempfile.TemporaryDirectory(prefix="rp-bench-") as place:
        server = Server(setup, Path(place))
        with (server.directory / "log").open("w") as log:
            process = subprocess.Popen(
                machine.pinned(PROXY_CORE, _command(server)),
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                cwd=place,
                env=server_environment(),
                start_new_session=True,
            )
        try:
            _await_start(server, process)
            server.pids = machine.processes_naming(server.directory)
            server.process_group = process.pid
            if setup.policy:
                server.await_cluster()
            yield server
            if process.poll() is not None:
                raise BenchError(f"{setup.host} stopped during the run")
        finally:
            _stop(server, process)


def _command(server: Server) -> list[object]:
    setup, directory = server.setup, server.directory
    listen, next_hop = f"udp:127.0.0.1:{server.port}", f"sip:127.0.0.1:{server.callee_port}"
    if setup.policy:
        (directory / "policy.yaml").write_text(setup.policy)
        shared = [f"--policy={directory}/policy.yaml", f"--state-dir={server.state_dir}"]
        shared += [f"--metrics=127.0.0.1:{machine.free_port()}", f"--host={setup.host}"]
        if setup.whole_proxy:
            shared += [f"--workers={WORKERS}", f"--memory={_SHARED_MEGABYTES}"]
            if setup.htdigest:
                (directory / "subscribers").write_text(setup.htdigest)
                shared.append(f"--subscribers={directory}/subscribers")
            return [_RPCTL, "serve", *shared, "--listen", listen, "--next-hop", next_hop]
        subprocess.run([_RPCTL, "install", directory, *shared], check=True, stdout=subprocess.PIPE)
    binary = find_server(setup.host)
    if binary is None:
        raise BenchError(f"{setup.host} is not on PATH")
    arguments = _kamailio if setup.host == "kamailio" else _opensips
    shared = ["-l", listen, "-n", f"{WORKERS}", "-m", f"{_SHARED_MEGABYTES}", "-M", "16"]
    return [binary, *arguments(setup, directory, next_hop), "-w", directory, *shared]


def _kamailio(setup: Setup, directory: Path, next_hop: str) -> list[object]:
    config = shutil.copy(_CONFIGS / "kamailio.cfg", directory)
    defines = [f'NEXT_HOP="{next_hop}"', f"TRANSACTION_WAIT_MS={1000 * setup.transaction_wait}"]
    defines += ["WITH_MODULE"] * bool(setup.policy) + ["WITH_DIALOGS"] * setup.dialogs
    return [
        *("-DD", "-E", "-f", config, "-x", "tlsf", "-X", "tlsf", "-Y", directory),
        *(word for define in defines for word in ("-A", define)),
    ]


def _opensips(setup: Setup, directory: Path, next_hop: str) -> list[object]:
    text = (_CONFIGS / "opensips.cfg").read_text()
    for placeholder, value in {
        "@MODULES@": module_directory(find_server("opensips") or ""),
        "@DIRECTORY@": directory,
        "@NEXT_HOP@": next_hop,
        "@TRANSACTION_WAIT@": setup.transaction_wait,
        "#module: ": "" if setup.policy else "# ",
        "#baseline: ": "# " if setup.policy else "",
        "#dialogs: ": "" if setup.dialogs else "# ",
    }.items():
        text = text.replace(placeholder, str(value))
    config = directory / "opensips.cfg"
    config.write_text(text)
    return ["-F", "-f", config, "-a", "F_MALLOC"]


def _await_start(server: Server, process: subprocess.Popen[bytes]) -> None:
    give_up = time.monotonic() + _START_SECONDS
    while process.poll() is None and time.monotonic() < give_up:
        with suppress(OperatorError):
            in_force = not server.setup.policy or ask(server.state_dir, "status")["generation"]
            if in_force and _answers(server.port):
                time.sleep(0.1)  # the first worker answers before the last is forked
                return
        time.sleep(0.02)
    log = (server.directory / "log").read_text(errors="replace")
    raise BenchError(f"{server.setup.host} did not start:\n{log}")


def _answers(port: int) -> bool:
    with socket.socket(type=socket.SOCK_DGRAM) as probe, suppress(OSError):
        probe.settimeout(0.1)
        probe.connect(("127.0.0.1", port))
        own = probe.getsockname()[1]
        probe.send(
            f"OPTIONS sip:127.0.0.1:{port} SIP/2.0\r\n"
            f"Via: SIP/2.0/UDP 127.0.0.1:{own};branch=z9hG4bK{own}\r\nMax-Forwards: 0\r\n"
            "From: <sip:probe@example.com>;tag=1\r\nTo: <sip:probe@example.com>\r\n"
            f"Call-ID: probe{own}\r\nCSeq: 1 OPTIONS\r\nContent-Length: 0\r\n\r\n".encode()
        )
        return bool(probe.recv(4096))
    return False


def _stop(server: Server, process: subprocess.Popen[bytes]) -> None:
    # Nothing in it is worth an orderly end, and the keeper follows its server by itself.
    with suppress(ProcessLookupError):
        os.killpg(process.pid, signal.SIGKILL)
    process.wait()
    give_up = time.monotonic() + _START_SECONDS
    while left := machine.processes_naming(server.directory):
        if time.monotonic() > give_up:
            raise BenchError(f"processes {left} outlived their server")
        time.sleep(0.02)
    if server.setup.policy:
        shutil.copy(server.directory / "log", machine.BUILD / "last-server.log")
