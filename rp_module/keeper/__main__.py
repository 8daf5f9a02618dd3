"""The keeper of a server that the operator starts: see hosts/startup.py for the other side."""

import logging
import logging.handlers
import os
import sys
from pathlib import Path

from rp_module.hosts.startup import KEEPER_READY
from rp_module.keeper.keeper import Keeper, StartError


def main(policy: str, state_dir: str, metrics_host: str, metrics_port: str, host: str) -> None:
    if os.fork():
        return  # a server takes the end of any child of its own for a crash
    os.setsid()
    handlers: list[logging.Handler] = [logging.StreamHandler()]
    if Path("/dev/log").exists():
        handlers.append(logging.handlers.SysLogHandler("/dev/log", "daemon"))
    logging.basicConfig(format="resource-priority: %(message)s", handlers=handlers)
    try:
        with Keeper(Path(policy), Path(state_dir), (metrics_host, int(metrics_port)), host):
            print(KEEPER_READY, flush=True)
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            sys.stdin.buffer.read()
    except StartError as error:
        print(error)


main(*sys.argv[1:])
