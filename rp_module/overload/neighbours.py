"""What all processes know of the neighbours that signal overload, in shared memory."""

import mmap
from collections.abc import Iterator
from ctypes import Structure, addressof, c_char, c_double, c_int64, c_uint32, memset, sizeof
from typing import Any, ClassVar, Generic, TypeVar
from zlib import crc32

from rp_module.processes.locks import KeyedLocks

RANKS_REMEMBERED = 16
_SLOTS, _PROBES = 1024, 16
_IDLE_SECONDS = 150.0  # after which a slot may go to another; above the cfg's minute


class Neighbour(Structure):
    """A slot of a table."""

    _fields_: ClassVar[Any] = (("key", c_uint32), ("peer", c_uint32), ("used_at", c_double))
    key: int
    peer: int  # the `digest` of its peer's name; 0 if that peer does not signal
    used_at: float


class Client(Neighbour):
    """An address that offers overload control, and what the timer wants it told."""

    _fields_ = (("rate", c_uint32), ("loss", c_uint32), ("limited_until", c_double))
    rate: int
    loss: int
    limited_until: float


class Server(Neighbour):
    """A next hop, what it has asked for, and how far that has been obeyed."""

    _fields_ = (
        ("algorithm", c_char * 8),
        ("value", c_double),
        ("limited_until", c_double),
        ("sequence", c_int64),
        ("sequence_until", c_double),
        ("excess", c_double),
        ("drained_at", c_double),
        ("ranks", c_uint32 * RANKS_REMEMBERED),
        ("ranks_seen_at", c_double * RANKS_REMEMBERED),
        ("unanswered", c_int64),
        ("silent_from", c_double),
        ("next_probe", c_double),
    )
    algorithm: bytes
    value: float
    limited_until: float
    sequence: int
    sequence_until: float
    excess: float  # requests sent beyond what it allows
    drained_at: float
    ranks: list[int]  # those of the latest requests for it, each once
    ranks_seen_at: list[float]
    unanswered: int  # requests since its last response
    silent_from: float  # when those will have timed out; 0 while they are too few
    next_probe: float


_N = TypeVar("_N", bound=Neighbour)


def digest(name: str) -> int:
    """Never 0."""
    return crc32(name.encode(errors="surrogateescape")) or 1


class Neighbours(Generic[_N]):
    """A bounded table, by the `digest` of an address. Make it before the fork."""

    def __init__(self, kind: type[_N]) -> None:
        self._kind = kind
        self._memory = mmap.mmap(-1, sizeof(kind) * _SLOTS)
        self._additions = memoryview(mmap.mmap(-1, 8)).cast("Q")
        self._locks = KeyedLocks()
        self._views: dict[int, _N] = {}
        self._listed: list[int] = []
        self._listed_after = 0  # additions

    def lock(self) -> KeyedLocks:
        return self._locks("all")

    def __getitem__(self, number: int) -> _N:
        """Slots are numbered from 1."""
        if (view := self._views.get(number)) is None:
            offset = (number - 1) * sizeof(self._kind)
            view = self._views[number] = self._kind.from_buffer(self._memory, offset)
        return view

    def find(self, key: int) -> int:
        """Its slot's number; 0 if it has none."""
        for number in _numbers_for(key):
            if (found := self[number].key) in (key, 0):
                return number if found else 0
        return 0

    def claim(self, key: int, peer: int, now: float) -> int:
        """With the lock held: its slot's number, made if need be. 0 if there is no room."""
        number = self.find(key)
        if not number or self[number].peer != peer:
            free = (n for n in _numbers_for(key) if self._is_free(self[n], now))
            if not (number := number or next(free, 0)):
                return 0
            slot = self[number]
            memset(addressof(slot) + sizeof(Neighbour), 0, sizeof(slot) - sizeof(Neighbour))
            slot.key, slot.peer = key, peer
            self._additions[0] += 1
        self[number].used_at = now
        return number

    def in_use(self, now: float) -> list[int]:
        if self._listed_after != self._additions[0]:
            self._listed_after = self._additions[0]
            self._listed = [number for number in range(1, _SLOTS + 1) if self[number].peer]
        return [number for number in self._listed if not self._is_free(self[number], now)]

    @staticmethod
    def _is_free(slot: Neighbour, now: float) -> bool:
        return not slot.key or now - slot.used_at > _IDLE_SECONDS


def _numbers_for(key: int) -> Iterator[int]:
    return ((key + step) % _SLOTS + 1 for step in range(_PROBES))
