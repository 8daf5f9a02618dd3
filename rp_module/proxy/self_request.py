"""Hands the server a request as if from one end of a call, so that the script sees it."""

import secrets
import socket
import ssl
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress

from rp_module.calls.requests import LocalRequest
from rp_module.sip.message import encode

OWN_BRANCH = "z9hG4bKrp-"
_USUAL_SECONDS = 0.003  # it is waited for this long; after that the timer's other work goes on
_GLANCE_SECONDS = 0.0005
_PATIENCE_SECONDS = 0.4  # a preemptor waits this long at most for its victim to be told
# The server logs an error if a response finds its connection closed.
_lingering: deque[socket.socket] = deque()
_MOST_LINGERING = 32


def connect(listener: str) -> socket.socket:
    """To one of the server's own sockets, given as transport:address:port."""
    transport, _, place = listener.partition(":")
    host, _, port = place.rpartition(":")
    address = host.strip("[]"), int(port)
    if transport == "udp":
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        datagrams = socket.socket(family, socket.SOCK_DGRAM)
        datagrams.connect(address)
        return datagrams
    stream = socket.create_connection(address, _PATIENCE_SECONDS)
    if transport not in ("tls", "wss"):
        return stream
    # The other end is this very server.
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    return context.wrap_socket(stream, do_handshake_on_connect=False)


def with_via(request: LocalRequest, listener: str) -> str:
    """The whole request, for that socket."""
    transport, _, address = listener.partition(":")
    transport = {"ws": "tcp", "wss": "tls"}.get(transport, transport)
    via = f"SIP/2.0/{transport.upper()} {address.rpartition(':')[0]}:9"
    return (
        f"{request.method} {request.uri} SIP/2.0\r\n"
        f"Via: {via};rport;branch={OWN_BRANCH}{secrets.token_hex(8)}\r\n"
        f"{request.headers}Max-Forwards: 70\r\nContent-Length: 0\r\n\r\n"
    )


class SelfRequest:
    """One such request, which is sent and answered over several calls of `progress`."""

    def __init__(
        self, request: str, listener: str, is_relayed: Callable[[bool], bool] = lambda _: False
    ) -> None:
        """`is_relayed` is told whether a final response has come."""
        self.is_accepted = False  # it has been relayed, or answered with a 2xx
        self._unsent = request
        self._listener = listener
        self._is_relayed = is_relayed
        self._connection: socket.socket | None = None
        self._deadline = 0.0

    def start(self) -> None:
        """Send it now, if that takes no wait."""
        if self._listener.startswith("udp:"):
            with suppress(OSError):
                self._send(self._open())

    def progress(self) -> bool:
        """True until the server has relayed or answered it."""
        try:
            if self._is_pending():
                return True
        except OSError:
            pass  # such as a TLS listener's demand for a certificate
        if self._connection:
            _lingering.append(self._connection)
            if len(_lingering) > _MOST_LINGERING:
                _lingering.popleft().close()
        return False

    def _is_pending(self) -> bool:
        connection = self._connection or self._open()
        pause = time.monotonic() + _USUAL_SECONDS
        while not self._is_relayed(False):
            with suppress(TimeoutError):
                self._send(connection)
                response = connection.recv(65535)
                if not response.startswith(b"SIP/2.0 1"):
                    self.is_accepted = response.startswith(b"SIP/2.0 2") or self._is_relayed(True)
                    return False
            if time.monotonic() >= pause:
                return time.monotonic() < self._deadline
        self.is_accepted = True
        return False

    def _open(self) -> socket.socket:
        self._deadline = time.monotonic() + _PATIENCE_SECONDS
        self._connection = connect(self._listener)
        self._connection.settimeout(_GLANCE_SECONDS)
        return self._connection

    def _send(self, connection: socket.socket) -> None:
        if self._unsent:
            # In steps: the handshake may fall to the very process that the timer is in.
            if isinstance(connection, ssl.SSLSocket):
                connection.do_handshake()
            connection.sendall(encode(self._unsent))
            self._unsent = ""
