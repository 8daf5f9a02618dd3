"""Tells a capture from text, compressed or not."""

import bz2
import gzip
import lzma
import zlib
from collections.abc import Callable, Iterator
from typing import IO, Any

from rp_module.errors import OperatorError
from rp_module.explanation.arrival import Arrival
from rp_module.explanation.capture.frames import is_capture, read_frames
from rp_module.explanation.capture.packets import Dissector
from rp_module.explanation.omissions import Omission, Omissions
from rp_module.explanation.pasted.messages import read_pasted
from rp_module.policy.text_file import MEGABYTE

_MOST_TEXT = 128 * MEGABYTE  # text is held in memory several times over; captures are streamed
_DECOMPRESSORS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zX": lzma.open,
}
_OTHER_ARCHIVES = {b"PK\x03\x04": "zip", b"\x28\xb5\x2f\xfd": "zstd", b"\x04\x22\x4d\x18": "lz4"}


def read_messages(file: IO[bytes], omissions: Omissions) -> Iterator[Arrival]:
    try:
        head = _peek(file)
        for magic, decompress in _DECOMPRESSORS.items():
            if head.startswith(magic):
                file = decompress(file)
        head = _peek(file)
        if head in _OTHER_ARCHIVES:
            raise OperatorError(f"the file is packed with {_OTHER_ARCHIVES[head]}; unpack it first")
        if is_capture(head):
            yield from _captured(file, omissions)
            return
        data = file.read(_MOST_TEXT + 1)
    except (EOFError, zlib.error, lzma.LZMAError, gzip.BadGzipFile) as error:
        raise OperatorError(f"the compressed file is damaged ({error}); copy it again") from None
    if len(data) > _MOST_TEXT:
        raise OperatorError(f"the text is longer than {_MOST_TEXT // MEGABYTE} MB; split it")
    yield from read_pasted(data, omissions)


def _peek(file: IO[bytes]) -> bytes:
    head = file.read(4)
    file.seek(0)
    return head


def _captured(file: IO[bytes], omissions: Omissions) -> Iterator[Arrival]:
    dissector = Dissector(omissions)
    try:
        for frame in read_frames(file):
            yield from dissector.read(frame)
    except (EOFError, zlib.error, lzma.LZMAError, gzip.BadGzipFile):
        omissions.add(Omission.TRUNCATED_FILE)
    yield from dissector.finish()
