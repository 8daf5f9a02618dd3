import json
import random

import pytest
from cryptography.hazmat.primitives.serialization import load_pem_public_key

from rp_module.passport import es256
from rp_module.passport.authority import make_ca, make_signer
from rp_module.passport.failures import FAILURES
from rp_module.passport.identity import (
    decode_bytes,
    decode_object,
    encode_object,
    is_rph,
    split_header,
)
from tests.unit.passport.rfc_examples import RFC_8224, RFC_8225, RFC_8225_PUBLIC_KEY
from tests.unit.passport.tokens import claims, identity, jose_header, with_parameters
from tests.unit.passport.trust import NOW, SIGNER, authority, call, verifier


@pytest.mark.parametrize(
    ("parameters", "expected"),
    [
        (";ppt=rph", True),
        (';info=<https://example.com/a>;ppt="rph";alg=ES256', True),
        (" ;\r\n PPT = RPH ", True),
        (";ppt=shaken;ppt=rph", True),
        ("", False),
        (";ppt=shaken", False),
        (";ppt=rphx", False),
        (";xppt=rph", False),
        (";info=<https://example.com/a;ppt=rph;b>;ppt=shaken", False),
        (';note="a;ppt=rph;b";ppt=div', False),
    ],
)
def test_only_the_ppt_parameter_makes_a_header_ours(parameters, expected):
    assert is_rph(f"a.b.c{parameters}") is expected


def test_the_signature_of_rfc_8224_verifies_with_the_key_of_rfc_8225():
    (header, payload, signature), _ = split_header(RFC_8224.partition(":")[2].replace("\\", ""))
    key = load_pem_public_key(RFC_8225_PUBLIC_KEY)
    assert es256.is_valid(key, decode_bytes(signature, "signature"), header + b"." + payload)


def test_the_example_of_rfc_8225_is_serialised_alike():
    (header, payload, _), _ = split_header(RFC_8225)
    for part in (header, payload):
        assert encode_object(dict(reversed(decode_object(part, "part").items()))) == part.decode()


@pytest.mark.parametrize(
    ("payload", "against"),
    [
        (
            '{"dest":{"uri":["urn:service:sos"]},"iat":1615471428,"orig":{"tn":"12155551212"},'
            '"rph":{"auth":["esnet.1"]}}',
            call("esnet.1", origins=["tel:+12155551212"], to="urn:service:sos"),
        ),
        (
            '{"dest":{"tn":["12155551212"]},"iat":1615471428,"orig":{"tn":"12155551213"},'
            '"rph":{"auth":["esnet.0"]}}',
            call("esnet.0"),
        ),
        (
            '{"dest":{"tn":["12155551212"]},"iat":1615471428,"orig":{"tn":"12155551213"},'
            '"rph":{"auth":["esnet.0"]},"sph":"psap-callback"}',
            call("esnet.0", mark=True),
        ),
    ],
    ids=["emergency call", "callback", "sph"],
)
def test_the_claims_of_rfc_9027_verify(payload, against):
    then = json.loads(payload)["iat"]
    ca = make_ca(start=then)
    signer = make_signer(ca, start=then)
    result = verifier(authority(signer, ca)).verify(
        identity(signer, payload.encode()), against, then
    )
    assert (result.failure, result.callback) == ("", against.callback_mark)


def assert_presentable(result):
    assert result.failure in ("", *FAILURES)
    assert result.detail.isascii() and result.detail.isprintable() and len(result.detail) < 300


def test_mutated_headers_never_raise_and_never_pass_as_another_token():
    chance = random.Random(8443)
    good = identity(SIGNER, claims(NOW))
    pieces = [*'.;=<>"\\, \t-_+/Aa0\0\udcff\u0130\u2028', "\r\n ", "", ";ppt=rph", "A" * 500]
    checking = verifier()
    digest = checking.verify(good, call(), NOW).digest
    seen = set()
    for _ in range(5000):
        header = good
        for _ in range(chance.randint(1, 3)):
            start = chance.randrange(len(header) + 1)
            end = start + chance.choice([0, 1, 1, 4, 60])
            header = header[:start] + chance.choice(pieces) + header[end:]
        result = checking.verify(header, call(), NOW)
        assert_presentable(result)
        assert result.failure or (result.digest == digest and is_rph(header))
        seen.add(result.failure)
    assert seen >= {"", "malformed", "algorithm", "signature"}


def test_claims_of_any_shape_never_raise():
    chance = random.Random(9027)
    words = ["tn", "uri", "auth", "ets.0", "", "911", "\ud800", "\u00b2", "sip:%ff@a", "tel:", "\n"]

    def anything(depth):
        kind = chance.randrange(4 if depth else 2)
        if kind < 2:
            return chance.choice(words if kind else [None, True, 0, -1.5, NOW, 10**30])
        items = [anything(depth - 1) for _ in range(chance.randrange(3))]
        return items if kind == 2 else {chance.choice(words[:3]): item for item in items}

    checking = verifier()
    for _ in range(5000):
        header, payload = jose_header(), claims(NOW, sph="psap-callback")
        changed = chance.choice([header, payload, payload])
        changed[chance.choice(list(changed))] = anything(3)
        token = f"{encode_object(header)}.{encode_object(payload)}.{'A' * 86}"
        result = checking.verify(
            with_parameters(token), chance.choice([call(), call(to="tel:911")]), NOW
        )
        assert result.failure
        assert_presentable(result)
