"""The keeper of a server that the operator starts: see hosts/startup.py for the other side.

It runs as the child of a process that only waits, and forks another if it is killed.
"""

import logging
import logging.handlers
import os
import select
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

from rp_module.errors import OperatorError
from rp_module.processes.start import uncollected

with uncollected():
    from rp_module.hosts.startup import KEEPER_READY
    from rp_module.keeper.handover import Handover
    from rp_module.keeper.keeper import Keeper

_log = logging.getLogger("rp_module")
_SHORTEST_PAUSE, _LONGEST_PAUSE = 0.1, 30.0


def main(policy: str, state_dir: str, metrics_host: str, metrics_port: str, _host: str) -> None:
    if os.fork():
        os._exit(0)  # a server takes the end of any child of its own for a crash
    os.setsid()
    handlers: list[logging.Handler] = [logging.StreamHandler()]
    if Path("/dev/log").exists():
        handlers.append(logging.handlers.SysLogHandler("/dev/log", "daemon"))
    logging.basicConfig(format="resource-priority: %(message)s", handlers=handlers)
    metrics_at = metrics_host, int(metrics_port)
    keeper = partial(Keeper, Path(policy), Path(state_dir), metrics_at, Handover())
    if not (child := os.fork()):
        _keep_first(keeper)
        return
    _close_stdout()
    pause, started = _SHORTEST_PAUSE, time.monotonic()
    while status := os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]):
        if time.monotonic() - started > _LONGEST_PAUSE:
            pause = _SHORTEST_PAUSE
        if _server_ends_within(pause):
            return
        _log.error("the keeper ended with status %d; starting another", status)
        pause, started = min(2 * pause, _LONGEST_PAUSE), time.monotonic()
        if not (child := os.fork()):
            _keep_again(keeper)
            return


def _keep_first(keeper: Callable[..., Keeper]) -> None:
    try:
        with keeper():
            print(KEEPER_READY, flush=True)
            _close_stdout()
            _server_ends_within(None)
    except OperatorError as error:
        print(error)


def _keep_again(keeper: Callable[..., Keeper]) -> None:
    try:
        with keeper(takes_over=True):
            _server_ends_within(None)
    except OperatorError as error:
        _log.error("%s", error)
        sys.exit(1)


def _close_stdout() -> None:
    """The server reads it to its end."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _server_ends_within(seconds: float | None) -> bool:
    return bool(select.select([sys.stdin], [], [], seconds)[0])


main(*sys.argv[1:])
