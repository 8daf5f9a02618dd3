"""A test phone's socket."""

import socket
import time

from tests.live.messages import Message, decode, encode, frame

_PATIENCE = 10


class Line:
    def __init__(self, transport, connection):
        self.transport = transport
        self.socket = connection
        self.last_bytes = b""
        self._sender = None
        self._stream = b""

    @classmethod
    def to(cls, transport, address, source=None, tls=None):
        kind = socket.SOCK_DGRAM if transport == "udp" else socket.SOCK_STREAM
        connection = socket.socket(_family(address[0]), kind)
        try:
            connection.settimeout(_PATIENCE)
            if source:
                connection.bind((source, 0))
            connection.connect(address)
            if tls:
                connection = tls.wrap_socket(connection, server_hostname=address[0])
        except OSError:
            connection.close()
            raise
        return cls(transport, connection)

    @classmethod
    def listening(cls, host, port=0):
        """UDP. It answers whoever sent to it last."""
        listener = socket.socket(_family(host), socket.SOCK_DGRAM)
        listener.bind((host, port))
        return cls("udp", listener)

    @property
    def address(self):
        host, port = self.socket.getsockname()[:2]
        return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"

    def send(self, text):
        self.socket.settimeout(_PATIENCE)
        if self._sender:
            self.socket.sendto(encode(text), self._sender)
        else:
            self.socket.sendall(encode(text))

    def receive(self, seconds):
        """None if nothing comes in time."""
        read = self._read_datagram if self.transport == "udp" else self._read_stream
        try:
            self.last_bytes = read(time.monotonic() + seconds)
        except TimeoutError:
            return None
        return Message(decode(self.last_bytes))

    def close(self):
        self.socket.close()

    def _read_datagram(self, deadline):
        self._wait_until(deadline)
        data, self._sender = self.socket.recvfrom(65535)
        return data

    def _read_stream(self, deadline):
        while True:
            data, self._stream = frame(self._stream)
            if data:
                return data
            self._wait_until(deadline)
            if not (more := self.socket.recv(65535)):
                raise ConnectionResetError(0, "the connection was closed")
            self._stream += more

    def _wait_until(self, deadline):
        self.socket.settimeout(max(0.001, deadline - time.monotonic()))


def _family(host):
    return socket.AF_INET6 if ":" in host else socket.AF_INET
