"""What the server's main process does once, before it forks."""

import ctypes
import gc
import os
import subprocess
from pathlib import Path
from typing import NamedTuple

from rp_module.hosts.cfg import Cfg, armed_in
from rp_module.policy.generation import GenerationError
from rp_module.proxy.host import Host
from rp_module.proxy.runtime import Runtime
from rp_module.proxy.shortcuts import ShortcutHost

KEEPER_READY = "ready"
_IOLBF, _LONGEST_LOG_LINE = 1, 4096


class Settings(NamedTuple):
    """Written by `rpctl install` and `rpctl serve` into the script that the server loads."""

    state_dir: str
    keeper: tuple[str, ...] = ()  # the command that starts it; empty if it runs already
    subscribers: str = ""


def start(host: Host, settings: Settings, shortcut_host: ShortcutHost | None = None) -> Runtime:
    """Ends the process, with the reason in the server's log, if the module cannot run."""
    state_dir = Path(settings.state_dir)
    if not settings.keeper:  # an operator's script may log without line ends
        write_whole_lines()
    try:
        problem = _start_keeper(settings.keeper, state_dir) if settings.keeper else ""
        if not problem:
            runtime = Runtime(host, state_dir, shortcut_host, whole_proxy=not settings.keeper)
            runtime.lacks_rp_failure = not runtime.whole_proxy and _lacks_rp_failure()
            os.environ["RP_ATTACHED"] = "yes"  # for rp-unattached.cfg
            # Otherwise each worker's collector would copy every page that they share.
            gc.freeze()
            return runtime
    except (OSError, GenerationError) as error:
        problem = f"cannot start: {error}; run rpctl doctor"
    for line in problem.splitlines():
        host.log("error", f"resource-priority: {line}")
    os._exit(1)  # an exception would bury the reason under the host's traceback


def write_whole_lines() -> None:
    """On Debian 13, glibc writes to stderr in pieces of 128 bytes, so log lines would mix."""
    libc, size = ctypes.CDLL(None), ctypes.c_size_t(_LONGEST_LOG_LINE)
    libc.malloc.restype = ctypes.c_void_p
    buffer = ctypes.c_void_p(libc.malloc(size))  # never freed, since stderr outlives Python
    libc.setvbuf(ctypes.c_void_p.in_dll(libc, "stderr"), buffer, _IOLBF, size)


def _lacks_rp_failure() -> bool:
    """Neither host tells which routes a script calls, so this reads the cfg that it has loaded."""
    try:
        path = ctypes.c_char_p.in_dll(ctypes.CDLL(None), "cfg_file").value or b""
        cfg = Cfg(Path(os.fsdecode(path)))
    except (OSError, ValueError):
        return False
    return not cfg.engine and bool(armed_in(cfg.text, "failure")) and "RP_FAILURE" not in cfg.text


def _start_keeper(command: tuple[str, ...], state_dir: Path) -> str:
    """The keeper detaches itself, and ends when no process of this server holds its pipe."""
    lifeline, _held_by_every_fork = os.pipe()
    owner = state_dir.stat() if os.geteuid() == 0 and state_dir.exists() else None
    with subprocess.Popen(
        command,
        stdin=lifeline,
        stdout=subprocess.PIPE,
        text=True,
        user=owner.st_uid if owner else None,
        group=owner.st_gid if owner else None,
        extra_groups=[] if owner else None,
    ) as keeper:
        os.close(lifeline)
        assert keeper.stdout
        answer = keeper.stdout.read().strip()
    return "" if answer == KEEPER_READY else answer or "the keeper did not start; run rpctl doctor"
