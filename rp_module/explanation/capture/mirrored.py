"""Formats that carry a message with a note of where it really went: HEP, and exported PDUs."""

import struct
import zlib
from typing import NamedTuple

HEP3 = b"HEP3"
EXPORTED_PDU_LINK = 252
_LARGEST_PAYLOAD = 1 << 16


class Path(NamedTuple):
    """Where and when a payload was seen. Addresses are packed."""

    time: float | None
    source: bytes = b""
    destination: bytes = b""
    port: int = 0


def read_hep(data: bytes, time: float | None) -> tuple[Path, bytes] | None:
    if data.startswith(HEP3):
        return _hep3(data, time)
    # Versions 1 and 2 have no magic number: version, length, address family, protocol.
    if len(data) < 40 or data[0] not in (1, 2) or (data[1], data[2]) not in ((16, 2), (40, 10)):
        return None
    size = (data[1] - 8) // 2
    port, source, destination = struct.unpack_from(f"!6xH{size}s{size}s", data)
    # Version 2 adds a time in the sender's own byte order, so the frame's time is used.
    return Path(time, source, destination, port), data[data[1] + 12 * (data[0] - 1) :]


def _hep3(data: bytes, time: float | None) -> tuple[Path, bytes]:
    chunks, at = {}, 6
    while at < len(data):
        vendor, kind, length = struct.unpack_from("!HHH", data, at)
        if length < 6 or at + length > len(data):
            raise ValueError("a chunk's length is wrong")
        chunks[vendor << 16 | kind] = data[at + 6 : at + length]
        at += length
    if 9 in chunks:
        time = int.from_bytes(chunks[9][:4]) + int.from_bytes(chunks.get(10, b"")[:4]) / 1e6
    source, destination = chunks.get(3) or chunks.get(5, b""), chunks.get(4) or chunks.get(6, b"")
    payload = chunks.get(15, b"")
    if 16 in chunks:  # compressed, with either zlib's or gzip's header
        payload = zlib.decompressobj(32 + zlib.MAX_WBITS).decompress(chunks[16], _LARGEST_PAYLOAD)
    return Path(time, source, destination, int.from_bytes(chunks.get(8, b""))), payload


def read_exported_pdu(data: bytes, time: float | None) -> tuple[Path, bytes]:
    """What Wireshark saves of the TLS that it has decrypted."""
    tags, at = {}, 0
    while 0 not in tags:
        tag, length = struct.unpack_from("!HH", data, at)
        tags[tag] = data[at + 4 : at + 4 + length]
        at += 4 + length
    source, destination = tags.get(20) or tags.get(22, b""), tags.get(21) or tags.get(23, b"")
    return Path(time, source, destination, int.from_bytes(tags.get(26, b""))), data[at:]
