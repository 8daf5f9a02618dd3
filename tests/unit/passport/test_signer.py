import pytest
from jwcrypto.common import base64url_decode

from rp_module.passport.identity import is_rph
from rp_module.passport.signer import Signer
from rp_module.policy.model import Signing
from tests.unit.passport.tokens import X5U, claims, verified_claims
from tests.unit.passport.trust import NOW, SIGNER, call, verifier

SOS = "urn:service:sos"
OURS = Signer(Signing(SIGNER.key_pem, X5U, frozenset({"esnet", "ets", "wps"})))


def signed_claims(values, against, callback=False):
    return verified_claims(OURS.sign(values, against, callback, NOW), SIGNER)


def test_an_independent_library_verifies_our_tokens():
    # Enough of them that r or s has a leading zero byte in nearly every run.
    for _ in range(400):
        assert signed_claims(["ets.0", "wps.0"], call()) == claims(NOW, "ets.0", "wps.0")


def test_a_callback_is_serialised_as_the_example_of_rfc_9027():
    header = OURS.sign(["esnet.0"], call(), True, 1615471428.7)
    token, _, parameters = header.partition(";")
    assert [base64url_decode(part).decode() for part in token.split(".")[:2]] == [
        f'{{"alg":"ES256","ppt":"rph","typ":"passport","x5u":"{X5U}"}}',
        '{"dest":{"tn":["12155551212"]},"iat":1615471428,"orig":{"tn":"12155551213"},'
        '"rph":{"auth":["esnet.0"]},"sph":"psap-callback"}',
    ]
    assert parameters == f'info=<{X5U}>;alg=ES256;ppt="rph"'
    assert is_rph(header)


def test_only_values_of_its_namespaces_are_signed():
    signed = signed_claims(["dsn.flash", "ETS.0", "wps.0", "ets.0"], call())
    assert signed["rph"] == {"auth": ["ets.0", "wps.0"]}


def test_sph_is_signed_only_beside_an_esnet_value():
    assert "sph" not in signed_claims(["ets.0"], call(), callback=True)
    assert "sph" not in signed_claims(["esnet.0"], call(mark=True), callback=False)


@pytest.mark.parametrize(
    ("values", "against"),
    [
        (["dsn.flash"], call()),
        ([], call()),
        (["ets.0"], call(origins=[])),
        (["ets.0"], call(origins=["mailto:a@example.com"])),
        (["ets.0"], call(to="tel:nobody")),
    ],
)
def test_nothing_is_signed_without_a_value_a_caller_and_a_callee(values, against):
    assert OURS.sign(values, against, False, NOW) is None


@pytest.mark.parametrize(
    ("uri", "kind", "text"),
    [
        ("sip:+1-202-555-0123@example.com", "tn", "12025550123"),
        ("sip:12025550123@example.com", "tn", "12025550123"),
        ("sip:411@example.com;user=phone", "tn", "411"),
        ("sip:1001@example.com", "uri", "sip:1001@example.com"),
        ("SIPS:%41lice:pw@Example.com:5061;lr", "uri", "sips:alice@example.com"),
        ('sip:"caf\udce9@example.com', "uri", "sip:%22caf%E9@example.com"),
    ],
    ids=ascii,
)
def test_parties_are_signed_in_canonical_form_and_verify_here(uri, kind, text):
    against = call(origins=[uri, "tel:+12025550199"], to=uri)
    signed = signed_claims(["ets.0"], against)
    assert (signed["orig"], signed["dest"]) == ({kind: text}, {kind: [text]})
    assert verifier().verify(OURS.sign(["ets.0"], against, False, NOW), against, NOW).failure == ""


@pytest.mark.parametrize(
    ("to", "uri", "dest"),
    [
        (SOS, SOS, {"uri": [SOS]}),
        (f"{SOS}.fire", "URN:service:SOS.fire", {"uri": [SOS]}),
        ("sip:911@example.com", SOS, {"tn": ["911"]}),
        ("tel:911;phone-context=+1", "tel:911;phone-context=+1", {"tn": ["911"]}),
        ("tel:+12025550199", "sip:112@example.com", {"tn": ["112"]}),
        ("tel:+12025550199", SOS, {"uri": [SOS]}),
    ],
)
def test_an_emergency_call_is_signed_for_the_service_whatever_to_says(to, uri, dest):
    against = call("esnet.1", to=to, uri=uri)
    assert signed_claims(["esnet.1"], against)["dest"] == dest
    header = OURS.sign(["esnet.1"], against, False, NOW)
    assert verifier().verify(header, against, NOW).failure == ""


def test_two_calls_in_one_second_get_different_tokens():
    headers = [OURS.sign(["ets.0"], call(), False, NOW) for _ in range(2)]
    assert len({verifier().verify(header, call(), NOW).digest for header in headers}) == 2
