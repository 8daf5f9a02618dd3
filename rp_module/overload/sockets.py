"""The server's own UDP sockets, which the timer process has inherited."""

import os
import socket
import struct
from contextlib import suppress
from typing import NamedTuple

WANTED_BUFFER = 4 << 20
_SO_MEMINFO, _SO_RCVBUFFORCE = 55, 33
_HIGHEST_DESCRIPTOR = 1024
_MEMINFO = struct.Struct("II24xI")


class ReceiveBuffer(NamedTuple):
    """The kernel's figures for one socket."""

    queued: int  # bytes
    limit: int
    drops: int  # by its filter, or for lack of room


def listening_udp_sockets() -> list[socket.socket]:
    found = []
    for descriptor in range(3, _HIGHEST_DESCRIPTOR):
        with suppress(OSError):  # not open, or not a socket
            candidate = socket.socket(fileno=descriptor)
            try:
                if (
                    candidate.family in (socket.AF_INET, socket.AF_INET6)
                    and candidate.type == socket.SOCK_DGRAM
                    and candidate.getsockname()[1]
                    and not _is_connected(candidate)
                ):
                    found.append((candidate.family, descriptor))
            finally:
                candidate.detach()
    return [socket.socket(family, socket.SOCK_DGRAM, fileno=os.dup(fd)) for family, fd in found]


def _is_connected(candidate: socket.socket) -> bool:
    """As a module's own sockets are, such as those to rtpengine."""
    try:
        candidate.getpeername()
    except OSError:
        return False
    return True


def buffer_of(listener: socket.socket) -> ReceiveBuffer:
    info = listener.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, _MEMINFO.size)
    return ReceiveBuffer._make(_MEMINFO.unpack(info))


def enlarge(listener: socket.socket) -> None:
    """The buffer must hold a storm's first tens of milliseconds, until shedding starts."""
    if buffer_of(listener).limit >= WANTED_BUFFER:
        return
    try:
        listener.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, WANTED_BUFFER)
    except PermissionError:
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, WANTED_BUFFER)
