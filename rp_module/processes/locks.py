"""Locks between processes that the kernel frees if their holder is killed."""

import fcntl
import os
from typing import Self


class KeyedLocks:
    """A lock for each key, so that a slow holder delays no other key. Make it before the fork."""

    def __init__(self) -> None:
        self._file = os.memfd_create("rp-locks")
        self._byte = 0

    def __call__(self, key: str) -> Self:
        """For `with`. A process holds one at a time."""
        self._byte = hash(key) & 0x3FFF_FFFF  # forks share the seed of `hash`
        return self

    def __enter__(self) -> None:
        fcntl.lockf(self._file, fcntl.LOCK_EX, 1, self._byte)

    def __exit__(self, *_: object) -> None:
        fcntl.lockf(self._file, fcntl.LOCK_UN, 1, self._byte)
