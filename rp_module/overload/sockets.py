"""The server's own UDP sockets, which the timer process has inherited."""

import os
import socket
import stat
import struct
from contextlib import suppress

from rp_module.overload.onset import Backlog

WANTED_BUFFER = 4 << 20
_SO_MEMINFO, _SO_RCVBUFFORCE = 55, 33
_NO_BACKLOG = 40_000  # bytes; below the target of the smallest buffer
_HIGHEST_DESCRIPTOR = 1024
_QUEUED_LIMIT_AND_DROPS = struct.Struct("II24xI")


def listening_udp_sockets() -> list[socket.socket]:
    found = []
    for descriptor in range(3, _HIGHEST_DESCRIPTOR):
        with suppress(OSError):
            if not stat.S_ISSOCK(os.fstat(descriptor).st_mode):
                continue
            candidate = socket.socket(fileno=descriptor)
            try:
                if (
                    candidate.family in (socket.AF_INET, socket.AF_INET6)
                    and candidate.type == socket.SOCK_DGRAM
                    and candidate.getsockname()[1]
                ):
                    found.append((candidate.family, descriptor))
            finally:
                candidate.detach()
    return [socket.socket(family, socket.SOCK_DGRAM, fileno=os.dup(fd)) for family, fd in found]


def _accounts(listener: socket.socket) -> tuple[int, int, int]:
    info = listener.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, _QUEUED_LIMIT_AND_DROPS.size)
    return _QUEUED_LIMIT_AND_DROPS.unpack(info)


def backlog_of(listener: socket.socket) -> Backlog:
    return Backlog.of_datagrams(*_accounts(listener)[:2])


def drops_of(listener: socket.socket) -> int:
    """By its filter, or for lack of room."""
    return _accounts(listener)[2]


def has_backlog(listener: socket.socket) -> bool:
    """Whether a few dozen datagrams wait. It asks only for the first of the kernel's figures."""
    return listener.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO) > _NO_BACKLOG


def enlarge(listener: socket.socket) -> None:
    """The buffer must hold a storm's first tens of milliseconds, until shedding starts."""
    if _accounts(listener)[1] >= WANTED_BUFFER:
        return
    try:
        listener.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, WANTED_BUFFER)
    except PermissionError:
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, WANTED_BUFFER)
