"""The two ways to ask Redis: a request waits briefly, and the timer comes back for its replies."""

import threading
import time
from collections.abc import Callable, Generator, Sequence
from typing import Any, TypeAlias, TypeVar

from rp_module.admission.cluster.address import Address
from rp_module.admission.cluster.commands import STALE, Commands
from rp_module.admission.cluster.connection import (
    PENDING,
    Command,
    Connection,
    HungUpError,
    OutageError,
    Server,
)
from rp_module.admission.cluster.timing import Timing
from rp_module.admission.embedded.records import Membership
from rp_module.admission.rules import PoolRules
from rp_module.policy.model import Cluster

T = TypeVar("T")
Steps: TypeAlias = Generator[None, None, T]  # each `yield` gives the timer back until its next poll

_FORGOTTEN = "Redis no longer knows this node"


def pause(seconds: float) -> Steps[None]:
    end = time.monotonic() + seconds
    yield
    while time.monotonic() < end:
        yield


class RequestChannel:
    """The connection on which a request waits for Redis. Safe for threads. Raises OutageError."""

    def __init__(self, address: Address, cluster: Cluster, timing: Timing) -> None:
        self.commands = Commands(cluster)
        self._connection = Connection(address.login, address.tls)
        self._patience = timing.request
        self._epoch = ""
        self._lock = threading.Lock()
        self._waited: float | None = None  # by the request in hand; None where there are none

    def begin_request(self) -> None:
        self._waited = 0.0

    def on_pools(
        self, membership: Membership, pools: Sequence[PoolRules], *arguments: str | bytes | int
    ) -> Any:
        return self._exchange(
            membership, lambda: self.commands.on_pools(pools, membership.epoch, *arguments)
        )

    def ask(self, membership: Membership, command: Command) -> Any:
        return self._exchange(membership, lambda: [command])

    def ask_each(self, membership: Membership, commands: Sequence[Command]) -> Any:
        """Their replies, in one round trip."""
        replies = self._exchange(membership, lambda: [("MULTI",), *commands, ("EXEC",)])
        for reply in replies:
            if isinstance(reply, Exception):
                raise OutageError(f"Redis: {reply}")
        return replies

    def _exchange(self, membership: Membership, compose: Callable[[], list[Command]]) -> Any:
        with self._lock:
            began = time.monotonic() - (self._waited or 0.0)
            deadline = began + self._patience
            reused = self._connection.is_open and self._epoch == membership.epoch
            if reused:
                try:
                    reply = self._connection.ask(compose(), deadline)
                except HungUpError:
                    reused = False
            if not reused:
                self._epoch = membership.epoch
                self.commands.forget()
                self._connection.open(membership.server, deadline)
                reply = self._connection.ask(compose(), deadline)
            if self._waited is not None:
                self._waited = time.monotonic() - began
        if reply == STALE:
            raise OutageError(_FORGOTTEN)
        return reply

    def close(self) -> None:
        self._connection.close()


class TimerChannel:
    """The timer's connection. It never reconnects, since Redis may have lost writes too."""

    def __init__(self, address: Address, cluster: Cluster, timing: Timing) -> None:
        self.commands = Commands(cluster)
        self.epoch = ""
        self._connection = Connection(address.login, address.tls)
        self._timing = timing

    def open(self, server: Server, epoch: str) -> None:
        self.epoch = epoch
        self.commands.forget()
        deadline = time.monotonic() + self._timing.request
        self._connection.open(server, deadline)
        self._connection.ask([("PING",)], deadline)  # too slow for this is too slow for requests

    def on_pools(self, pools: Sequence[PoolRules], *arguments: str | bytes | int) -> list[Command]:
        return self.commands.on_pools(pools, self.epoch, *arguments)

    def ask(self, *groups: Sequence[Command]) -> Steps[list[Any]]:
        """The reply to the last command of each group, all in one round trip."""
        if not groups:
            return []
        start = time.monotonic()
        commands = [command for group in groups for command in group]
        self._connection.send(commands, start + self._timing.request)
        linger = start + self._timing.linger
        replies = []
        for group in groups:
            for _ in group:
                while (reply := self._connection.reply_by(linger)) is PENDING:
                    if time.monotonic() > start + self._timing.silence:
                        raise OutageError("Redis does not answer")
                    yield
            if reply == STALE:
                raise OutageError(_FORGOTTEN)
            replies.append(reply)
        return replies

    def close(self) -> None:
        self._connection.close()
