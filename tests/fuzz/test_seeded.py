"""Seeded mutations of real input: no parser raises, and none keeps what it could not have read."""

import random

import pytest

from rp_module.hosts.dialog import Dialog
from rp_module.hosts.dialog_token import read_token
from rp_module.hosts.transactions import transaction_key
from rp_module.sip.message import Message
from rp_module.sip.priority import asserted_uris
from rp_module.sip.rvalue import R_VALUE, parse_marking
from rp_module.sip.sdp import active_media
from rp_module.sip.uri import address_tag, address_uri, parse_uri

SAMPLE = (
    "INVITE sip:+1-202;phone-context=+1@[::1]:5060;user=phone SIP/2.0\r\n"
    'Via: SIP/2.0/UDP h;branch=z9\r\nFrom: "A \\" b" <tel:%39-11>;tag=1\r\nTo: sip:b@h\r\n'
    "CSeq: 12 INVITE\r\nCall-ID: c\r\nContact: <sip:a@10.0.0.1>\r\n"
    "Record-Route: <sip:h:5;lr;rp=0>,<sip:g>\r\nRoute: <sip:h;rp=0123456789abcdef0123;rpg=s61>\r\n"
    "Resource-Priority: dsn.flash,\r\n ets.0\r\nP-Asserted-Identity: <sip:a@h>, tel:+1\r\n"
    "Content-Type: multipart/mixed;boundary=b\r\n\r\n"
    "--b\r\nContent-Type: application/sdp\r\n\r\nm=audio 9 x\r\n--b--"
)
PIECES = [
    *'\0\1\r\n "\\<>@:;,.%-=[]',
    "\udcff",
    "\u00b2",
    "\u0661",
    "9" * 5000,
    '"' * 99,
    "\r\n\r\n",
]


def mutated(generator):
    text = SAMPLE
    for _ in range(generator.randint(1, 6)):
        start = generator.randrange(len(text))
        piece = generator.choice([*PIECES, "", text[start : start + 30] * 2])
        text = text[:start] + piece + text[start + generator.choice([0, 1, 5]) :]
    return text


def read_everything(text):
    message = Message(text)
    assert all(
        map(R_VALUE.fullmatch, parse_marking(message.joined("resource-priority"), ()).spellings)
    )
    uris = [parse_uri(word) for word in message.start_line]
    uris += [parse_uri(address_uri(message.first(name))) for name in ("from", "to")]
    for uri in (*uris, *asserted_uris(message.joined("p-asserted-identity"))):
        assert set(uri.global_number) <= set("+0123456789*#")
    assert not set(address_tag(message.first("from"))) & set("; \r\n")
    media = active_media(message.first("content-type"), message.body)
    assert all(medium.isascii() for medium in media or ())
    assert 0 <= message.status < 1000
    assert read_token("secret", message) is None
    assert isinstance(transaction_key(message), int)
    if len(message.start_line) > 1:
        flow = "udp:127.0.0.1:1", "udp:127.0.0.1:2"
        dialog = Dialog.unpack(
            Dialog.of_invite(message, flow, "1:2").answered_by(message, flow, 0).pack()
        )
        assert len(dialog.invites) == 1
        for bye in (dialog.to_caller("BYE"), dialog.to_callee("BYE")):
            assert bye.headers.endswith(" BYE\r\n")


@pytest.mark.parametrize("seed", range(4))
def test_mutated_messages(seed):
    generator = random.Random(seed)
    for _ in range(1500):
        read_everything(mutated(generator))
