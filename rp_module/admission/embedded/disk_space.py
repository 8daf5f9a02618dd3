"""Keeps disk space and free pages ahead of the embedded store's writes.

LMDB writes through a mapping of a sparse file, so on a full disk the writer would die of SIGBUS.
And since it copies each page that it changes, a store that is quite full cannot even delete.
"""

import errno
import os
import sys
from pathlib import Path
from typing import Any

from rp_module.admission.embedded.records import Transaction
from rp_module.admission.ledger import LedgerError

MAP_SIZE = min(1 << 31, sys.maxsize // 2 + 1)  # half of it holds about a million calls

_CHECK_EVERY = 8  # transactions, of whichever process
_MARGIN = 1 << 20  # more than that many can add, unless one rewrites what is there
_STEP = 1 << 20


def reserve(path: Path, size: int) -> None:
    descriptor = os.open(path, os.O_CREAT | os.O_RDWR, 0o600)
    try:
        os.posix_fallocate(descriptor, 0, size)
    finally:
        os.close(descriptor)


class DiskSpace:
    """Begins each write, once the disk has room for it."""

    def __init__(self, environment: Any, data: Path) -> None:
        self._environment = environment
        self._data = data
        self._page: int = environment.stat()["psize"]
        self._reserved = 0
        self._next_check = 0

    def write(self, adding: bool = False) -> Transaction:
        """Begin a write. Those that are `adding` are refused first, so that calls can still end."""
        txn = self._environment.begin(write=True)
        if txn.id() >= self._next_check:
            try:
                self._check(txn.id(), adding)
            except OSError as error:
                txn.abort()
                raise LedgerError(
                    f"The ledger in {self._data.parent} cannot grow: {error.strerror}."
                ) from None
        return txn

    def _check(self, serial: int, adding: bool) -> None:
        touched = (self._environment.info()["last_pgno"] + 1) * self._page
        if 2 * (touched + _MARGIN) > self._reserved:
            self._reserve(min(touched + _MARGIN, MAP_SIZE))
            stat = self._environment.stat()
            live = (stat["branch_pages"] + stat["leaf_pages"] + stat["overflow_pages"]) * self._page
            try:
                self._reserve(2 * (live + _MARGIN))  # a restart or reload may rewrite every page
            except OSError:
                if adding:
                    raise
                return
        self._next_check = serial + _CHECK_EVERY

    def _reserve(self, size: int) -> None:
        if size > MAP_SIZE:
            raise OSError(errno.EFBIG, "it holds as many calls as it can")
        if size > self._reserved:
            size += -size % _STEP
            reserve(self._data, size)
            self._reserved = size
