"""Hands the server a request as if from one end of a call, where tm cannot word it itself."""

import socket
import ssl
import time
from contextlib import suppress
from functools import cache

from rp_module.overload.sockets import listening_udp_sockets
from rp_module.sip.message import encode

_USUAL_SECONDS = 0.003  # it is waited for this long; after that the timer's other work goes on
_PATIENCE_SECONDS = 0.15


@cache
def _own_udp_address() -> tuple[str, int] | None:
    addresses = []
    for listener in listening_udp_sockets():
        with listener:
            addresses.append(listener.getsockname()[:2])
    return addresses[0] if addresses else None


def _connect(listener: str, any_listener: bool) -> socket.socket:
    transport, _, place = listener.partition(":")
    host, _, port = place.rpartition(":")
    address = host.strip("[]"), int(port)
    if any_listener and (cheapest := _own_udp_address()):
        transport, address = "udp", cheapest
    if transport == "udp":
        family = socket.AF_INET6 if ":" in address[0] else socket.AF_INET
        datagrams = socket.socket(family, socket.SOCK_DGRAM)
        datagrams.connect(address)
        return datagrams
    stream = socket.create_connection(address, _PATIENCE_SECONDS)
    if transport != "tls":
        return stream
    # The other end is this very server.
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    return context.wrap_socket(stream, do_handshake_on_connect=False)


class SelfRequest:
    """One such request, which is sent and answered over several calls of `progress`."""

    def __init__(self, request: str, listener: str, any_listener: bool = True) -> None:
        self._unsent = request
        self._where = listener, any_listener
        self._connection: socket.socket | None = None
        self._deadline = 0.0

    def progress(self) -> bool:
        """True until the server has answered."""
        if self._connection is None:
            self._deadline = time.monotonic() + _PATIENCE_SECONDS
            self._connection = _connect(*self._where)
            self._connection.settimeout(_USUAL_SECONDS)
        with suppress(TimeoutError):
            if self._unsent:
                # In steps: the handshake may fall to the very process that the timer is in.
                if isinstance(self._connection, ssl.SSLSocket):
                    self._connection.do_handshake()
                self._connection.sendall(encode(self._unsent))
                self._unsent = ""
            self._connection.recv(1)
            self._deadline = 0.0
        if time.monotonic() < self._deadline:
            return True
        self._connection.close()
        return False
