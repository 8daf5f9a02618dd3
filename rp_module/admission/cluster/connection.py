"""One redis-py connection, with a single deadline over connecting, logging in and asking."""

import socket
import ssl
import time
from collections.abc import Callable, Sequence
from typing import Any

import hiredis
import redis

from rp_module.admission.cluster.address import Login

Command = tuple[str | bytes | int, ...]
Server = tuple[str, str, int]  # its name, the address that the name resolved to, and its port

_pack: Callable[[Any], bytes] = hiredis.pack_command

# A process that was descheduled past its deadline still takes the reply that has arrived.
_LEAST_WAIT = 0.005
_GLANCE = 1e-6  # with no timeout at all, redis-py takes silence for a broken connection

PENDING = object()


class OutageError(Exception):
    """Redis cannot be relied on. The message is for the operator, and holds no password."""


class HungUpError(OutageError):
    """The connection was closed, which an idle one may be without any fault."""


class _Prepared(redis.Connection):
    """Takes a ready socket. redis-py's own would resolve names and load roots in a request."""

    prepared: socket.socket

    def __init__(self) -> None:
        super().__init__(protocol=2, redis_connect_func=self._skip_greeting)  # type: ignore[no-untyped-call]

    def _connect(self) -> socket.socket:
        return self.prepared

    def _skip_greeting(self, _: object) -> None:
        self._parser.on_connect(self)


class Connection:
    """A connection to Redis or a Sentinel. Every method raises OutageError, and then closes it."""

    def __init__(self, login: Login, tls: ssl.SSLContext | None) -> None:
        self._login = login
        self._tls = tls
        self._redis: Any = _Prepared()
        self._socket: socket.socket | None = None
        self._where = "Redis"

    @property
    def is_open(self) -> bool:
        return self._socket is not None

    def open(self, server: Server, deadline: float) -> None:
        self.close()
        name, address, port = server
        self._where = f"Redis at {name} port {port}"
        try:
            self._socket = socket.create_connection((address, port), _left(deadline))
            self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            if self._tls is not None:
                self._socket.settimeout(_left(deadline))
                self._socket = self._tls.wrap_socket(self._socket, server_hostname=name)
            self._redis.prepared = self._socket
            self._redis.connect()
        except (OSError, redis.RedisError) as error:
            raise self._failure(error) from None
        login = self._login
        greeting: list[Command] = []
        if login.username or login.password:
            user = (login.username,) if login.username else ()
            greeting.append(("AUTH", *user, login.password))
        if login.database:
            greeting.append(("SELECT", login.database))
        # Not sent along with the first command, which would run even if these two failed.
        if greeting:
            self.ask(greeting, deadline)

    def ask(self, commands: Sequence[Command], deadline: float) -> Any:
        """In one round trip. Returns the reply to the last."""
        self.send(commands, deadline)
        for _ in commands:
            if (reply := self.reply_by(deadline, _LEAST_WAIT)) is PENDING:
                raise self._failure(TimeoutError())
        return reply

    def send(self, commands: Sequence[Command], deadline: float) -> None:
        self._wait_until(deadline)
        packed = b"".join(map(_pack, commands))
        try:
            self._redis.send_packed_command([packed], check_health=False)
        except redis.RedisError as error:
            raise self._failure(error) from None

    def reply_by(self, deadline: float, least: float = _GLANCE) -> Any:
        """The next reply, or PENDING. redis-py's `can_read` is true for a part of one, too."""
        self._wait_until(deadline, least)
        try:
            return self._redis.read_response(disconnect_on_error=False)
        except redis.TimeoutError:
            return PENDING
        except redis.RedisError as error:
            raise self._failure(error) from None

    def close(self) -> None:
        self._redis.disconnect()
        if self._socket is not None:
            self._socket.close()
            self._socket = None

    def _wait_until(self, deadline: float, least: float = _LEAST_WAIT) -> None:
        if self._socket is None:
            raise HungUpError(f"{self._where}: not connected")
        self._socket.settimeout(_left(deadline, least))

    def _failure(self, error: Exception) -> OutageError:
        self.close()
        if isinstance(error, redis.TimeoutError | TimeoutError):
            return OutageError(f"{self._where}: no answer in time")
        reason = str(error)
        if self._login.password and self._login.password[:32] in reason:
            reason = "it does not accept the login"  # an unknown command is echoed in full
        if type(error) is redis.ConnectionError:  # also a TLS alert, or too many clients
            return HungUpError(f"{self._where}: the connection was lost ({reason})")
        return OutageError(f"{self._where}: {reason}")


def _left(deadline: float, least: float = _LEAST_WAIT) -> float:
    return max(deadline - time.monotonic(), least)
