import json

import pytest
from cryptography.hazmat.primitives.asymmetric.utils import encode_dss_signature
from jwcrypto.common import base64url_encode

from rp_module.passport.authority import make_ca, make_signer
from rp_module.passport.credentials import Lookup
from rp_module.passport.failures import FAILURES
from tests.unit.passport.tokens import (
    X5U,
    claims,
    hs256,
    identity,
    jose_header,
    mirrored,
    unsigned,
    with_signature,
)
from tests.unit.passport.trust import CA, NOW, SIGNER, Source, authority, call, verifier

GOOD = identity(SIGNER, claims(NOW))
TOKEN, _, PARAMETERS = GOOD.partition(";")
HEADER, PAYLOAD, SIGNATURE = TOKEN.split(".")
FETCHING = authority(certificates={}, x5u=("https://certs.example.net/",))


def failure(header, against=None, now=NOW):
    return verifier().verify(header, against or call(), now).failure


def test_a_token_of_an_independent_library_grants_its_values():
    header = identity(SIGNER, claims(NOW, "ETS.0", "wps.0"))
    result = verifier().verify(header, call("ets.0", "wps.0"), NOW)
    assert (result.failure, result.values, result.callback) == ("", {"ets.0", "wps.0"}, False)


def test_the_signature_is_checked_over_the_bytes_received():
    loose = json.dumps(dict(reversed(claims(NOW).items())), indent=1).encode()
    assert failure(identity(SIGNER, loose)) == ""
    assert failure(GOOD.replace(PAYLOAD, base64url_encode(loose))) == "signature"


def test_claims_and_rph_keys_that_are_not_known_are_ignored():
    extended = claims(NOW, rph={"auth": ["ets.0"], "later": ["x"]}, origid="123")
    assert failure(identity(SIGNER, extended)) == ""


@pytest.mark.parametrize(
    "header",
    [
        f"{TOKEN};info=<{X5U}>;ppt=rph",
        f"{TOKEN};PPT=RPH;Alg=es256;other;INFO=<{X5U}>",
        f'{TOKEN}\r\n ; info = <{X5U}>\r\n\t;ppt =\r\n "rph" ',
        f"{TOKEN[:50]}\r\n {TOKEN[50:]};{PARAMETERS}",
        f'{GOOD};note="caf\udce9; ppt=shaken"',
    ],
    ids=["bare", "letter case", "folded parameters", "folded token", "latin-1"],
)
def test_the_header_may_be_written_in_any_legal_way(header):
    assert failure(header) == ""


def _signed(**changes):
    return identity(SIGNER, claims(NOW, **changes))


def _with_header(**changes):
    return GOOD.replace(HEADER, base64url_encode(json.dumps(jose_header(**changes))))


def _payload_ending(text):
    return identity(SIGNER, json.dumps(claims(NOW))[:-1].encode() + text)


BAD = {
    "alg none": (unsigned(claims(NOW), alg="none"), "algorithm"),
    "HS256": (hs256(SIGNER, claims(NOW)), "algorithm"),
    "alg parameter": (GOOD.replace("alg=ES256", "alg=RS256"), "algorithm"),
    "alg not a string": (_with_header(alg=["ES256"]), "algorithm"),
    "no signature": (unsigned(claims(NOW)), "signature"),
    "DER signature": (with_signature(GOOD, encode_dss_signature), "signature"),
    "zero signature": (with_signature(GOOD, lambda r, s: bytes(64)), "signature"),
    "another key": (identity(make_signer(CA), claims(NOW)), "signature"),
    "truncated signature": (GOOD.replace(SIGNATURE, SIGNATURE[:-2]), "signature"),
    "truncated base64": (GOOD.replace(SIGNATURE, SIGNATURE[:-1]), "malformed"),
    "truncated payload": (GOOD.replace(PAYLOAD, PAYLOAD[:-8]), "malformed"),
    "padding": (GOOD.replace(SIGNATURE, SIGNATURE + "=="), "malformed"),
    "plain base64": (GOOD.replace(SIGNATURE, "+/" + SIGNATURE[2:]), "malformed"),
    "stray byte": (GOOD.replace(SIGNATURE, "\udcff" + SIGNATURE), "malformed"),
    "compact form": (f"..{SIGNATURE};{PARAMETERS}", "malformed"),
    "two parts": (f"{HEADER}.{PAYLOAD};{PARAMETERS}", "malformed"),
    "four parts": (f"{TOKEN}.AA;{PARAMETERS}", "malformed"),
    "empty": ("", "malformed"),
    "too long": (f"{GOOD};pad={'x' * 9000}", "malformed"),
    "deep JSON": (_payload_ending(b',"x":' + b"[" * 2500 + b"]" * 2500 + b"}"), "malformed"),
    "repeated key": (_payload_ending(b',"rph":{"auth":["ets.0"]}}'), "malformed"),
    "NaN": (_payload_ending(b',"x":NaN}'), "malformed"),
    "endless number": (_payload_ending(b',"x":' + b"9" * 5000 + b"}"), "malformed"),
    "not UTF-8": (_payload_ending(b',"x":"\xff"}'), "malformed"),
    "not an object": (identity(SIGNER, b"[]"), "malformed"),
    "typ": (identity(SIGNER, claims(NOW), typ="JWT"), "malformed"),
    "ppt shaken inside": (identity(SIGNER, claims(NOW), ppt="shaken"), "malformed"),
    "crit": (_with_header(crit=["exp"]), "malformed"),
    "no info": (f"{TOKEN};ppt=rph", "malformed"),
    "info is not x5u": (GOOD.replace("signer.pem>", "other.pem>"), "malformed"),
    "repeated parameter": (f"{GOOD};ppt=shaken", "malformed"),
    "unknown x5u": (identity(SIGNER, claims(NOW), "https://example.org/a.pem"), "x5u"),
    "no rph": (_signed(rph=None), "malformed"),
    "empty auth": (_signed(rph={"auth": []}), "malformed"),
    "auth a string": (_signed(rph={"auth": "ets.0"}), "malformed"),
    "auth of objects": (_signed(rph={"auth": [{}]}), "malformed"),
    "no iat": (_signed(iat=None), "malformed"),
    "iat a string": (_signed(iat=str(NOW)), "malformed"),
    "iat enormous": (_signed(iat=10**400), "stale"),
    "no orig": (_signed(orig=None), "malformed"),
    "two origs": (_signed(orig={"tn": "12155551213", "uri": "sip:a@example.com"}), "malformed"),
    "orig a number": (_signed(orig={"tn": 12155551213}), "malformed"),
    "no dest": (_signed(dest=None), "malformed"),
    "dest a string": (_signed(dest={"tn": "12155551212"}), "malformed"),
}


@pytest.mark.parametrize(("header", "reason"), BAD.values(), ids=BAD)
def test_a_bad_token_fails_with_its_reason(header, reason):
    result = verifier().verify(header, call(), NOW)
    assert (result.failure, result.callback, result.digest) == (reason, False, b"")
    assert reason in FAILURES
    assert result.detail.endswith(".")


@pytest.mark.parametrize("name", ["alg none", "truncated base64", "two parts", "no iat"])
def test_a_failed_token_still_says_what_it_claims(name):
    assert verifier().verify(BAD[name][0], call(), NOW).values == {"ets.0"}


@pytest.mark.parametrize(("age", "reason"), [(30, ""), (31, "stale"), (-30, ""), (-31, "stale")])
def test_iat_must_be_fresh_both_ways(age, reason):
    assert verifier(freshness=30).verify(GOOD, call(), NOW + age).failure == reason


def test_every_claimed_value_must_be_in_the_request():
    assert failure(identity(SIGNER, claims(NOW, "ets.0", "wps.0"))) == "values"
    assert failure(GOOD, call("ets.1")) == "values"


def test_a_value_beside_the_claimed_ones_is_not_granted():
    result = verifier().verify(GOOD, call("ets.0", "wps.0"), NOW)
    assert (result.failure, result.values) == ("", {"ets.0"})


@pytest.mark.parametrize("values", [["esnet.2"], ["dsn.flash"], ["ets.0", "dsn.flash"]])
def test_the_authority_must_be_allowed_every_value(values):
    assert failure(identity(SIGNER, claims(NOW, *values)), call(*values)) == "not_allowed"


def test_sph_vouches_for_a_callback():
    header = identity(SIGNER, claims(NOW, "esnet.0", sph="psap-callback"))
    result = verifier().verify(header, call("esnet.0", mark=True), NOW)
    assert (result.failure, result.callback) == ("", True)


def test_a_token_without_sph_does_not_vouch_for_the_mark():
    header = identity(SIGNER, claims(NOW, "esnet.0"))
    result = verifier().verify(header, call("esnet.0", mark=True), NOW)
    assert (result.failure, result.callback) == ("", False)


@pytest.mark.parametrize(
    ("sph", "value", "mark"),
    [
        ("emergency", "esnet.0", True),
        ("PSAP-Callback", "esnet.0", True),
        (["psap-callback"], "esnet.0", True),
        ("", "esnet.0", True),
        ("psap-callback", "ets.0", True),
        ("psap-callback", "esnet.0", False),
    ],
)
def test_any_other_use_of_sph_fails_the_token(sph, value, mark):
    assert failure(identity(SIGNER, claims(NOW, value, sph=sph)), call(value, mark=mark)) == "sph"


def test_sph_needs_an_authority_for_callbacks():
    header = identity(SIGNER, claims(NOW, "esnet.0", sph="psap-callback"))
    result = verifier(authority(callbacks=False)).verify(header, call("esnet.0", mark=True), NOW)
    assert (result.failure, result.callback) == ("not_allowed", False)


def test_a_disguised_copy_has_the_same_digest():
    copies = [GOOD, with_signature(GOOD, mirrored), f"{GOOD};x", f"{GOOD[:9]}\r\n {GOOD[9:]}"]
    results = [verifier().verify(copy, call(), NOW) for copy in copies]
    assert {(result.failure, result.digest) for result in results} == {("", results[0].digest)}


def test_a_redial_within_the_second_has_another_digest():
    first, second = (verifier().verify(header, call(), NOW) for header in (GOOD, _signed()))
    assert first.digest != second.digest


def test_a_certificate_that_is_being_fetched_is_awaited():
    source = Source()
    fetching = verifier(FETCHING, source=source)
    result = fetching.verify(GOOD, call(), NOW)
    assert (result.failure, result.awaits) == ("certificate_unavailable", X5U)
    source.answers[X5U] = Lookup(SIGNER.chain_pem)
    assert fetching.verify(GOOD, call(), NOW).failure == ""


def test_a_failed_fetch_is_not_awaited():
    source = Source({X5U: Lookup(error="the server answered 404")})
    result = verifier(FETCHING, source=source).verify(GOOD, call(), NOW)
    assert (result.failure, result.awaits) == ("certificate_unavailable", "")
    assert "404" in result.detail


def test_a_token_that_fails_a_cheap_check_causes_no_fetch():
    source = Source()
    for header, _ in BAD.values():
        if header not in (BAD["another key"][0], BAD["zero signature"][0]):
            verifier(FETCHING, source=source).verify(header, call(), NOW)
    verifier(FETCHING, source=source).verify(GOOD, call(to="tel:+12155550000"), NOW)
    assert source.asked == []


def test_a_preloaded_certificate_is_never_fetched():
    source = Source()
    result = verifier(authority(x5u=FETCHING.x5u), source=source).verify(GOOD, call(), NOW)
    assert (result.failure, source.asked) == ("", [])


def test_a_replaced_certificate_takes_effect():
    source = Source({X5U: Lookup(SIGNER.chain_pem)})
    fetching = verifier(FETCHING, source=source)
    assert fetching.verify(GOOD, call(), NOW).failure == ""
    source.answers[X5U] = Lookup(make_signer(CA).chain_pem)
    assert fetching.verify(GOOD, call(), NOW).failure == "signature"


def test_authorities_on_one_server_keep_their_own_ceilings():
    other = authority(ca=make_ca("Other"), certificates={}, x5u=FETCHING.x5u)
    own = authority(allow=frozenset({"wps.0"}), certificates={}, x5u=FETCHING.x5u)
    both = verifier(other, own, source=Source({X5U: Lookup(SIGNER.chain_pem)}))
    assert both.verify(GOOD, call(), NOW).failure == "not_allowed"
    assert both.verify(identity(SIGNER, claims(NOW, "wps.0")), call("wps.0"), NOW).failure == ""
