"""Appends lines to the records' file, and follows its name through a rotation."""

import os
import stat
from contextlib import suppress


class Output:
    """The file that a path leads to at each moment. Raises OSError."""

    def __init__(self) -> None:
        self._file: int | None = None

    def follow(self, path: str) -> None:
        """Opens the file, unless it is the one that is open."""
        with suppress(FileNotFoundError):
            if self._file is not None and os.path.samestat(os.stat(path), os.fstat(self._file)):  # noqa: PTH116
                return
        self.close()
        # Without O_NONBLOCK, opening a pipe would wait for its reader.
        self._file = os.open(path, os.O_WRONLY | os.O_APPEND | os.O_CREAT | os.O_NONBLOCK, 0o640)
        os.set_blocking(self._file, True)
        if _ends_within_a_line(self._file):
            os.write(self._file, b"\n")

    def append(self, lines: list[bytes]) -> None:
        """Takes from the list those that it has written. It leaves no part of a line in a file."""
        assert self._file is not None
        data, done = memoryview(b"".join(lines)), 0
        try:
            while done < len(data):
                done += os.write(self._file, data[done:])
        except OSError:
            *whole, stump = bytes(data[:done]).split(b"\n")
            del lines[: len(whole)]
            if stump:
                with suppress(OSError):
                    os.ftruncate(self._file, os.fstat(self._file).st_size - len(stump))
            self.close()
            raise
        lines.clear()

    def close(self) -> None:
        if self._file is not None:
            file, self._file = self._file, None
            with suppress(OSError):
                os.close(file)


def _ends_within_a_line(file: int) -> bool:
    status = os.fstat(file)
    if not (stat.S_ISREG(status.st_mode) and status.st_size):
        return False
    with suppress(OSError), open(f"/proc/self/fd/{file}", "rb") as reader:  # noqa: PTH123
        return os.pread(reader.fileno(), 1, status.st_size - 1) not in (b"\n", b"")
    return False
