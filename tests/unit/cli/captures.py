"""Capture files, made of chosen packets."""

import socket
import subprocess

import dpkt

PROXY = "192.0.2.1"


def invite(call_id, *headers, uri="sip:bob@example.com", to_tag="", body=""):
    lines = [
        f"INVITE {uri} SIP/2.0",
        f"Via: SIP/2.0/UDP 192.0.2.7;branch=z9hG4bK{call_id}",
        "From: <sip:alice@example.com>;tag=1",
        f"To: <{uri}>{to_tag}",
        f"Call-ID: {call_id}",
        "CSeq: 1 INVITE",
        *headers,
        f"Content-Length: {len(body)}",
    ]
    return ("\r\n".join(lines) + f"\r\n\r\n{body}").encode("latin-1")


def udp(data):
    return dpkt.udp.UDP(sport=5070, dport=5060, ulen=8 + len(data), data=data)


def tcp(data, seq, flags=dpkt.tcp.TH_ACK):
    return dpkt.tcp.TCP(sport=5070, dport=5060, seq=seq % 2**32, flags=flags, data=data)


def packet(segment, source, destination=PROXY, protocol=None, **fields):
    protocol = protocol or (6 if isinstance(segment, dpkt.tcp.TCP) else 17)
    if ":" not in source:
        addresses = {"src": socket.inet_aton(source), "dst": socket.inet_aton(destination)}
        return dpkt.ip.IP(p=protocol, data=segment, **addresses, **fields)
    source, destination = (socket.inet_pton(socket.AF_INET6, a) for a in (source, "2001:db8::1"))
    return dpkt.ip6.IP6(src=source, dst=destination, nxt=protocol, plen=len(segment), data=segment)


def fragments(segment, source, size=128):
    data, pieces = bytes(segment), []
    for start in range(0, len(data), size):
        piece, more = data[start : start + size], int(start + size < len(data))
        if ":" in source:
            header = dpkt.ip6.IP6FragmentHeader(nxt=17, id=7, frag_off=start // 8, m_flag=more)
            pieces.append(packet(bytes(header) + piece, source, protocol=44))
        else:
            pieces.append(packet(piece, source, id=7, offset=start // 8, mf=more))
    return pieces


def _ethertype(ip):
    return b"\x86\xdd" if isinstance(ip, dpkt.ip6.IP6) else b"\x08\x00"


LINKS = {
    "ethernet": (1, lambda ip: bytes(12) + _ethertype(ip)),
    "vlan": (1, lambda ip: bytes(12) + b"\x81\x00\x00\x07" + _ethertype(ip)),
    "any": (113, lambda ip: bytes(14) + _ethertype(ip)),
    "any2": (276, lambda ip: _ethertype(ip) + bytes(18)),
    "raw": (101, lambda ip: b""),
    "wireless": (105, lambda ip: b""),
}


def write_capture(path, packets, link="ethernet"):
    """`packets` holds IP packets, or pairs of a time and one. The suffix chooses the format."""
    link_type, header = LINKS[link]
    with path.open("wb") as file:
        writer = (dpkt.pcapng if path.suffix == ".pcapng" else dpkt.pcap).Writer
        writer = writer(file, snaplen=65535, linktype=link_type)
        for entry in packets:
            time, ip = entry if isinstance(entry, tuple) else (1_700_000_000, entry)
            writer.writepkt(header(ip) + bytes(ip), time)
    return path


def tshark(capture, *arguments):
    null_cipher = ["-o", "esp.enable_null_encryption_decode_heuristic:TRUE"]
    command = ["tshark", "-n", "-r", capture, *null_cipher, *arguments]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout
