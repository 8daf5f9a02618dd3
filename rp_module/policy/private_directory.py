"""The directory of published files: they hold keys and passwords, and must never be half there."""

import fcntl
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path


class PrivateDirectory:
    """Writes files that only their owner can read, each whole or not at all."""

    def __init__(self, path: Path) -> None:
        self.path = path

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Creates the directory and keeps other writers out."""
        self.path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        self.path.mkdir(mode=0o700, exist_ok=True)
        descriptor = os.open(self.path, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX)
            os.fchmod(descriptor, 0o700)
            self._hand_over(descriptor)
            yield
            os.fsync(descriptor)
        finally:
            os.close(descriptor)

    def replace(self, name: str, parts: Iterable[bytes | memoryview]) -> None:
        """Needs the lock. One temporary name serves all, so that crashes pile nothing up."""
        unfinished = self.path / "unfinished"
        unfinished.unlink(missing_ok=True)
        try:
            descriptor = os.open(unfinished, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
            with os.fdopen(descriptor, "wb") as file:
                self._hand_over(descriptor)
                file.writelines(parts)
                file.flush()
                os.fsync(descriptor)
            unfinished.replace(self.path / name)
        finally:
            unfinished.unlink(missing_ok=True)

    def overwrite(self, name: str, data: bytes) -> None:
        """Needs the lock. Writes in place, so that those who map the file see it."""
        try:
            descriptor = os.open(self.path / name, os.O_WRONLY | os.O_NOFOLLOW)
        except FileNotFoundError:
            self.replace(name, [data])
            return
        try:
            os.write(descriptor, data)
            os.ftruncate(descriptor, len(data))
            self._hand_over(descriptor)
        finally:
            os.close(descriptor)

    def _hand_over(self, descriptor: int) -> None:
        # Workers that have dropped root must be able to read what root publishes.
        if os.geteuid() == 0:
            owner = self.path.parent.stat()
            os.fchown(descriptor, owner.st_uid, owner.st_gid)
