"""The latest so many records, in memory that all of a server's processes share."""

import mmap

from rp_module.processes.locks import KeyedLocks

_KEY_SIZE = 8


class RecentRecords:
    """A ring, in which the oldest record gives way. Make it before the fork.

    It takes no memory until it is written to. A look-up reads all keys, so it suits rare events.
    """

    def __init__(self, count: int, record_size: int) -> None:
        self._count, self._size = count, record_size
        self._keys = mmap.mmap(-1, count * _KEY_SIZE)
        self._records = mmap.mmap(-1, count * record_size)
        self._added = memoryview(mmap.mmap(-1, 8)).cast("Q")
        self._locks = KeyedLocks()

    def add(self, key: int, record: bytes) -> None:
        """For a key that it does not have. The record has no NUL, and fits."""
        with self._locks("add"):
            place = self._added[0] % self._count
            self._write(place, record)
            self._keys[place * _KEY_SIZE : (place + 1) * _KEY_SIZE] = _tag(key)
            self._added[0] += 1

    def get(self, key: int) -> bytes | None:
        if (place := self._find(key)) is None:
            return None
        return self._records[place * self._size : (place + 1) * self._size].rstrip(b"\0")

    def replace(self, key: int, record: bytes) -> None:
        if (place := self._find(key)) is not None:
            self._write(place, record)

    def _find(self, key: int) -> int | None:
        at = self._keys.find(_tag(key), 0, min(self._added[0], self._count) * _KEY_SIZE)
        return at // _KEY_SIZE if at >= 0 else None

    def _write(self, place: int, record: bytes) -> None:
        start = place * self._size
        self._records[start : start + self._size] = record.ljust(self._size, b"\0")


def _tag(key: int) -> bytes:
    return key.to_bytes(_KEY_SIZE, signed=True)
