"""Hands the server a CANCEL as if from the caller.

tm words a CANCEL's Reason itself, as SIP, unless it copies it from a CANCEL that it received.
"""

import socket
import ssl
import time
from contextlib import suppress
from functools import cache

from rp_module.hosts.sockets import listening_udp_sockets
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


def _connect(arrived_at: str) -> socket.socket:
    if address := _own_udp_address():
        family = socket.AF_INET6 if ":" in address[0] else socket.AF_INET
        datagrams = socket.socket(family, socket.SOCK_DGRAM)
        datagrams.connect(address)
        return datagrams
    transport, _, place = arrived_at.partition(":")
    host, _, port = place.rpartition(":")
    stream = socket.create_connection((host.strip("[]"), int(port)), _PATIENCE_SECONDS)
    if transport != "tls":
        return stream
    # The other end is this very server.
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    return context.wrap_socket(stream, do_handshake_on_connect=False)


class SelfCancel:
    def __init__(self, cancel: str, arrived_at: str) -> None:
        self._cancel = cancel
        self._arrived_at = arrived_at
        self._connection: socket.socket | None = None
        self._deadline = 0.0

    def progress(self) -> bool:
        """True until the server has answered."""
        if self._connection is None:
            self._deadline = time.monotonic() + _PATIENCE_SECONDS
            self._connection = _connect(self._arrived_at)
            self._connection.settimeout(_USUAL_SECONDS)
        with suppress(TimeoutError):
            if self._cancel:
                # In steps: the handshake may fall to the very process that the timer is in.
                if isinstance(self._connection, ssl.SSLSocket):
                    self._connection.do_handshake()
                self._connection.sendall(encode(self._cancel))
                self._cancel = ""
            self._connection.recv(1)
            self._deadline = 0.0
        if time.monotonic() < self._deadline:
            return True
        self._connection.close()
        return False
