"""The kernel's filter, on real sockets."""

import random
import socket

import pytest

from rp_module.decision.judge import Judge
from rp_module.decision.request import Sender, read_request
from rp_module.overload.filter_program import SpecialNumbers
from rp_module.overload.socket_filter import SocketFilter
from rp_module.proxy.cfg_settings import cfg_settings_for
from rp_module.proxy.dialog_token import make_token
from rp_module.sip.message import Message
from tests.live import request_uris
from tests.live.authorization.test_fast_path import HEADERS
from tests.unit.policy.policies import load

NUMBERS = SpecialNumbers(("911", "+911"), ("+1710",))


class Wire:
    def __init__(self, family, address):
        self.server = socket.socket(family, socket.SOCK_DGRAM)
        self.server.bind((address, 0))
        self.server.settimeout(10)
        self.client = socket.socket(family, socket.SOCK_DGRAM)
        self.client.connect(self.server.getsockname())
        self.socket_filter = SocketFilter([self.server])
        self.socket_filter.compile(NUMBERS)
        self.socket_filter.let_through(0.0, 1.0)

    def passes(self, text):
        self.client.send(text.encode())
        self.client.send(b"end")
        return len(list(iter(lambda: self.server.recv(65536), b"end"))) == 1


@pytest.fixture(params=[(socket.AF_INET, "127.0.0.1"), (socket.AF_INET6, "::1")])
def wire(request):
    wire = Wire(*request.param)
    with wire.server, wire.client:
        yield wire


def message(start="INVITE sip:+12025550123@example.com", *headers):
    lines = (
        f"{start} SIP/2.0",
        "Via: SIP/2.0/UDP 127.0.0.1;branch=z9hG4bK1",
        "Call-ID: c",
        *headers,
    )
    return "\r\n".join(lines) + "\r\n\r\n"


@pytest.mark.parametrize(
    "start",
    [
        "INVITE sip:+12025550123@example.com",
        *(f"INVITE {uri}" for uri in request_uris.CARRIER_FORMS if "+91" not in uri),
        "INVITE sip:91@example.com",
        "MESSAGE sip:bob@example.com",
        "REGISTER sip:example.com",
    ],
)
def test_plain_requests_are_dropped_and_counted_until_it_is_taken_off(wire, start):
    assert not wire.passes(message(start))
    wire.socket_filter.let_through(1.0, 1.0)
    assert wire.passes(message(start))
    assert (wire.socket_filter.dropped(), wire.socket_filter.dropped()) == (1, 0)


@pytest.mark.parametrize(
    "start",
    [
        *(f"{method} sip:bob@example.com" for method in ("ACK", "BYE", "CANCEL", "OPTIONS")),
        *(f"INVITE sip:{user}@example.com" for user in ("911", "9-1-1", "%39%31%31", "+17105550")),
        *("SIP/2.0 200 OK", "INVITE urn:service:sos", "INVITE tel:911", "INVITE sip:+1-710-5@h"),
        *(f"INVITE {uri}" for uri in request_uris.EMERGENCY_FORMS + request_uris.PREFIXED_FORMS),
        *("INVITE tel:710-555-0100;phone-context=+1", "INVITE tel:0100;a=@;phone-context=+1710"),
    ],
)
def test_responses_other_methods_and_special_numbers_pass(wire, start):
    assert wire.passes(message(start))


@pytest.mark.parametrize(
    "line",
    [
        "Resource-Priority: ets.0",
        "PRIORITY: psap-callback",
        f"Route: <sip:127.0.0.1;lr{make_token('secret', 'c')}>",
    ],
)
def test_a_mark_or_a_dialogs_token_passes_wherever_it_stands(wire, line):
    start = "INVITE sip:bob@example.com"
    assert all(wire.passes(message(start, "X: " + "x" * pad, line)) for pad in range(1700))


def test_nothing_that_it_drops_would_have_had_priority(wire, tmp_path):
    policy = load(tmp_path, request_uris.POLICY, head="")
    settings = cfg_settings_for(policy, "")
    wire.socket_filter.compile(SpecialNumbers(settings.emergency_numbers, settings.access_prefixes))
    wire.socket_filter.let_through(0.0, 2.0)
    judge, generator, dropped = Judge(policy), random.Random(4412), 0
    for _ in range(20000):
        uri = request_uris.generate(generator)
        start = f"{generator.choice(['INVITE', 'MESSAGE', 'REGISTER'])} {uri}"
        text = message(start, *generator.sample(HEADERS, generator.randrange(3)))
        if not wire.passes(text):
            dropped += 1
            assert judge.decide(read_request(Message(text), Sender("127.0.0.2"))).rank == 0, text
    assert dropped > 1000


def test_a_share_gets_through(wire):
    wire.socket_filter.let_through(0.3, 2.0)
    assert 500 < sum(wire.passes(message()) for _ in range(2000)) < 700


def test_where_anybody_may_have_priority_nothing_is_dropped(wire):
    wire.socket_filter.compile(None)
    wire.socket_filter.let_through(0.0, 2.0)
    assert wire.passes(message())


def test_a_filter_too_large_for_the_kernel_gives_way_to_a_shorter_one(wire, monkeypatch):
    monkeypatch.setattr("rp_module.overload.socket_filter._LONGEST_DROPPED", (9000, 400))
    wire.socket_filter.compile(NUMBERS)
    wire.socket_filter.let_through(0.0, 2.0)
    assert not wire.passes(message())
    assert wire.passes(message("INVITE sip:bob@example.com", "X: " + "x" * 400))


def test_a_long_list_of_special_numbers_is_spared_whole(wire):
    numbers = [str(number) for number in range(2000, 8000, 7)]
    wire.socket_filter.compile(SpecialNumbers(numbers, ()))
    wire.socket_filter.let_through(0.0, 2.0)
    assert all(wire.passes(message(f"INVITE sip:{number}@example.com")) for number in numbers)
    assert not wire.passes(message("INVITE sip:+18008880199@example.com"))


MANY = [f"10.0.{n}.1/32" for n in range(200)] + [f"2001:db8:{n:x}::1/128" for n in range(200)]


@pytest.mark.parametrize(
    ("networks", "kept"),
    [
        (["127.0.0.1/32", "::1/128"], True),
        (["192.0.2.0/24", "126.0.0.0/7", "2001:db8::/32", "::/33"], True),
        (["127.0.0.2/32", "::2/128", "0.0.0.0/8"], False),
        ([*MANY, "127.0.0.1/32", "::1/128"], True),
        (MANY, False),
    ],
)
def test_all_from_a_peer_with_emergency_only_passes(wire, networks, kept):
    wire.socket_filter.compile(NUMBERS._replace(emergency_networks=networks))
    wire.socket_filter.let_through(0.0, 2.0)
    assert wire.passes(message()) == kept
