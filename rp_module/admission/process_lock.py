"""A lock between processes that the kernel frees if its holder is killed."""

import fcntl
import os


class ProcessLock:
    """Make it before the fork."""

    def __init__(self) -> None:
        self._file = os.memfd_create("rp-lock")

    def __enter__(self) -> None:
        fcntl.lockf(self._file, fcntl.LOCK_EX)

    def __exit__(self, *_: object) -> None:
        fcntl.lockf(self._file, fcntl.LOCK_UN)
