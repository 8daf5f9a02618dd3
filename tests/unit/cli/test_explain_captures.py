"""Each wrapping is built here and read by tshark too, so that both sides cannot share a mistake."""

import bz2
import gzip
import lzma
import random
import struct
import subprocess
import zlib
from socket import inet_aton

import dpkt
import pytest
from wsproto.extensions import PerMessageDeflate
from wsproto.frame_protocol import FrameProtocol

from tests.unit.cli.captures import (
    PROXY,
    fragments,
    invite,
    packet,
    tcp,
    tshark,
    udp,
    write_capture,
)
from tests.unit.cli.explaining import CORE, FLASH, STRANGER, lines, outcomes

V6 = "2001:db8::7"


def request(name):
    return invite(name, FLASH)


def ip(name):
    return bytes(packet(udp(request(name)), CORE))


def ethernet(name):
    return b"\2" * 12 + b"\x08\x00" + ip(name)


def over_ip(protocol, data, source=STRANGER):
    return packet(data, source, protocol=protocol)


def over_udp(port, data):
    return packet(dpkt.udp.UDP(sport=40000, dport=port, ulen=8 + len(data), data=data), STRANGER)


def h(text):
    return bytes.fromhex(text)


def gtp(flags, options, inner):
    return struct.pack("!BBHI", flags, 255, len(options + inner), 9) + options + inner


def hep3(payload, kind=15):
    chunks = {1: b"\2", 2: b"\x11", 3: inet_aton(CORE), 4: inet_aton(PROXY), 7: b"\x13\xce"}
    chunks |= {8: b"\x13\xc4", 9: (1_600_000_000).to_bytes(4), 11: b"\1", kind: payload}
    data = b"".join(struct.pack("!HHH", 0, k, 6 + len(v)) + v for k, v in chunks.items())
    return b"HEP3" + (6 + len(data)).to_bytes(2) + data


def null_esp(segment):
    padding = bytes(range(1, 1 + -(len(segment) + 2) % 4))
    return h("00000100 00000001") + segment + padding + bytes([len(padding), 17]) + b"\xaa" * 12


def sctp(*chunks):
    data = struct.pack("!HHII", 5070, 5060, 1, 0)
    for flags, tsn, piece in chunks:
        data += struct.pack("!BBHIHHI", 0, flags, 16 + len(piece), tsn, 0, 0, 0) + piece
        data += bytes(-len(piece) % 4)
    return over_ip(132, data, CORE)


def stream(data, size=70, source=CORE):
    return [packet(tcp(data[at : at + size], at), source) for at in range(0, len(data), size)]


WRAPPINGS = {
    "ipip": lambda n: over_ip(4, ip(n)),
    "6in4": lambda n: over_ip(41, bytes(packet(udp(request(n)), V6))),
    "gre": lambda n: over_ip(47, h("0000 0800") + ip(n)),
    "gre-over-ipv6": lambda n: over_ip(47, h("0000 0800") + ip(n), "2001:db8::66"),
    "nvgre": lambda n: over_ip(47, h("2000 6558 00000100") + ethernet(n)),
    "erspan1": lambda n: over_ip(47, h("0000 88be") + ethernet(n)),
    "erspan2": lambda n: over_ip(47, h("1000 88be 00000001 1001000100000000") + ethernet(n)),
    "erspan3": lambda n: over_ip(47, h("1000 22eb 00000001 2001") + bytes(10) + ethernet(n)),
    "erspan3-platform": lambda n: over_ip(
        47, h("1000 22eb 00000001 2001") + bytes(9) + b"\1" + bytes(8) + ethernet(n)
    ),
    "qinq": lambda n: over_ip(47, h("0000 6558") + bytes(12) + h("88a80001 81000002 0800") + ip(n)),
    "pppoe": lambda n: over_ip(
        47,
        h("0000 6558")
        + bytes(12)
        + h("8864 11000001")
        + (2 + len(ip(n))).to_bytes(2)
        + b"\0!"
        + ip(n),
    ),
    "mpls": lambda n: over_udp(6635, h("00010040 00011140") + ip(n)),
    "vxlan": lambda n: over_udp(4789, h("08000000 00000100") + ethernet(n)),
    "vxlan-gpe": lambda n: over_udp(4790, h("0c000001 00000100") + ip(n)),
    "geneve": lambda n: over_udp(6081, h("02000800 00000100 01080101 00000000") + ip(n)),
    "tzsp": lambda n: over_udp(37008, h("01000001 00 0a0101 01") + ethernet(n)),
    "gtp": lambda n: over_udp(2152, gtp(0x30, b"", ip(n))),
    "gtp-5g": lambda n: over_udp(2152, gtp(0x34, h("00000085 01100500"), ip(n))),
    "gtp-in-vxlan": lambda n: over_udp(
        4790, h("0c000001 00000100") + bytes(over_udp(2152, gtp(0x32, h("00010000"), ip(n))))
    ),
    "esp": lambda n: over_ip(50, null_esp(bytes(udp(request(n)))), CORE),
    "esp-over-ipv6": lambda n: over_ip(50, null_esp(bytes(udp(request(n)))), V6),
    "ah": lambda n: over_ip(51, h("1104 0000") + bytes(20) + bytes(udp(request(n))), CORE),
    "sctp": lambda n: sctp((3, 1, request(n))),
}


def test_every_tunnel_is_read_beside_plain_traffic(explain, tmp_path):
    packets = [packet(udp(request("plain")), CORE), *(w(name) for name, w in WRAPPINGS.items())]
    capture = write_capture(tmp_path / "a.pcap", packets)
    assert tshark(capture, "-Tfields", "-esip.Call-ID").split() == ["plain", *WRAPPINGS]
    result = explain(capture, "--json")
    assert outcomes(result) == [(name, "accepted") for name in ["plain", *WRAPPINGS]]
    assert result.stderr == ""


def test_each_interface_has_its_own_link_type_and_clock(explain, tmp_path):
    parts = [
        write_capture(tmp_path / f"{link}.pcap", [packet(udp(request(link)), CORE)], link)
        for link in ("ethernet", "any", "wireless", "raw")
    ]
    subprocess.run(["editcap", "-F", "nsecpcap", parts[1], "nano.pcap"], check=True)
    parts[1] = "nano.pcap"
    subprocess.run(["mergecap", "-a", "-w", "all.pcapng", *parts], check=True)
    second = write_capture(tmp_path / "b.pcapng", [packet(udp(request("joined")), CORE)], "any2")
    result = explain(
        "-", "--json", input=(tmp_path / "all.pcapng").read_bytes() + second.read_bytes()
    )
    found = {line["call_id"]: line["time"] for line in lines(result)}
    assert found == dict.fromkeys(("ethernet", "any", "raw", "joined"), 1_700_000_000)
    assert result.stderr == "Left out 1 packet of link type 105; capture with -i any.\n"


@pytest.mark.parametrize("compress", [gzip.compress, bz2.compress, lzma.compress])
def test_a_file_may_be_compressed(explain, tmp_path, compress):
    capture = write_capture(tmp_path / "a.pcap", [packet(udp(request("a")), CORE)])
    for data in (capture.read_bytes(), request("a")):
        result = explain("-", "--json", "--source", CORE, input=compress(data))
        assert outcomes(result) == [("a", "accepted")]
    result = explain("-", input=compress(request("a"))[:-20])
    assert (result.exit_code, "damaged" in result.stderr) == (1, True)


def test_hep_gives_the_mirrored_addresses_and_time(explain, tmp_path):
    addresses = h("10 02 11 13ce 13c4") + inet_aton(CORE) + inet_aton(PROXY)
    packets = [
        over_udp(9060, hep3(request("a"))),
        over_udp(9060, hep3(zlib.compress(request("b")), kind=16)),
        *stream(hep3(request("c")) + hep3(request("d")), source=STRANGER),
        over_udp(9060, b"\1" + addresses + request("e")),
        over_udp(9060, b"\2" + addresses + bytes(12) + request("f")),
    ]
    result = explain(write_capture(tmp_path / "a.pcap", packets), "--json", f"--proxy={PROXY}:5060")
    assert outcomes(result) == [(name, "accepted") for name in "abcdef"]
    assert lines(result)[0]["time"] == 1_600_000_000


def test_wiresharks_exported_pdus_are_read(explain, tmp_path):
    capture = write_capture(tmp_path / "a.pcap", [packet(udp(request("a")), CORE)])
    tshark(capture, "-U", "OSI layer 7", "-w", "pdus.pcapng")
    assert outcomes(explain("pdus.pcapng", "--json")) == [("a", "accepted")]


def test_sctp_chunks_may_be_bundled_split_and_repeated(explain, tmp_path):
    split = request("c")
    last = sctp((1, 1, split[101:]))
    packets = [
        sctp((3, 7, request("a") + b"\n"), (3, 8, request("b"))),
        last,
        sctp((2, 2**32 - 1, split[:50]), (0, 0, split[50:101])),
        last,
    ]
    result = explain(write_capture(tmp_path / "a.pcap", packets), "--json")
    assert (outcomes(result), result.stderr) == ([(name, "accepted") for name in "abc"], "")


@pytest.mark.parametrize("upgrade", [b"", b"GET / HTTP/1.1\r\nUpgrade: websocket\r\n\r\n"])
@pytest.mark.parametrize("client", [True, False])
@pytest.mark.parametrize("compressed", [True, False])
def test_websocket_is_read_with_or_without_its_start(
    explain, tmp_path, upgrade, client, compressed
):
    deflate = PerMessageDeflate()
    deflate.finalize("permessage-deflate")
    frames = FrameProtocol(client, [deflate] if compressed else [])
    data = upgrade + frames.send_data(request("a").decode()) + frames.ping()
    data += frames.send_data(request("b")[:40], fin=False) + frames.send_data(request("b")[40:])
    result = explain(write_capture(tmp_path / "a.pcap", stream(bytes(data))), "--json")
    assert (outcomes(result), result.stderr) == ([("a", "accepted"), ("b", "accepted")], "")


def test_requests_behind_a_lost_segment_are_read(explain, tmp_path):
    packets = stream(request("a") + request("b") + request("c"))
    del packets[5]
    result = explain(write_capture(tmp_path / "a.pcap", packets), "--json")
    assert outcomes(result) == [("a", "accepted"), ("c", "accepted")]
    assert "where the capture missed data" in result.stderr


def test_all_that_is_left_out_is_counted_with_its_reason(explain, tmp_path):
    cut = udp(request("cut"))
    cut.ulen += 100
    packets = [
        *[packet(udp(request("a")), CORE)] * 3,
        packet(udp(b"SIP/2.0 100 Trying\r\nCall-ID: a\r\n\r\n"), CORE),
        packet(udp(invite("a", to_tag=";tag=2")), CORE),
        packet(udp(request("b")), CORE, STRANGER),
        packet(udp(b"\x80\0 media"), CORE),
        over_udp(1234, bytes(8) + ethernet("c")),
        over_ip(50, b"\xee" * 80),
        packet(cut, CORE),
        over_ip(47, b"\0"),
        *stream(h("160303 0005") + bytes(200)),
        *stream(b"SSH-2.0\r\n", source=STRANGER),
        fragments(udp(request("d")), CORE)[0],
    ]
    result = explain(write_capture(tmp_path / "a.pcap", packets), f"--proxy={PROXY}:5060")
    said = result.stderr.splitlines()
    expected = [
        "2 retransmitted or forwarded requests",
        "1 response,",
        "1 request inside a call",
        "1 request sent to another address",
        "1 packet without SIP",
        "1 packet with SIP inside an unknown wrapping (port 1234)",
        "1 encrypted IPsec packet",
        "1 message that the capture cut short",
        "1 damaged packet",
        "1 encrypted TLS stream",
        "1 TCP stream without SIP",
        "1 datagram, because",
    ]
    for line, words in zip(said, expected, strict=True):
        assert line.startswith(f"Left out {words}")


def test_damaged_tunnels_never_end_in_a_traceback(explain, tmp_path):
    packets = [wrap(name) for name, wrap in WRAPPINGS.items()]
    packets += [over_udp(9060, hep3(request("a"))), *stream(hep3(request("b")))]
    chance, damaged = random.Random(1), []
    for _ in range(3000):
        data = bytearray(bytes(chance.choice(packets)))
        for _ in range(3):
            data[chance.randrange(min(90, len(data)))] = chance.choice([0, 1, 4, 0x81, 255])
        damaged.append(bytes(data[: chance.choice([30, 60, 999, 999])]))
    assert explain(write_capture(tmp_path / "a.pcap", damaged, "raw")).exit_code == 0
