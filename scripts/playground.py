"""`make run`: the proxy on loopback, with a callee that answers."""

import signal
import socket
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from rp_module.cli.options import playground_link
from rp_module.phone.callee import keep_answering, listening

RPCTL = str(Path(sys.executable).with_name("rpctl"))


class Playground(NamedTuple):
    server: subprocess.Popen[str]
    proxy: str
    metrics: str
    state_dir: str


def _port(kind: socket.SocketKind, preferred: int) -> int:
    with socket.socket(type=kind) as probe:
        try:
            probe.bind(("127.0.0.1", preferred))
        except OSError:
            probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


@contextmanager
def running(sip_port: int, metrics_port: int, log: int | None = None) -> Iterator[Playground]:
    """Takes a free port in place of one that is in use."""
    proxy = f"udp:127.0.0.1:{_port(socket.SOCK_DGRAM, sip_port)}"
    metrics = f"127.0.0.1:{_port(socket.SOCK_STREAM, metrics_port)}"
    callee = listening("127.0.0.1")
    threading.Thread(target=keep_answering, args=[callee, lambda: True], daemon=True).start()
    with tempfile.TemporaryDirectory(prefix="rp-") as state_dir:
        options = {
            "policy": "etc/policy.yaml",
            "subscribers": "etc/subscribers.htdigest",
            "listen": proxy,
            "next-hop": f"sip:{callee.address}",
            "metrics": metrics,
            "state-dir": state_dir,
        }
        command = [RPCTL, "serve", *(f"--{name}={value}" for name, value in options.items())]
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=log, text=True) as server:
            try:
                assert server.stdout
                # Kamailio prints lines of its own before it listens.
                if not any(metrics in line for line in server.stdout):
                    raise SystemExit("The proxy did not start; .venv/bin/rpctl doctor may say why.")
                yield Playground(server, proxy, metrics, state_dir)
            finally:
                server.terminate()


@contextmanager
def _known_to_rpctl(state_dir: str) -> Iterator[None]:
    link = playground_link()
    try:
        link.parent.mkdir(parents=True, exist_ok=True)
        link.unlink(missing_ok=True)
        link.symlink_to(state_dir)
    except OSError as error:
        print(
            f"Give rpctl --state-dir {state_dir}, since {link} cannot be made ({error.strerror})."
        )
    try:
        yield
    finally:
        if link.resolve() == Path(state_dir).resolve():  # else a later one has taken it over
            link.unlink()


def main() -> None:
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with running(5060, 9464) as playground, _known_to_rpctl(playground.state_dir):
        via = "" if playground.proxy.endswith(":5060") else f" --proxy {playground.proxy}"
        call = f".venv/bin/rpctl call{via}"
        print(
            f"The proxy is on {playground.proxy}. In another terminal, try:\n\n"
            f"  {call} -p dsn.flash --user chief@example.com --password secret  # answered\n"
            f"  {call} -p dsn.flash --user medic@example.com --password secret  # 403\n"
            f"  {call} 911  # answered, marked esnet.1\n"
            "  .venv/bin/rpctl status\n\n"
            f"Metrics: http://{playground.metrics}/metrics\nCtrl-C stops it.",
            flush=True,
        )
        raise SystemExit(playground.server.wait())


if __name__ == "__main__":
    try:
        main()
    except KeyboardInterrupt:
        print()
