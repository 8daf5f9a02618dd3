"""Puts a TCP connection in order and divides it into SIP, WebSocket or HEP messages."""

import re
from collections.abc import Iterator
from typing import Any

import dpkt
from wsproto.extensions import PerMessageDeflate
from wsproto.frame_protocol import FrameProtocol, ParseFailed

from rp_module.explanation.capture.mirrored import HEP3
from rp_module.explanation.omissions import Omission, Omissions
from rp_module.sip.message import content_length

START_LINE = re.compile(
    rb"(?:[A-Za-z]{3,16} \S{1,4096} SIP/2\.0[ \t]*|SIP/2\.0 \d{3}[^\r\n]*)\r?\n"
)
_BLANK_LINE = re.compile(rb"\n\r?\n")
_TLS_RECORD = re.compile(rb"[\x14-\x17]\x03[\x00-\x04]")
_UPGRADE = re.compile(rb"(?:GET \S+ HTTP/1\.1|HTTP/1\.1 101)(?s:.*?)\r\n\r\n")
# A text or binary frame, compressed or not, or a ping or pong.
_WEBSOCKET_FRAME = re.compile(rb"[\x01\x02\x41\x42\x81\x82\xc1\xc2\x89\x8a](?s:.)")
_LARGEST_MESSAGE = 1 << 18
_MOST_EARLY_SEGMENTS = 64  # with more behind a gap, the capture has missed a segment


class Stream:
    """One direction of a connection, which may have begun before the capture did."""

    def __init__(self, omissions: Omissions) -> None:
        self._omissions = omissions
        self._next: int | None = None
        self._early: list[Any] = []
        self._data = b""
        self._websocket: _WebSocket | None = None
        self._has_data = self._has_sip = self._is_tls = False
        self._gaps = 0

    def add(self, segment: Any) -> Iterator[bytes]:
        if segment.flags & dpkt.tcp.TH_SYN:
            segment.seq += 1
        if self._next is None:
            self._next = segment.seq
        if segment.data and not self._is_tls:
            self._has_data = True
            self._early.append(segment)
            self._early.sort(key=self._ahead)
            yield from self._advance(_MOST_EARLY_SEGMENTS)

    def finish(self) -> Iterator[bytes]:
        yield from self._advance(0)
        if self._is_tls:
            self._omissions.add(Omission.ENCRYPTED, "TLS stream")
        elif self._has_sip or START_LINE.search(self._data):
            unfinished = self._websocket.unfinished if self._websocket else self._data.strip()
            self._omissions.add(Omission.GAP, count=self._gaps + bool(unfinished))
        elif self._has_data:
            self._omissions.add(Omission.OTHER_CONNECTION)

    def _ahead(self, segment: Any) -> int:
        return int((segment.seq - self._next + 2**31) % 2**32 - 2**31)

    def _advance(self, most_early: int) -> Iterator[bytes]:
        while self._early:
            if self._ahead(self._early[0]) > 0:
                if len(self._early) <= most_early:
                    return
                self._next = self._early[0].seq
                self._lose_the_thread()
            segment = self._early.pop(0)
            if new := segment.data[-self._ahead(segment) :]:
                self._next = segment.seq + len(segment.data)
                for message in self._messages(new):
                    self._has_sip |= message.startswith(HEP3) or bool(START_LINE.search(message))
                    if self._has_sip:
                        yield message

    def _lose_the_thread(self) -> None:
        self._has_sip |= bool(START_LINE.search(self._data))
        self._gaps += 1
        self._data, self._websocket = b"", None

    def _messages(self, new: bytes) -> Iterator[bytes]:
        if self._websocket and not self._has_sip and START_LINE.match(new):
            self._websocket = None  # it was the end of a binary body that looked like a frame
        if not self._websocket:
            self._data += new
            if upgrade := _UPGRADE.match(self._data):
                self._data = self._data[upgrade.end() :]
            self._is_tls = not self._has_sip and bool(_TLS_RECORD.match(self._data))
            if _WEBSOCKET_FRAME.match(self._data) and not START_LINE.match(self._data):
                self._websocket = _WebSocket(masked=self._data[1] >= 0x80)
                new, self._data = self._data, b""
        if not self._websocket:
            yield from self._delimited()
            return
        try:
            yield from self._websocket.add(new)
        except ParseFailed:
            self._lose_the_thread()

    def _delimited(self) -> Iterator[bytes]:
        while span := self._next_span():
            start, end = span
            self._gaps += bool(self._data[:start].strip())
            yield self._data[start:end]
            self._data = self._data[end:]
        if len(self._data) > _LARGEST_MESSAGE:
            self._lose_the_thread()

    def _next_span(self) -> tuple[int, int] | None:
        data = self._data
        if data.startswith(HEP3):
            start, end = 0, max(6, int.from_bytes(data[4:6]))
        elif b"SIP/2.0" in data and (line := START_LINE.search(data)):
            if not (blank := _BLANK_LINE.search(data, start := line.start())):
                return None
            end = blank.end() + content_length(data[start : blank.end()])
        else:
            return None
        return (start, end) if end <= len(data) else None


class _WebSocket:
    """Each WebSocket message is one SIP message (RFC 7118 section 5)."""

    def __init__(self, masked: bool) -> None:
        deflate = PerMessageDeflate()
        deflate.finalize("permessage-deflate")
        self._frames = FrameProtocol(client=not masked, extensions=[deflate])
        self._message = b""
        self.unfinished = False

    def add(self, data: bytes) -> Iterator[bytes]:
        self._frames.receive_bytes(data)
        self.unfinished = True
        for frame in self._frames.received_frames():
            self.unfinished = not frame.message_finished
            payload = frame.payload
            if not frame.opcode.iscontrol() and not isinstance(payload, tuple):
                self._message += payload.encode() if isinstance(payload, str) else bytes(payload)
                if len(self._message) > _LARGEST_MESSAGE:
                    raise ParseFailed("too long for SIP")
                if frame.message_finished:
                    yield self._message
                    self._message = b""
