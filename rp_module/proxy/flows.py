"""Whether the connection that a party's messages came over is still open, by sock_diag(7).

Neither host tells that without a further module.
"""

import ipaddress
import socket
import struct

from msgspec.structs import replace

from rp_module.calls.dialog import Dialog, Party, Path
from rp_module.calls.requests import new_connection
from rp_module.overload.connections import NETLINK_SOCK_DIAG, SOCK_DIAG_BY_FAMILY

_ONE_SOCKET, _ESTABLISHED, _ANY_COOKIE = 1, 1, b"\xff" * 8
_REQUEST = struct.Struct("=IHHIIBB6x2s2s16s16s4x8s")
_TYPE_AND_STATE = struct.Struct("=4xH11xB")
_ERROR = struct.Struct("=16xi")


def without_closed_connections(dialog: Dialog) -> Dialog:
    """A party whose connection has closed gets a new one, as it does for the other's requests."""
    for is_caller in (True, False):
        if new_connection(dialog, is_caller) and _has_closed(party := dialog.party(is_caller)):
            dialog = dialog.with_party(is_caller, replace(party, path=Path.RECONNECT))
    return dialog


def _has_closed(party: Party) -> bool:
    """False in doubt. One that this server has opened is not at our socket, and seems closed."""
    try:
        return not _is_established(party.socket, party.source)
    except (OSError, ValueError):
        return False


def _is_established(local: str, remote: str) -> bool:
    """Both are transport:address:port."""
    (ours, our_port), (theirs, their_port) = _endpoint(local), _endpoint(remote)
    family = socket.AF_INET if len(ours) == 4 else socket.AF_INET6
    header = _REQUEST.size, SOCK_DIAG_BY_FAMILY, _ONE_SOCKET, 0, 0, family, socket.IPPROTO_TCP
    with socket.socket(socket.AF_NETLINK, socket.SOCK_DGRAM, NETLINK_SOCK_DIAG) as kernel:
        kernel.send(_REQUEST.pack(*header, our_port, their_port, ours, theirs, _ANY_COOKIE))
        answer = kernel.recv(1 << 12, socket.MSG_DONTWAIT)
    message_type, state = _TYPE_AND_STATE.unpack_from(answer)
    if message_type != SOCK_DIAG_BY_FAMILY:  # without the connection, it would name our listener
        raise OSError(-_ERROR.unpack_from(answer)[0], "sock_diag")
    return bool(state == _ESTABLISHED)


def _endpoint(text: str) -> tuple[bytes, bytes]:
    host, _, port = text.partition(":")[2].rpartition(":")
    if (address := ipaddress.ip_address(host.strip("[]"))).is_unspecified:
        raise ValueError("a socket for all addresses does not tell which one the connection has")
    return address.packed, int(port).to_bytes(2)
