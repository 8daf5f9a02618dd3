"""What `rpctl serve` was asked for, whichever server runs it."""

import os
import re
import shutil
import subprocess
from pathlib import Path
from typing import NamedTuple

import click

from rp_module.cli.addresses import Listener

SYSTEM_ROOTS = Path("/etc/ssl/certs/ca-certificates.crt")


class Tls(NamedTuple):
    """The PEM files of a TLS listener."""

    certificate: Path
    key: Path
    ca: Path | None  # verifies the certificates of clients and next hops


class ProxySetup(NamedTuple):
    """All that a server's configuration is written from."""

    directory: Path  # for the files that are written at each start
    script: Path
    listeners: tuple[Listener, ...]
    next_hop: str
    workers: int
    realms: tuple[str, ...]
    tls: Tls | None
    memory: int  # shared, in megabytes
    python_module: str = "app_python3"  # Kamailio's


def find_server(name: str) -> str | None:
    # An ordinary user's PATH leaves out the directories that servers are in.
    return shutil.which(name) or shutil.which(name, path="/usr/local/sbin:/usr/sbin:/sbin")


def require_server(name: str, remedy: str) -> str:
    if found := find_server(name):
        return found
    raise click.ClickException(f"{name} is not on PATH; {remedy}")


def version_of(binary: str) -> tuple[int, ...]:
    printed = subprocess.run([binary, "-V"], capture_output=True, text=True, check=False).stdout
    found = re.search(r"(?:kamailio|opensips) (\d+)\.(\d+)\.(\d+)", printed)
    return tuple(map(int, found.groups())) if found else ()


def server_environment() -> dict[str, str]:
    """An embedded Python takes its standard library from the first python3 on PATH."""
    kept = {name: value for name, value in os.environ.items() if not name.startswith("PYTHON")}
    return {**kept, "PATH": "/usr/bin:/bin:/usr/sbin:/sbin"}
