"""Finds the server to use. It resolves names and waits, so it runs in a child process."""

import socket
import time
from collections.abc import Generator
from typing import Any

from rp_module.admission.cluster.address import Address, Login
from rp_module.admission.cluster.connection import Command, Connection, OutageError, Server
from rp_module.processes.forked import Forked

_PATIENCE = 0.5  # for each server tried
_MOST_SECONDS = 8


class ServerSearch(Forked):
    """One search for the server to use, in a child process."""

    def __init__(self, address: Address) -> None:
        try:
            super().__init__(lambda: _find(address), _MOST_SECONDS)
        except OSError as error:
            raise OutageError(f"cannot start a process to look for Redis: {error}") from None

    def server(self) -> Server:
        """Waits for the search to end. Raises OutageError."""
        found: Server | str | None = self.result()
        if found is None or isinstance(found, str):
            raise OutageError(found or "the search for Redis took too long")
        return found

    def steps(self) -> Generator[None, None, Server]:
        try:
            while not self.is_done():
                yield
        except GeneratorExit:
            self.kill()
            raise
        return self.server()


def _find(address: Address) -> Server | str:
    """A server that answers, or else what is wrong."""
    problem = ""
    for host, port in address.hosts:
        try:
            if address.service:
                return _confirmed_master(address, *_master(address, host, port))
            return _ask(address, address.login, host, port, ("PING",))[0]
        except OutageError as error:
            problem = str(error)
    return problem


def _master(address: Address, host: str, port: int) -> tuple[str, int]:
    question = ("SENTINEL", "GET-MASTER-ADDR-BY-NAME", address.service)
    _, master = _ask(address, address.sentinel_login, host, port, question)
    if not master:
        raise OutageError(f"the Sentinel at {host} port {port} does not know {address.service!r}")
    return master[0].decode(), int(master[1])


def _confirmed_master(address: Address, host: str, port: int) -> Server:
    """A Sentinel may be behind the others. An ACL can forbid ROLE, but not HELLO."""
    server, fields = _ask(address, address.login, host, port, ("HELLO", 2))
    if dict(zip(fields[::2], fields[1::2], strict=True))[b"role"] != b"master":
        raise OutageError(f"a Sentinel names {host} port {port}, which is not a master")
    return server


def _ask(
    address: Address, login: Login, host: str, port: int, command: Command
) -> tuple[Server, Any]:
    try:
        resolved = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError) as error:
        raise OutageError(f"cannot resolve {host}: {error}") from None
    connection = Connection(login, address.tls)
    failures = []
    for *_, (ip, *_) in resolved:
        server = (host, str(ip), port)
        deadline = time.monotonic() + _PATIENCE
        try:
            connection.open(server, deadline)
            return server, connection.ask([command], deadline)
        except OutageError as error:
            failures.append(error)
        finally:
            connection.close()
    raise failures[-1]
