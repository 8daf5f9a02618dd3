"""The sockets of the strict phones. Each reads only once `select` says that it may."""

import socket
import ssl
from contextlib import suppress
from ipaddress import ip_address

from wsproto import ConnectionType, WSConnection, events

from tests.live.messages import frame


class Datagrams:
    transport = "udp"

    def __init__(self, host):
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        self.socket = socket.socket(family, socket.SOCK_DGRAM)
        self.socket.bind((host, 0))

    def send(self, data, destination):
        assert ip_address(destination[0]).is_loopback, destination
        self.socket.sendto(data, destination)

    def read(self):
        """The messages that have come, each with its source."""
        data, source = self.socket.recvfrom(65535)
        is_keep_alive = not data.strip(b"\0\r\n")
        return [] if is_keep_alive else [(data, source[:2])]


class Stream:
    """A client's one connection. It listens on no port, as behind a NAT."""

    def __init__(self, host, server, tls=False):
        self.transport = "tls" if tls else "tcp"
        self.server = server
        self.socket = socket.create_connection(server, 10, (host, 0))
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if tls:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
            context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
            self.socket = context.wrap_socket(self.socket)
        self.socket.setblocking(False)
        self._unread = b""

    def send(self, data, _destination):
        self.socket.sendall(data)

    def read(self):
        self._unread += self._receive()
        messages = []
        while True:
            data, self._unread = frame(self._unread)
            if not data:
                return messages
            messages.append((data, self.server))

    def _receive(self):
        with suppress(ssl.SSLWantReadError):
            data = self.socket.recv(65535)
            assert data, "the server has closed the connection"
            return data
        return b""


class WebSocket(Stream):
    """RFC 7118: one SIP message in each WebSocket message."""

    def __init__(self, host, server, tls=False):
        super().__init__(host, server, tls)
        self.transport = "wss" if tls else "ws"
        self._connection = WSConnection(ConnectionType.CLIENT)
        self._send(events.Request("{}:{}".format(*server), "/", subprotocols=["sip"]))
        self.socket.settimeout(10)
        while not (answers := self._events()):
            pass
        assert isinstance(answers[0], events.AcceptConnection), answers
        self.socket.setblocking(False)

    def send(self, data, _destination):
        self._send(events.BytesMessage(data))

    def read(self):
        messages = []
        for event in self._events():
            if isinstance(event, events.Ping):
                self._send(event.response())
                continue
            assert isinstance(event, events.Message), event
            self._unread += event.data.encode() if isinstance(event.data, str) else event.data
            if event.message_finished:
                messages.append((self._unread, self.server))
                self._unread = b""
        return messages

    def _send(self, event):
        self.socket.sendall(self._connection.send(event))

    def _events(self):
        self._connection.receive_data(self._receive())
        return list(self._connection.events())
