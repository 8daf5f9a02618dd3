"""Queues between the server's processes. Make each before the fork."""

import json
import os
import pickle
import select
import socket
from contextlib import suppress

_LARGEST_JOB = 1 << 18
_JOB_BUFFER = 4 << 20


class MessageQueue:
    """Many short messages, from any process to one."""

    def __init__(self) -> None:
        self._reader, self._writer = os.pipe2(os.O_NONBLOCK | os.O_CLOEXEC)
        self._poll = select.poll()
        self._poll.register(self._reader, select.POLLIN)
        self._unfinished = b""

    def post(self, *words: str) -> bool:
        line = json.dumps(words).encode() + b"\n"
        if len(line) > select.PIPE_BUF:
            return False
        try:
            os.write(self._writer, line)
        except BlockingIOError:
            return False
        return True

    def wait(self, milliseconds: int) -> bool:
        """True once there is something to collect."""
        return bool(self._poll.poll(milliseconds))

    def collect(self) -> list[list[str]]:
        if not self.wait(0):
            return []
        *lines, self._unfinished = (self._unfinished + os.read(self._reader, 1 << 16)).split(b"\n")
        return [json.loads(line) for line in lines]


class JobQueue:
    """Objects of any size, each for whichever process asks first."""

    def __init__(self) -> None:
        kind = socket.SOCK_SEQPACKET | socket.SOCK_NONBLOCK
        self._reader, self._writer = socket.socketpair(socket.AF_UNIX, kind)
        self._writer.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _JOB_BUFFER)

    def post(self, job: object) -> bool:
        """False if too many are waiting."""
        with suppress(OSError):
            return bool(self._writer.send(pickle.dumps(job)))
        return False

    def take(self, seconds: float = 0) -> object:
        """None if none comes in that time, or another process gets it."""
        waiting = select.poll()
        waiting.register(self._reader, select.POLLIN)
        waiting.poll(seconds * 1000)
        with suppress(BlockingIOError):
            return pickle.loads(self._reader.recv(_LARGEST_JOB))
        return None
