"""Runs a SIP server as a child, and leaves none of its processes behind."""

import os
import signal
import subprocess
import threading
import time
from contextlib import suppress
from pathlib import Path

import click

from rp_module.cli.proxy_setup import server_environment
from rp_module.keeper.keeper import Keeper

_SIGNALS = {signal.SIGTERM, signal.SIGINT, signal.SIGHUP, signal.SIGCHLD}
_START_SECONDS, _STOP_SECONDS = 30.0, 3.0
# Runs the server, and ends its whole process group once our end of the pipe is closed, even by
# SIGKILL. `env --default-signal` unblocks the signals, whose mask a child inherits.
_WATCHED = (
    'exec 3<&0 </dev/null; ( (read -r _ <&3; kill -KILL 0) >/dev/null 2>&1 & ); exec "$@" 3<&-'
)


def hold_signals() -> None:
    """Before any thread starts, so that `supervise` alone receives them."""
    signal.pthread_sigmask(signal.SIG_BLOCK, _SIGNALS)


def supervise(command: list[str], keeper: Keeper, ready_message: str) -> None:
    name = Path(command[0]).name
    server = subprocess.Popen(
        ["/usr/bin/env", "--default-signal", "/bin/sh", "-c", _WATCHED, name, *command],
        stdin=subprocess.PIPE,
        env=server_environment(),
        start_new_session=True,
    )
    try:
        starting_until: float | None = time.monotonic() + _START_SECONDS
        while server.poll() is None:
            received = signal.sigtimedwait(_SIGNALS, 0.02 if starting_until else 3600)
            if received and received.si_signo in (signal.SIGTERM, signal.SIGINT):
                return
            if received and received.si_signo == signal.SIGHUP:
                threading.Thread(target=keeper.reload, daemon=True).start()
            if starting_until and keeper.in_force():
                click.echo(ready_message)
                starting_until = None
            elif starting_until and time.monotonic() > starting_until:
                raise click.ClickException(f"{name} did not start in time; run rpctl doctor")
        raise click.ClickException(f"{name} has stopped; its log is above, or run rpctl doctor")
    finally:
        _stop(server)


def _stop(server: subprocess.Popen[bytes]) -> None:
    server.terminate()
    with suppress(subprocess.TimeoutExpired):
        server.wait(_STOP_SECONDS)
    with suppress(ProcessLookupError):
        os.killpg(server.pid, signal.SIGKILL)
    server.wait()
