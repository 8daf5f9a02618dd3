"""Work that the timer hands to other processes, because it may have to wait for DNS."""

import pickle
import socket
from contextlib import suppress

_LARGEST_JOB = 1 << 18
_BUFFER = 4 << 20


class Jobs:
    """Make it before the fork. Each job goes to one of the processes that ask."""

    def __init__(self) -> None:
        kind = socket.SOCK_SEQPACKET | socket.SOCK_NONBLOCK
        self._reader, self._writer = socket.socketpair(socket.AF_UNIX, kind)
        self._writer.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _BUFFER)

    def post(self, job: object) -> bool:
        """False if too many are waiting."""
        with suppress(OSError):
            return bool(self._writer.send(pickle.dumps(job)))
        return False

    def take(self) -> object:
        """None if there is none."""
        with suppress(BlockingIOError):
            return pickle.loads(self._reader.recv(_LARGEST_JOB))
        return None
