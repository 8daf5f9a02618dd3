"""Verification of rph PASSporTs (RFC 8443, RFC 9027), on the wire. jwcrypto makes the tokens."""

import time

import pytest
from cryptography.hazmat.primitives.asymmetric.utils import encode_dss_signature

from tests.live import signing
from tests.live.phones import values
from tests.live.signing import CARRIER, MARK, SIGNER, SOS, counted, granted, policy, send, token
from tests.unit.passport.tokens import (
    CALLER,
    claims,
    hs256,
    identity,
    mirrored,
    unsigned,
    with_signature,
)

SHAKEN = "e30.e30.c2hha2Vu;info=<https://certs.example.net/s.pem>;alg=ES256;ppt=shaken"
BASELINE = "..c2ln;info=<https://certs.example.net/b.pem>"


@pytest.fixture(scope="module")
def proxy(start_shared_proxy, tmp_path_factory):
    return start_shared_proxy(policy(tmp_path_factory.mktemp("keys")))


def test_a_valid_token_grants_a_stranger_its_values_and_goes_on(start_proxy, tmp_path, way):
    proxy = start_proxy(policy(tmp_path), way=way)
    for header in (token("ets.0", "wps.0"), token("ets.0", "wps.0").replace('"rph"', "rph")):
        request = proxy.passes(send(proxy, "ets.0, wps.0", header))
        assert (values(request), request.fields["identity"]) == (["ets.0", "wps.0"], [header])
    assert counted(proxy, "valid") == 2
    send(proxy, "ets.0").response(403)


def test_the_header_may_be_folded_or_in_its_short_form(proxy):
    folded = token().replace(";", "\r\n ;")
    assert granted(proxy, "ets.0", folded) == ["ets.0"]
    assert granted(proxy, "ets.0", headers=[f"y: {token()}"]) == ["ets.0"]


BAD = {
    "alg none": (lambda: unsigned(claims(time.time()), alg="none"), "algorithm"),
    "HS256": (lambda: hs256(SIGNER, claims(time.time())), "algorithm"),
    "DER signature": (lambda: with_signature(token(), encode_dss_signature), "signature"),
    "another key": (lambda: token(signer=signing.FOREIGN), "signature"),
    "foreign CA": (
        lambda: token(signer=signing.FOREIGN, x5u=signing.FOREIGN_X5U),
        "certificate_untrusted",
    ),
    "expired": (
        lambda: token(signer=signing.EXPIRED, x5u=signing.EXPIRED_X5U),
        "certificate_expired",
    ),
    "unknown x5u": (lambda: token(x5u="https://certs.example.net/other.pem"), "x5u"),
    "truncated base64": (lambda: token()[3:], "malformed"),
    "compact form": (lambda: ".." + token().split(".", 2)[2], "malformed"),
    "deep JSON": (lambda: identity(SIGNER, b"[" * 2000 + b"]" * 2000), "malformed"),
    "stray byte": (lambda: "\udcff" + token(), "malformed"),
    "old": (lambda: token(iat=int(time.time()) - 90), "stale"),
    "early": (lambda: token(iat=int(time.time()) + 90), "stale"),
    "another caller": (lambda: token(orig={"tn": "12025550199"}), "orig"),
    "another callee": (lambda: token(dest={"tn": ["12025550199"]}), "dest"),
    "another value": (lambda: token("ets.1"), "values"),
    "sph without esnet": (lambda: token(sph="psap-callback"), "sph"),
}


@pytest.mark.parametrize(("make", "reason"), BAD.values(), ids=BAD)
def test_a_bad_token_grants_nothing_fails_no_call_and_is_counted(proxy, make, reason):
    before = counted(proxy, reason)
    request = proxy.passes(send(proxy, "ets.0", make()))
    assert (values(request), counted(proxy, reason)) == ([], before + 1)


@pytest.mark.parametrize("value", ["esnet.3", "dsn.routine"])
def test_an_authority_grants_nothing_beyond_its_allow(proxy, value):
    before = counted(proxy, "not_allowed")
    assert granted(proxy, value, token(value)) == []
    assert counted(proxy, "not_allowed") == before + 1


def test_a_peer_may_be_made_to_show_a_token(proxy):
    assert granted(proxy, "dsn.flash, ets.0", token(), source=CARRIER) == ["dsn.flash", "ets.0"]
    assert granted(proxy, "dsn.flash, ets.0", token(iat=1), source=CARRIER) == []
    send(proxy, "dsn.flash", source=CARRIER).response(403)


def test_orig_may_be_the_asserted_identity(proxy):
    hidden = {"caller": "sip:anonymous@anonymous.invalid", "source": signing.CORE}
    asserted = [f"P-Asserted-Identity: <tel:+{CALLER}>"]
    assert granted(proxy, "ets.0", token(), headers=asserted, **hidden) == ["ets.0"]


@pytest.mark.parametrize("dest", [{"uri": [SOS]}, {"tn": ["911"]}], ids=["URN", "dial string"])
@pytest.mark.parametrize("uri", [SOS, f"{SOS}.fire", "sip:911@example.com"])
def test_an_emergency_token_names_a_dial_string_or_the_service(proxy, dest, uri):
    assert granted(proxy, "esnet.2", token("esnet.2", dest=dest), uri=uri) == ["esnet.2"]


def test_an_emergency_call_with_a_bad_token_gets_the_usual_value(proxy):
    request = proxy.passes(send(proxy, "esnet.2", token("esnet.2"), uri=SOS))
    assert (values(request), request.fields.get("identity")) == (["esnet.1"], None)


def test_an_emergency_token_buys_nothing_for_another_callee(proxy):
    assert granted(proxy, "esnet.1", token("esnet.1", dest={"uri": [SOS]}), to=SOS) == []


def test_sph_vouches_for_a_callback(proxy):
    header = token("esnet.0", sph="psap-callback")
    request = proxy.passes(send(proxy, "esnet.0", header, headers=[MARK]))
    assert (request.first("priority"), values(request)) == ("psap-callback", ["esnet.0"])


@pytest.mark.parametrize(
    ("sph", "headers"),
    [
        ("emergency", [MARK]),
        (None, [MARK]),
        ("psap-callback", []),
        ("urgent", ["Priority: urgent"]),
    ],
)
def test_without_a_matching_sph_and_mark_the_call_is_ordinary(proxy, sph, headers):
    request = proxy.passes(send(proxy, "esnet.0", token("esnet.0", sph=sph), headers=headers))
    assert values(request) == []
    assert "psap-callback" not in request.joined("priority")
    assert "identity" not in request.fields


def test_sph_needs_an_authority_for_callbacks(start_proxy, tmp_path):
    proxy = start_proxy(policy(tmp_path, vouches=False))
    header = token("esnet.0", sph="psap-callback")
    request = proxy.passes(send(proxy, "esnet.0", header, headers=[MARK]))
    assert (request.first("priority"), values(request)) == ("", [])


def test_a_token_replayed_on_another_call_grants_nothing(start_proxy, tmp_path):
    proxy, header = start_proxy(policy(tmp_path), workers=4), token()
    assert granted(proxy, "ets.0", header) == ["ets.0"]
    for copy in (header, header, with_signature(header, mirrored), f"{header};x=1"):
        assert granted(proxy, "ets.0", copy) == []
    assert counted(proxy, "replayed") == 4
    assert granted(proxy.restart(), "ets.0", header) == []


def test_a_retransmission_fork_or_retry_is_no_replay(proxy):
    before, header = counted(proxy, "replayed"), token()
    call = send(proxy, "ets.0", header)
    call.phone.line.send(call.sent)
    fork = send(proxy, "ets.0", header, call_id=call.id, tag=call.leg.tag)
    ends = [proxy.callee.incoming(call) for _ in range(2)]
    assert [end.values for end in ends] == [["ets.0"]] * 2
    for end in ends:
        end.reply("422 Session Interval Too Small")
    call.response(422)
    fork.response(422)
    call.send("INVITE", "Resource-Priority: ets.0", f"Identity: {header}")
    assert values(proxy.passes(call)) == ["ets.0"]
    assert counted(proxy, "replayed") == before


@pytest.mark.parametrize("place", range(3))
def test_other_identity_headers_pass_untouched_in_any_order(proxy, place):
    others = [SHAKEN, BASELINE]
    lines = [*others[:place], token(), *others[place:]]
    request = proxy.passes(send(proxy, "ets.0", *lines))
    assert (values(request), request.fields["identity"]) == (["ets.0"], lines)
    lines[place] = token(iat=1)
    request = proxy.passes(send(proxy, "ets.0", *lines))
    assert (values(request), request.fields["identity"]) == ([], others)


@pytest.mark.parametrize("order", [1, -1])
def test_every_token_is_verified_on_its_own(proxy, order):
    good, bad = token("wps.0"), token("ets.0", iat=1)
    request = proxy.passes(send(proxy, "ets.0, wps.0", *[good, bad][::order]))
    assert (values(request), request.fields["identity"]) == (["wps.0"], [good])


@pytest.mark.parametrize("name", ["y", "IDENTITY", "Identity "])
def test_a_token_for_a_dropped_value_is_removed_however_it_is_written(proxy, name):
    line = f"{name}:  " + token(iat=1).replace(";", '\r\n\t;x="$ru\udce9";', 1)
    request = proxy.passes(send(proxy, "ets.0", SHAKEN, headers=[line]))
    assert request.fields["identity"] == [SHAKEN]


def test_a_flood_of_tokens_is_removed_and_fails_no_call(proxy):
    request = proxy.passes(send(proxy, "ets.0", *[token(iat=1)] * 8, SHAKEN))
    assert (values(request), request.fields["identity"]) == ([], [SHAKEN])
