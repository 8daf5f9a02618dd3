"""Link layers and tunnels. Each function takes its header off, down to the IP packet inside.

None means that no IP packet is inside. A header that is too short raises IndexError.
"""

from collections.abc import Callable

Unwrap = Callable[[bytes], bytes | None]


def _short(data: bytes, at: int) -> int:
    return data[at] << 8 | data[at + 1]


def _ip(data: bytes) -> bytes | None:
    return data if data and data[0] >> 4 in (4, 6) else None


def _typed(ethertype: int, data: bytes) -> bytes | None:
    unwrap = _ETHERTYPES.get(ethertype)
    return unwrap(data) if unwrap else None


def _ends_in_type(length: int) -> Unwrap:
    return lambda data: _typed(_short(data, length - 2), data[length:])


_ethernet = _ends_in_type(14)


def _ppp(data: bytes) -> bytes | None:
    data = data.removeprefix(b"\xff\x03").removeprefix(b"\0")
    return _ip(data[1:]) if data[0] in (0x21, 0x57) else None


def _mpls(data: bytes) -> bytes | None:
    while not data[2] & 1:
        data = data[4:]
    data = data[4:]
    # A pseudowire's control word starts with four zero bits (RFC 4385).
    return _ip(data) or _ethernet(data if data[0] >> 4 else data[4:])


def _gre(data: bytes) -> bytes | None:
    flags, ethertype = _short(data, 0), _short(data, 2)
    payload = data[4 + 4 * (flags & 0xB080).bit_count() :]  # checksum, key, sequence, ack
    if ethertype == 0x88BE:  # ERSPAN type I has neither a sequence number nor a header
        return _ethernet(payload[8:] if flags & 0x1000 else payload)
    return _typed(ethertype, payload)


def _erspan3(data: bytes) -> bytes | None:
    payload = data[20 if data[11] & 1 else 12 :]
    return _ip(payload) if data[10] >> 2 & 0x1F == 2 else _ethernet(payload)


def _by_next_protocol(number: int, data: bytes) -> bytes | None:
    return _typed({1: 0x0800, 2: 0x86DD, 3: 0x6558, 4: 0x894F, 5: 0x8847}.get(number, 0), data)


def _vxlan(data: bytes) -> bytes | None:
    return _by_next_protocol(data[3], data[8:]) if data[0] & 4 else _ethernet(data[8:])


def _gtp_u(data: bytes) -> bytes | None:
    if data[1] != 0xFF:  # not a user's packet
        return None
    end = 12 if data[0] & 7 else 8
    while data[0] & 4 and data[end - 1] and data[end]:  # extension headers, as 5G always has
        end += 4 * data[end]
    return _ip(data[end:])


def _tzsp(data: bytes) -> bytes | None:
    at = 4
    while data[at] != 1:  # tagged fields; 0 pads and 1 ends them
        at += 2 + data[at + 1] if data[at] else 1
    return _ethernet(data[at + 1 :]) if _short(data, 2) == 1 else None


_ETHERTYPES: dict[int, Unwrap] = {
    **dict.fromkeys((0x0800, 0x86DD), _ip),
    **dict.fromkeys((0x8100, 0x88A8, 0x9100), _ends_in_type(4)),  # VLAN tags
    **dict.fromkeys((0x8847, 0x8848), _mpls),
    0x22EB: _erspan3,
    0x6558: _ethernet,
    0x880B: _ppp,
    0x8864: lambda data: _ppp(data[6:]),  # PPPoE
    0x8926: _ends_in_type(6),  # VN-Tag
    0x894F: lambda data: _by_next_protocol(data[3], data[4 * (data[1] & 0x3F) :]),  # NSH
}
BY_LINK_TYPE: dict[int, Unwrap] = {
    **dict.fromkeys((0, 108), lambda data: _ip(data[4:])),  # BSD loopback
    1: _ethernet,
    **dict.fromkeys((9, 50), _ppp),
    **dict.fromkeys((12, 14, 101, 228, 229), _ip),
    104: _ends_in_type(4),  # Cisco HDLC
    113: _ends_in_type(16),  # Linux's interface "any"
    276: lambda data: _typed(_short(data, 0), data[20:]),  # and its second version
}
BY_IP_PROTOCOL: dict[int, Unwrap] = {
    **dict.fromkeys((4, 41), _ip),
    47: _gre,
    97: lambda data: _ethernet(data[2:]),  # EtherIP
    137: _mpls,
}
BY_UDP_PORT: dict[int, Unwrap] = {
    2152: _gtp_u,
    4754: _gre,
    **dict.fromkeys((4789, 4790, 8472), _vxlan),
    6081: lambda data: _typed(_short(data, 2), data[8 + 4 * (data[0] & 0x3F) :]),  # Geneve
    6635: _mpls,
    37008: _tzsp,
}


def unencrypted_esp(data: bytes) -> tuple[int, bytes] | None:
    """The protocol and payload, if the padding shows the null cipher that IMS often uses."""
    for check_length in (12, 16, 24, 32):  # RFC 5879 section 8
        body = data[8:-check_length]
        if len(body) > 2 and body[-1] in (4, 6, 17, 41, 132):
            padding = bytes(range(1, body[-2] + 1))
            if body[:-2].endswith(padding):
                return body[-1], body[: -2 - len(padding)]
    return None
