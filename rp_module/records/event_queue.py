"""The events that the keeper has yet to read: a ring in a mapped file of the state directory.

A worker only copies an event there, so neither the keeper nor the records' file can hold it up.
What is in it outlives both the keeper and the server.
"""

import mmap
import os
from contextlib import suppress
from pathlib import Path

import msgspec

from rp_module.records.events import Event

DIRECTORY = "records"
SIZE = 16 << 20
_NAME = "queue-1"  # with its format's number
_HEADER = 16  # two numbers: how many bytes have ever been written, and how many read
_WRITTEN, _READ = range(2)
_encode = msgspec.json.Encoder().encode
_decode = msgspec.json.Decoder(Event).decode


class EventQueue:
    """Lines of JSON. Writers take turns, and the one reader needs no lock. Raises OSError."""

    def __init__(self, state_dir: Path) -> None:
        (state_dir / DIRECTORY).mkdir(mode=0o700, exist_ok=True)
        file = os.open(state_dir / DIRECTORY / _NAME, os.O_RDWR | os.O_CREAT, 0o600)
        try:
            if os.fstat(file).st_size < _HEADER + SIZE:
                _reserve(file)
            memory = memoryview(mmap.mmap(file, _HEADER + SIZE))
        finally:
            os.close(file)
        self._counts, self._ring = memory[:_HEADER].cast("Q"), memory[_HEADER:]

    def put(self, event: Event, share: float) -> bool:
        """False if that would fill more than this share of the queue."""
        line, written = _encode(event) + b"\n", self._counts[_WRITTEN]
        if written + len(line) - self._counts[_READ] > share * SIZE:
            return False
        start = written % SIZE
        first, rest = line[: SIZE - start], line[SIZE - start :]
        self._ring[start : start + len(first)] = first
        self._ring[: len(rest)] = rest
        self._counts[_WRITTEN] = written + len(line)
        return True

    def peek(self, most: int) -> tuple[list[Event], int, int]:
        """The oldest events, how many among them are damaged, and their size for `drop`."""
        read = self._counts[_READ]
        start, size = read % SIZE, max(0, min(self._counts[_WRITTEN] - read, most))
        data = bytes(self._ring[start : start + size])
        data += self._ring[: size - len(data)]
        *lines, rest = data.split(b"\n")
        events: list[Event] = []
        for line in lines:
            with suppress(ValueError, msgspec.MsgspecError):
                events.append(_decode(line))
        if rest and not lines:  # as after a power cut
            return [], 1, size
        return events, len(lines) - len(events), size - len(rest)

    def drop(self, size: int) -> None:
        self._counts[_READ] += size


def _reserve(file: int) -> None:
    """On a full disk, touching a hole in a mapped file is SIGBUS."""
    try:
        os.posix_fallocate(file, 0, _HEADER + SIZE)
    except OSError:
        if os.fstat(file).st_size < _HEADER + SIZE:
            os.ftruncate(file, 0)  # the ledger needs what little there is
        raise
