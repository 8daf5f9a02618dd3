"""Follows each frame through its tunnels and transports to the SIP messages in it."""

import ipaddress
import struct
import zlib
from collections.abc import Hashable, Iterator
from typing import Any, ClassVar

import dpkt

from rp_module.explanation.arrival import Arrival
from rp_module.explanation.capture import tunnels
from rp_module.explanation.capture.fragments import IpFragments, SctpFragments
from rp_module.explanation.capture.frames import Frame
from rp_module.explanation.capture.mirrored import (
    EXPORTED_PDU_LINK,
    Path,
    read_exported_pdu,
    read_hep,
)
from rp_module.explanation.capture.streams import START_LINE, Stream
from rp_module.explanation.omissions import Omission, Omissions
from rp_module.sip.message import Message, decode

_DAMAGE = (
    dpkt.Error,
    struct.error,
    zlib.error,
    ValueError,
    IndexError,
    AttributeError,
    RecursionError,
)
_PROTOCOLS_IN_UDP = {4500: dpkt.ip.IP_PROTO_ESP, 9899: dpkt.ip.IP_PROTO_SCTP}
_ICMP = (dpkt.ip.IP_PROTO_ICMP, dpkt.ip.IP_PROTO_ICMP6)


class _Ipv4(dpkt.ip.IP):  # type: ignore[misc]
    """Leaves its payload as bytes."""

    _protosw: ClassVar[dict[int, Any]] = {}


class _Ipv6(dpkt.ip6.IP6):  # type: ignore[misc]
    """Likewise."""

    _protosw: ClassVar[dict[int, Any]] = {}


class Dissector:
    """Give it the frames in order, and then call `finish` for what a gap has held back."""

    def __init__(self, omissions: Omissions) -> None:
        self._omissions = omissions
        self._ip_fragments, self._sctp_fragments = IpFragments(), SctpFragments()
        self._streams: dict[Hashable, tuple[Stream, Path]] = {}

    def read(self, frame: Frame) -> Iterator[Arrival]:
        try:
            if frame.link_type == EXPORTED_PDU_LINK:
                yield from self._message(*read_exported_pdu(frame.data, frame.time))
            elif unwrap := tunnels.BY_LINK_TYPE.get(frame.link_type):
                yield from self._unwrapped(unwrap, frame.time, frame.data)
            else:
                self._omissions.add(Omission.UNKNOWN_LINK, frame.link_type)
        except _DAMAGE:
            self._omissions.add(Omission.DAMAGED)

    def finish(self) -> Iterator[Arrival]:
        for key in list(self._streams):
            yield from self._close(key)
        unfinished = self._ip_fragments.unfinished + self._sctp_fragments.unfinished
        self._omissions.add(Omission.FRAGMENTS, count=unfinished)

    def _unwrapped(
        self, unwrap: tunnels.Unwrap, time: float | None, data: bytes
    ) -> Iterator[Arrival]:
        if not (inner := unwrap(data)):
            self._pass_over(data, "below IP")
            return
        if inner[0] >> 4 == 4:
            packet = _Ipv4(inner)
            number, offset, more = packet.id, packet.offset, packet.mf
        else:
            packet = _Ipv6(inner)
            header = packet.extension_hdrs.get(dpkt.ip.IP_PROTO_FRAGMENT)
            number, offset, more = (
                (header.id, header.frag_off, header.m_flag) if header else (0,) * 3
            )
            if dpkt.ip.IP_PROTO_ESP in packet.extension_hdrs:  # dpkt takes it for an extension
                esp = packet.extension_hdrs[dpkt.ip.IP_PROTO_ESP]
                packet.p, packet.data = dpkt.ip.IP_PROTO_ESP, bytes(esp)
        payload = packet.data
        if offset or more:
            datagram = packet.src, packet.dst, number
            payload = self._ip_fragments.add(datagram, 8 * offset, payload, bool(more))
        if payload is not None:
            yield from self._transport(Path(time, packet.src, packet.dst), packet.p, payload)

    def _transport(self, path: Path, protocol: int, data: bytes) -> Iterator[Arrival]:
        if protocol == dpkt.ip.IP_PROTO_UDP:
            yield from self._udp(path, dpkt.udp.UDP(data))
        elif protocol == dpkt.ip.IP_PROTO_TCP:
            yield from self._tcp(path, dpkt.tcp.TCP(data))
        elif protocol == dpkt.ip.IP_PROTO_SCTP:
            yield from self._sctp(path, dpkt.sctp.SCTP(data))
        elif protocol == dpkt.ip.IP_PROTO_AH:
            yield from self._transport(path, data[0], data[4 * (data[1] + 2) :])
        elif protocol == dpkt.ip.IP_PROTO_ESP:
            if inside := tunnels.unencrypted_esp(data):
                yield from self._transport(path, *inside)
            else:
                self._omissions.add(Omission.ENCRYPTED, "IPsec packet")
        elif unwrap := tunnels.BY_IP_PROTOCOL.get(protocol):
            yield from self._unwrapped(unwrap, path.time, data)
        else:  # an ICMP error quotes a packet that the capture holds already
            self._pass_over(b"" if protocol in _ICMP else data, f"IP protocol {protocol}")

    def _udp(self, path: Path, datagram: Any) -> Iterator[Arrival]:
        data, port = datagram.data, datagram.dport
        is_sip = START_LINE.match(data.lstrip(b"\r\n"))
        if is_sip and datagram.ulen > len(datagram):
            self._omissions.add(Omission.CUT_SHORT)
        elif not is_sip and (unwrap := tunnels.BY_UDP_PORT.get(port)):
            yield from self._unwrapped(unwrap, path.time, data)
        elif not is_sip and (protocol := _PROTOCOLS_IN_UDP.get(port)):
            yield from self._transport(path, protocol, data)
        else:
            yield from self._message(path._replace(port=port), data)

    def _tcp(self, path: Path, segment: Any) -> Iterator[Arrival]:
        key = path.source, path.destination, segment.sport, segment.dport
        if segment.flags & dpkt.tcp.TH_SYN and key in self._streams:
            yield from self._close(key)
        stream = self._streams[key][0] if key in self._streams else Stream(self._omissions)
        self._streams[key] = stream, (path := path._replace(port=segment.dport))
        for message in stream.add(segment):
            yield from self._message(path, message)

    def _close(self, key: Hashable) -> Iterator[Arrival]:
        stream, path = self._streams.pop(key)
        for message in stream.finish():
            yield from self._message(path, message)

    def _sctp(self, path: Path, packet: Any) -> Iterator[Arrival]:
        # Not the addresses: an association may use several.
        association = packet.sport, packet.dport, packet.vtag
        for chunk in packet.chunks:
            if chunk.type != dpkt.sctp.DATA:
                if START_LINE.search(chunk.data):
                    self._pass_over(chunk.data, f"SCTP chunk type {chunk.type}")
            elif chunk.len > 4 + len(chunk.data):
                self._omissions.add(Omission.CUT_SHORT)
            else:
                tsn, piece = int.from_bytes(chunk.data[:4]), chunk.data[12:]
                if message := self._sctp_fragments.add(association, tsn, chunk.flags, piece):
                    yield from self._message(path._replace(port=packet.dport), message)

    def _message(self, path: Path, data: bytes) -> Iterator[Arrival]:
        try:
            path, data = read_hep(data, path.time) or (path, data)
            source, host = _address(path.source), _address(path.destination)
        except _DAMAGE:
            self._omissions.add(Omission.DAMAGED)
            return
        if START_LINE.match(data.lstrip(b"\r\n")):
            destination = (host, path.port) if host else None
            yield Arrival(Message(decode(data)), path.time, source, destination)
        else:
            self._pass_over(data, f"port {path.port}")

    def _pass_over(self, data: bytes, where: str) -> None:
        if b"SIP/2.0" in data:
            self._omissions.add(Omission.UNKNOWN_WRAPPING, where)
        else:
            self._omissions.add(Omission.NOT_SIP)


def _address(packed: bytes) -> str:
    return str(ipaddress.ip_address(packed)) if packed else ""
