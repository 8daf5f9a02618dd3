"""Reads the files that a policy names, in whichever encoding an editor saved them."""

import codecs
import stat
from pathlib import Path

from rp_module.policy.faults import BadValueError, shown

MEGABYTE = 1 << 20
# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def read_text(path: Path, most_bytes: int) -> str:
    """The text with LF line ends and without byte-order marks."""
    return as_text(read_bytes(path, most_bytes), path.name)


def as_text(data: bytes, name: str) -> str:
    try:
        text = _decode(data)
    except UnicodeDecodeError:
        text = "\0"
    if "\0" in text:
        raise BadValueError(f"{shown(name)} is not text", "save it as plain text in UTF-8")
    # Marks also stand inside a file that was joined from several; Ctrl-Z ends a DOS file.
    return text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def read_bytes(path: Path, most_bytes: int) -> bytes:
    name = shown(path.name)
    try:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            raise BadValueError(f"{name} is not a regular file", "name a file")
        if status.st_size > most_bytes:
            raise BadValueError(
                f"{name} is larger than the limit of {most_bytes // MEGABYTE} MB",
                "check that it is the right file, or split it into tables",
            )
        return path.read_bytes()
    except OSError as error:
        raise BadValueError(
            f"cannot read {name} in {path.parent.absolute()}: {error.strerror}",
            "correct the path or the permissions",
        ) from None


def evident_encoding(data: bytes) -> str | None:
    """The encoding that a byte-order mark names, or UTF-16 where its zero bytes show."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:256]
    if head.count(0) > len(head) // 4:
        return "utf-16-be" if head[::2].count(0) > head[1::2].count(0) else "utf-16-le"
    return None


def _decode(data: bytes) -> str:
    if encoding := evident_encoding(data):
        return data.decode(encoding)
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        return data.decode("cp1252")
