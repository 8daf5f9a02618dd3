"""SIP requests in a pcap or pcapng file: over UDP or TCP, whole or in fragments."""

import ipaddress
import re
import struct
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any, BinaryIO

import dpkt

from rp_module.errors import OperatorError
from rp_module.explanation.arrival import REQUEST_LINE, Arrival
from rp_module.sip.message import Message, content_length, decode

_MAGIC_NUMBERS = (0xA1B2C3D4, 0xA1B23C4D, 0x0A0D0D0A)
_LARGEST_MESSAGE = 1 << 16
_MOST_EARLY_SEGMENTS = 16  # with more behind a gap, the capture has missed a segment
_START_LINE = re.compile(rb"(?:[A-Z]{3,16} \S+ SIP/2\.0|SIP/2\.0 \d{3} [^\r\n]*)\r\n")
_TRANSPORTS = {dpkt.ip.IP_PROTO_UDP: dpkt.udp.UDP, dpkt.ip.IP_PROTO_TCP: dpkt.tcp.TCP}
_DAMAGE = (dpkt.Error, struct.error, ValueError, IndexError, AttributeError, RecursionError)


def _raw_ip(frame: bytes) -> Any:
    return dpkt.ip6.IP6(frame) if frame[0] >> 4 == 6 else dpkt.ip.IP(frame)


# By the file's link type: BSD loopback, Ethernet, bare IP, and Linux's interface "any".
_LINKS: dict[int, Callable[[bytes], Any]] = {
    **dict.fromkeys((0, 108), dpkt.loopback.Loopback),
    1: dpkt.ethernet.Ethernet,
    **dict.fromkeys((12, 14, 101, 228, 229), _raw_ip),
    113: dpkt.sll.SLL,
    276: dpkt.sll2.SLL2,
}


def is_capture(head: bytes) -> bool:
    return any(int.from_bytes(head[:4], order) in _MAGIC_NUMBERS for order in ("big", "little"))


def read_capture(file: BinaryIO, warn: Callable[[str], None]) -> Iterator[Arrival]:
    datagrams = _Datagrams()
    streams: dict[tuple[object, ...], _Stream] = defaultdict(_Stream)
    cut_short = 0
    for time, packet in _ip_packets(file, warn):
        segment = datagrams.whole(packet)
        if isinstance(segment, dpkt.tcp.TCP):
            messages = streams[packet.src, packet.dst, segment.sport, segment.dport].add(segment)
        elif isinstance(segment, dpkt.udp.UDP):
            messages = [segment.data]
            if segment.ulen > len(segment):
                cut_short += bool(_START_LINE.match(segment.data))
                continue
        else:
            continue
        for text in map(decode, messages):
            if REQUEST_LINE.match(text.lstrip("\r\n")):
                source, host = (str(ipaddress.ip_address(a)) for a in (packet.src, packet.dst))
                yield Arrival(Message(text), time, source, (host, segment.dport))
    if cut_short:
        warn(f"{cut_short} messages were cut short and are left out; capture with -s 0")
    if datagrams.unfinished:
        warn(
            f"{datagrams.unfinished} datagrams lack fragments and are left out; "
            "capture by host, since a filter by port drops fragments"
        )


def _ip_packets(file: BinaryIO, warn: Callable[[str], None]) -> Iterator[tuple[float, Any]]:
    try:
        reader = dpkt.pcap.UniversalReader(file)
    except _DAMAGE:
        raise OperatorError("the capture's header is damaged; save it again") from None
    link = _LINKS.get(reader.datalink())
    if link is None:
        raise OperatorError(
            f"captures of link type {reader.datalink()} cannot be read; capture with -i any"
        )
    try:
        for time, frame in reader:
            try:
                layer = link(frame)
            except _DAMAGE:
                continue
            while isinstance(layer, dpkt.Packet):
                if isinstance(layer, dpkt.ip.IP | dpkt.ip6.IP6):
                    yield float(time), layer
                    break
                layer = layer.data
    except _DAMAGE:
        warn("the capture ends in the middle of a packet")


class _Datagrams:
    """Joins IP fragments: an INVITE with a PASSporT or a location seldom fits one frame."""

    def __init__(self) -> None:
        self._pieces: dict[tuple[object, ...], dict[int, tuple[bytes, bool]]] = defaultdict(dict)

    @property
    def unfinished(self) -> int:
        return len(self._pieces)

    def whole(self, packet: Any) -> Any:
        """The transport's segment, once all of it has come."""
        if isinstance(packet, dpkt.ip.IP):
            number, offset, more = packet.id, packet.offset, packet.mf
        elif header := packet.extension_hdrs.get(dpkt.ip.IP_PROTO_FRAGMENT):
            number, offset, more = header.id, header.frag_off, header.m_flag
        else:
            return packet.data
        if not offset and not more:
            return packet.data
        key = packet.src, packet.dst, number
        pieces = self._pieces[key]
        pieces[8 * offset] = bytes(packet.data), bool(more)
        data = b""
        while len(data) in pieces and pieces[len(data)][0]:
            piece, more = pieces[len(data)]
            data += piece
            if not more:
                del self._pieces[key]
                try:
                    return _TRANSPORTS[packet.p](data)
                except (KeyError, dpkt.Error):
                    return None
        return None


class _Stream:
    """One direction of a TCP connection, which may have begun before the capture did."""

    def __init__(self) -> None:
        self._next: int | None = None
        self._early: list[Any] = []
        self._data = b""

    def add(self, segment: Any) -> list[bytes]:
        if segment.flags & dpkt.tcp.TH_SYN:
            self._next, self._early, self._data = segment.seq + 1, [], b""
        elif segment.data:
            self._early.append(segment)
        if self._next is None:
            self._next = segment.seq
        self._early.sort(key=self._ahead)
        if len(self._early) > _MOST_EARLY_SEGMENTS:
            self._next, self._data = self._early[0].seq, b""
        while self._early and (ahead := self._ahead(self._early[0])) <= 0:
            new = self._early.pop(0).data[-ahead:]
            self._data += new
            self._next += len(new)
        return list(self._messages())

    def _ahead(self, segment: Any) -> int:
        return int((segment.seq - self._next + 2**31) % 2**32 - 2**31)

    def _messages(self) -> Iterator[bytes]:
        while start := _START_LINE.search(self._data):
            head, blank, _ = self._data[start.start() :].partition(b"\r\n\r\n")
            end = start.start() + len(head + blank) + content_length(head)
            if not blank or end > len(self._data):
                break
            yield self._data[start.start() : end]
            self._data = self._data[end:]
        if len(self._data) > _LARGEST_MESSAGE:
            self._data = b""
