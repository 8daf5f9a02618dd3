"""One socket that speaks SIP."""

import re
import socket
import ssl
import time
from typing import Self

from rp_module.sip.message import Message, content_length, decode, encode

_HEAD = re.compile(rb"[\r\n]*(.+?\r\n\r\n)", re.DOTALL)
_PATIENCE_SECONDS = 10


class Line:
    """Sends and receives whole SIP messages over UDP, TCP or TLS."""

    def __init__(self, transport: str, connection: socket.socket) -> None:
        self.transport = transport
        self.socket = connection
        self._peer: object = None
        self._buffer = b""

    @classmethod
    def to(
        cls,
        transport: str,
        address: tuple[str, int],
        source: str | None = None,
        tls: ssl.SSLContext | None = None,
    ) -> Self:
        kind = socket.SOCK_DGRAM if transport == "udp" else socket.SOCK_STREAM
        family, *_, target = socket.getaddrinfo(*address, type=kind)[0]
        connection = socket.socket(family, kind)
        try:
            connection.settimeout(_PATIENCE_SECONDS)
            if source:
                connection.bind((source, 0))
            connection.connect(target)
            if tls:
                connection = tls.wrap_socket(connection, server_hostname=address[0])
        except OSError:
            connection.close()
            raise
        return cls(transport, connection)

    @property
    def address(self) -> str:
        host, port = self.socket.getsockname()[:2]
        return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"

    def send(self, text: str) -> None:
        self.socket.settimeout(_PATIENCE_SECONDS)
        if isinstance(self._peer, tuple):
            self.socket.sendto(encode(text), self._peer)
        else:
            self.socket.sendall(encode(text))

    def receive(self, seconds: float) -> Message | None:
        """None if nothing comes in time."""
        deadline = time.monotonic() + seconds
        while not (data := self._take_message()):
            self.socket.settimeout(max(0.001, deadline - time.monotonic()))
            try:
                if self.transport == "udp":
                    data, self._peer = self.socket.recvfrom(65535)
                    break
                received = self.socket.recv(65535)
            except TimeoutError:
                return None
            if not received:
                raise ConnectionResetError(0, "the connection was closed")
            self._buffer += received
        return Message(decode(data))

    def close(self) -> None:
        self.socket.close()

    def _take_message(self) -> bytes:
        head = _HEAD.match(self._buffer)
        if not head:
            return b""
        end = head.end() + content_length(head[1])
        if len(self._buffer) < end:
            return b""
        data, self._buffer = self._buffer[head.start(1) : end], self._buffer[end:]
        return data
