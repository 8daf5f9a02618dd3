"""Numbers that each process keeps in a file of its own, for another to add up.

prometheus-client's multiprocess mode is global to the interpreter, which the operator's own
script shares, and one empty file of a killed worker breaks its every scrape.
"""

import json
import mmap
import os
import struct
import time
from collections import defaultdict
from pathlib import Path

Series = tuple[str, ...]  # a metric's name, then its label values

_DIRECTORY = "counters"
_MOST_SERIES = 16384
_NUMBERS_SIZE = 8 * _MOST_SERIES
# The numbers come first and a line of JSON for each series follows. Two numbers are bookkeeping:
_TENTATIVE_SLOT, _TENTATIVE_SINCE, _FIRST_SLOT = range(3)
_TENTATIVE_SECONDS = 1.0


class Counters:
    def __init__(self, state_dir: Path) -> None:
        path = state_dir / _DIRECTORY / f"{os.getpid()}-{time.time_ns()}"
        self._file = os.open(path, os.O_RDWR | os.O_CREAT | os.O_APPEND, 0o600)
        os.ftruncate(self._file, _NUMBERS_SIZE)
        self._numbers = memoryview(mmap.mmap(self._file, _NUMBERS_SIZE)).cast("d")
        self._slots: dict[Series, int] = {}

    def add(self, series: Series, amount: float = 1.0) -> None:
        self._numbers[self._slots.get(series) or self._new_slot(series)] += amount

    def set(self, series: Series, value: float) -> None:
        self._numbers[self._slots.get(series) or self._new_slot(series)] = value

    def add_tentatively(self, series: Series) -> None:
        """Count one unless `withdraw` follows at once. For when the script may not call again."""
        if earlier := int(self._numbers[_TENTATIVE_SLOT]):
            self.withdraw()
            self._numbers[earlier] += 1
        self._numbers[_TENTATIVE_SINCE] = time.time()
        self._numbers[_TENTATIVE_SLOT] = self._slots.get(series) or self._new_slot(series)

    def withdraw(self) -> None:
        self._numbers[_TENTATIVE_SLOT] = 0

    def _new_slot(self, series: Series) -> int:
        os.write(self._file, json.dumps(series).encode() + b"\n")
        slot = self._slots[series] = _FIRST_SLOT + len(self._slots)
        return slot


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
