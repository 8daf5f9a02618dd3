"""The frames of a pcap or pcapng file.

dpkt's pcapng reader gives every frame the link type and clock of the first interface, so only its
classes for single blocks are used.
"""

import struct
from collections.abc import Iterator
from typing import IO, Any, NamedTuple

import dpkt
from dpkt import pcapng

from rp_module.errors import OperatorError

# By magic number: how many units a second has, and the length of a frame's header.
_PCAP_KINDS = {0xA1B2C3D4: (1e6, 16), 0xA1B23C4D: (1e9, 16), 0xA1B2CD34: (1e6, 24)}
_SECTION = b"\n\r\r\n"
_LARGEST_BLOCK = 16 << 20
_SIMPLE_PACKET = 3
_PACKET_BLOCKS = {pcapng.PCAPNG_BT_EPB: "I", pcapng.PCAPNG_BT_PB: "H2x"}  # the interface's field


class Frame(NamedTuple):
    """A packet as it was captured."""

    time: float | None
    link_type: int
    data: bytes


class _Interface(NamedTuple):
    """What a pcapng file says of the frames from one interface."""

    link_type: int
    units_a_second: int
    time_offset: int


def is_capture(head: bytes) -> bool:
    return head == _SECTION or _pcap_byte_order(head) is not None


def read_frames(file: IO[bytes]) -> Iterator[Frame]:
    """Raises EOFError where the rest of the file cannot be divided into frames."""
    magic = file.read(4)
    order = _pcap_byte_order(magic)
    try:
        yield from _pcap_frames(file, magic, order) if order else _pcapng_frames(file)
    except (dpkt.Error, struct.error, ValueError, IndexError):
        raise EOFError from None


def _pcap_byte_order(magic: bytes) -> str | None:
    if int.from_bytes(magic, "big") in _PCAP_KINDS:
        return ">"
    return "<" if int.from_bytes(magic, "little") in _PCAP_KINDS else None


def _exactly(file: IO[bytes], length: int) -> bytes:
    if not 0 <= length <= _LARGEST_BLOCK or len(data := file.read(length)) < length:
        raise EOFError
    return data


def _pcap_frames(file: IO[bytes], magic: bytes, order: str) -> Iterator[Frame]:
    if len(header := magic + file.read(20)) < 24:
        raise OperatorError("the capture's header is damaged; save it again")
    kind, link_type = struct.unpack(f"{order}I16xI", header)
    units, header_length = _PCAP_KINDS[kind]
    while header := file.read(header_length):
        seconds, fraction, length = struct.unpack_from(f"{order}III", header)
        # The upper half of the link type describes the frame check sequence.
        yield Frame(seconds + fraction / units, link_type & 0xFFFF, _exactly(file, length))


def _pcapng_frames(file: IO[bytes]) -> Iterator[Frame]:
    order = "<"
    interfaces: list[_Interface] = []
    block = _SECTION
    while block:
        block += _exactly(file, 8)
        if block.startswith(_SECTION):  # files that were joined have several
            order, interfaces = ">" if block[8] == 0x1A else "<", []
        kind, length = struct.unpack_from(f"{order}II", block)
        block += _exactly(file, length - len(block))
        if kind == pcapng.PCAPNG_BT_IDB:
            interfaces.append(_interface(block, order))
        elif kind in _PACKET_BLOCKS:
            layout = f"{order}8x{_PACKET_BLOCKS[kind]}III"
            number, high, low, size = struct.unpack_from(layout, block)
            link_type, units, offset = interfaces[number]
            yield Frame(offset + (high << 32 | low) / units, link_type, block[28 : 28 + size])
        elif kind == _SIMPLE_PACKET:
            yield Frame(None, interfaces[0].link_type, block[12:-4])
        block = file.read(4)


def _interface(block: bytes, order: str) -> _Interface:
    little = order == "<"
    kind: Any = pcapng.InterfaceDescriptionBlockLE if little else pcapng.InterfaceDescriptionBlock
    description = kind(block)
    options = {option.code: option.data for option in description.opts}
    resolution = options.get(pcapng.PCAPNG_OPT_IF_TSRESOL, b"\x06")[0]
    (offset,) = struct.unpack(f"{order}q", options.get(pcapng.PCAPNG_OPT_IF_TSOFFSET, bytes(8)))
    units = (2 if resolution & 0x80 else 10) ** (resolution & 0x7F)
    return _Interface(description.linktype, units, offset)
