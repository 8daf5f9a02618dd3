"""Reads the records' files and sums their lines."""

import bz2
import gzip
import lzma
import re
import zlib
from collections.abc import Callable, Iterator
from datetime import datetime
from pathlib import Path
from typing import Annotated, Any

import msgspec

from rp_module.errors import OperatorError

_OPENERS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZ": bz2.open,
    b"\xfd7": lzma.open,
}
_ROTATED = r"(?:[.-]\d[\d_-]*)(?:\.(?:gz|bz2|xz|zst))?"  # as logrotate names them


class Line(msgspec.Struct):
    """What a report needs of a record."""

    time: Annotated[datetime, msgspec.Meta(tz=True)]
    asked: list[str]
    granted: list[str]
    outcome: str
    value: str | None = None
    peer: str | None = None
    user: str | None = None
    response: int | None = None
    wait: float = 0.0
    duration: float | None = None
    preempted: list[str] = []


class Sums(msgspec.Struct):
    """One row of a report."""

    calls: int = 0
    granted: int = 0
    refused: int = 0
    preempted: int = 0
    victims: int = 0
    waited: int = 0
    wait_seconds: float = 0.0
    longest_wait: float = 0.0
    call_seconds: float = 0.0

    def add(self, line: Line) -> None:
        self.calls += 1
        self.granted += bool(line.granted)
        self.refused += line.response is not None and line.outcome not in ("cancelled", "preempted")
        self.preempted += line.outcome == "preempted"
        self.victims += len(line.preempted)
        self.waited += line.wait > 0
        self.wait_seconds = round(self.wait_seconds + line.wait, 3)
        self.longest_wait = max(self.longest_wait, line.wait)
        self.call_seconds = round(self.call_seconds + (line.duration or 0), 3)


GROUPINGS: dict[str, Callable[[Line], str | None]] = {
    # A call that was given nothing counts under the first value that it asked for.
    "value": lambda line: line.value or next(iter(line.granted + line.asked), "").lower() or None,
    "peer": lambda line: line.peer,
    "user": lambda line: line.user,
}


def with_rotated(file: Path) -> list[Path]:
    names = re.compile(re.escape(file.name) + _ROTATED)
    try:
        rotated = sorted(path for path in file.parent.iterdir() if names.fullmatch(path.name))
    except OSError:
        return [file]  # reading it will tell why
    return [*rotated, file] if file.exists() or not rotated else rotated


def read_lines(path: Path, warn: Callable[[str], None]) -> Iterator[Line]:
    decoder, left_out, first = msgspec.json.Decoder(Line), 0, ""
    try:
        with path.open("rb") as file:
            unpack = _OPENERS.get(file.peek(2)[:2])
            for number, text in enumerate(unpack(file) if unpack else file, 1):
                # copytruncate may leave zeros, and an editor a byte-order mark.
                text = text.strip(b"\0\x1a \t\r\n").removeprefix(b"\xef\xbb\xbf")
                try:
                    if text:
                        yield decoder.decode(text)
                except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
                    left_out, first = left_out + 1, first or f"line {number}: {error}"
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        cause = getattr(error, "strerror", None) or error
        raise OperatorError(f"cannot read {path} ({cause}); name the records' files") from None
    if left_out:
        warn(f"{path}: left out {left_out} lines that are not call records in UTF-8 ({first})")
