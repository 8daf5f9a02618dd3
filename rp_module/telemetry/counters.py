"""Numbers that each process keeps in a file of its own, for another to add up.

prometheus-client's multiprocess mode is global to the interpreter, which the operator's own
script shares, and one empty file of a killed worker breaks its every scrape.
"""

import errno
import json
import logging
import mmap
import os
import struct
import time
from collections import defaultdict
from pathlib import Path

_log = logging.getLogger(__name__)

Series = tuple[str, ...]  # a metric's name, then its label values

_DIRECTORY = "counters"
_MOST_SERIES = 16384
_NUMBERS_SIZE = 8 * _MOST_SERIES
# The numbers come first and a line of JSON for each series follows. Three are bookkeeping:
_TENTATIVE_SLOT, _TENTATIVE_SINCE, _DISCARD_SLOT, _FIRST_SLOT = range(4)
_TENTATIVE_SECONDS = 1.0


class Counters:
    """One process's counts. It never raises, so a lost count costs no call its rank."""

    def __init__(self, state_dir: Path) -> None:
        self._path = state_dir / _DIRECTORY / f"{os.getpid()}-{time.time_ns()}"
        self._numbers = memoryview(bytearray(8 * _FIRST_SLOT)).cast("d")  # until the file is mapped
        self._slots: dict[Series, int] = {}
        self._end = _NUMBERS_SIZE
        self._complained = False

    def add(self, series: Series, amount: float = 1.0) -> None:
        slot = self._slots.get(series) or self._new_slot(series)
        self._numbers[slot] += amount

    def set(self, series: Series, value: float) -> None:
        slot = self._slots.get(series) or self._new_slot(series)
        self._numbers[slot] = value

    def add_tentatively(self, series: Series) -> None:
        """Count one unless `withdraw` follows at once. For when the script may not call again."""
        slot = self._slots.get(series) or self._new_slot(series)
        if earlier := int(self._numbers[_TENTATIVE_SLOT]):
            self.withdraw()
            self._numbers[earlier] += 1
        self._numbers[_TENTATIVE_SINCE] = time.time()
        self._numbers[_TENTATIVE_SLOT] = slot

    def withdraw(self) -> None:
        self._numbers[_TENTATIVE_SLOT] = 0

    def _new_slot(self, series: Series) -> int:
        slot = _FIRST_SLOT + len(self._slots)
        try:
            if slot == _MOST_SERIES:
                raise OSError(errno.EFBIG, "too many series")
            self._name_slot(json.dumps(series).encode() + b"\n")
        except OSError as error:
            if not self._complained:
                self._complained = True
                _log.error("Counts are being lost: %s: %s.", self._path, error.strerror)
            return _DISCARD_SLOT
        self._slots[series] = slot
        return slot

    def _name_slot(self, line: bytes) -> None:
        file = os.open(self._path, os.O_RDWR | os.O_CREAT, 0o600)
        try:
            if not self._slots:
                # On a full disk, touching a hole in a mapped file is SIGBUS.
                os.posix_fallocate(file, 0, _NUMBERS_SIZE)
                self._numbers = memoryview(mmap.mmap(file, _NUMBERS_SIZE)).cast("d")
            if os.pwrite(file, line, self._end) < len(line):  # the next line overwrites the stump
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            self._end += len(line)
        finally:
            os.close(file)


def reset_counters(state_dir: Path) -> None:
    directory = state_dir / _DIRECTORY
    directory.mkdir(mode=0o700, exist_ok=True)
    for path in directory.iterdir():
        path.unlink()


def read_counters(state_dir: Path) -> dict[Series, float]:
    """Every series, summed over the processes."""
    totals: dict[Series, float] = defaultdict(float)
    for path in (state_dir / _DIRECTORY).iterdir():
        content = path.read_bytes()
        names = content[_NUMBERS_SIZE:].split(b"\n")[:-1]
        if not names:
            continue
        numbers = struct.unpack_from(f"{_FIRST_SLOT + len(names)}d", content)
        settled = time.time() - numbers[_TENTATIVE_SINCE] > _TENTATIVE_SECONDS
        for slot, name in enumerate(names, _FIRST_SLOT):
            tentative = settled and slot == numbers[_TENTATIVE_SLOT]
            totals[tuple(json.loads(name))] += numbers[slot] + tentative
    return dict(totals)
