"""What waits unread on the server's TCP and TLS connections, as sock_diag(7) tells it."""

import socket
import struct
import time

from rp_module.overload.onset import EMPTY, Backlog

_TARGET = 12_000  # bytes; a connection that is held back has at least two of them waiting
# A connection loses nothing and repeats nothing, so its backlog is never a reason to drop.
_MOST_TARGETS = 3.0
_SHARE_OF_TIME, _SHARE_OF_TIME_IF_BUSY = 0.005, 0.03  # for asking, which costs by the connection
_QUIET_SECONDS = 1.0

NETLINK_SOCK_DIAG, SOCK_DIAG_BY_FAMILY = 4, 20
_DUMP, _ESTABLISHED = 0x301, 1 << 1
_REQUEST = struct.Struct("=IHHIIBBxxI48x")
_HEADER = struct.Struct("=IH")
_PORT_AND_UNREAD = struct.Struct("=20x2s50xI")


class Connections:
    """Measures the backlog of the connections to our ports, while requests come over any."""

    def __init__(self) -> None:
        self._ports: set[bytes] = set()
        self._last_request = self._next_look = 0.0
        self._in_use = False
        self._backlog = Backlog()

    def heard_on(self, port: int, now: float) -> None:
        """A port of ours on which a request has lately come over a connection; 0 for none."""
        if port:
            self._ports.add(port.to_bytes(2))
            self._last_request = now
        # Decided here, since a timer that was held up has heard nothing meanwhile.
        self._in_use = bool(self._ports) and now - self._last_request < _QUIET_SECONDS

    def backlog(self, now: float) -> Backlog:
        if not self._in_use:
            return Backlog()
        if now >= self._next_look:
            started = time.process_time()
            self._backlog, self._next_look = Backlog(), now + _QUIET_SECONDS  # should it fail
            unread = self._unread(socket.AF_INET) + self._unread(socket.AF_INET6)
            self._backlog = Backlog(targets=min(unread / _TARGET, _MOST_TARGETS))
            share = _SHARE_OF_TIME_IF_BUSY if self._backlog.targets >= EMPTY else _SHARE_OF_TIME
            self._next_look = now + (time.process_time() - started) / share
        return self._backlog

    def _unread(self, family: int) -> int:
        total = 0
        with socket.socket(socket.AF_NETLINK, socket.SOCK_DGRAM, NETLINK_SOCK_DIAG) as kernel:
            header = _REQUEST.size, SOCK_DIAG_BY_FAMILY, _DUMP, 0, 0
            kernel.send(_REQUEST.pack(*header, family, socket.IPPROTO_TCP, _ESTABLISHED))
            while True:
                answer, at = kernel.recv(1 << 16), 0
                while at < len(answer):
                    length, message_type = _HEADER.unpack_from(answer, at)
                    if message_type != SOCK_DIAG_BY_FAMILY:
                        return total
                    port, unread = _PORT_AND_UNREAD.unpack_from(answer, at)
                    if port in self._ports:
                        total += unread
                    at += length
