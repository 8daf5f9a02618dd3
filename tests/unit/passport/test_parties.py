import pytest

from rp_module.passport.parties import party_of
from rp_module.sip.uri import parse_uri
from tests.unit.passport.tokens import CALLEE, CALLER, claims, identity
from tests.unit.passport.trust import NOW, SIGNER, call, verifier

SOS = "urn:service:sos"


def failure(against, **changes):
    header = identity(SIGNER, claims(NOW, *against.values, **changes))
    return verifier().verify(header, against, NOW).failure


@pytest.mark.parametrize(
    ("kind", "claimed", "uri", "matches"),
    [
        ("tn", "12025550123", "tel:+1-202-555-0123", True),
        ("tn", "12025550123", "sip:+1(202)555.0123@example.com;user=phone", True),
        ("tn", "12025550123", "sips:12025550123@example.com", True),
        ("tn", "12025550123", "tel:555-0123;phone-context=+1-202", True),
        ("tn", "+1-202-555-0123", "tel:+12025550123", True),
        ("tn", "*67#", "sip:*67%23@example.com;user=phone", True),
        ("tn", "12025550123", "tel:+120255501234", False),
        ("tn", "12025550123", "tel:2025550123", False),
        ("tn", "", "sip:alice@example.com", False),
        ("uri", "sip:alice@example.com", "SIP:%41lice:pw@Example.COM:5070;lr?subject=x", True),
        ("uri", "sip:Alice@example.com;transport=tcp", "sip:alice@example.com", True),
        ("uri", "sip:1001@example.com", "sip:1001@example.com", True),
        ("uri", "tel:+12025550123", "sip:+12025550123@example.com", True),
        ("uri", "sip:1001@example.com", "sip:1001@example.org", False),
        ("uri", "sips:alice@example.com", "sip:alice@example.com", False),
        ("uri", "sip:alice@example.com", "sip:bob@example.com", False),
        ("uri", "sip:alice@example.com", "sip:\udce9@example.com", False),
        ("uri", "sip:\ud800@example.com", "sip:alice@example.com", False),
        ("uri", "", "mailto:alice@example.com", False),
        ("later", "12025550123", "tel:+12025550123", False),
    ],
    ids=ascii,
)
def test_orig_and_dest_are_compared_in_canonical_form(kind, claimed, uri, matches):
    assert failure(call(origins=[uri]), orig={kind: claimed}) == ("" if matches else "orig")
    assert failure(call(to=uri), dest={kind: [claimed]}) == ("" if matches else "dest")


def test_only_user_phone_itself_makes_an_extension_a_number():
    assert party_of(parse_uri("sip:1001@h;User=Phone;lr")) == ("tn", "1001")
    assert party_of(parse_uri("sip:1001@h;user=phonebook")) == ("uri", "sip:1001@h")


def test_orig_may_be_the_asserted_identity():
    assert failure(call(origins=["sip:anonymous@anonymous.invalid", f"tel:+{CALLER}"])) == ""
    assert failure(call(origins=[])) == "orig"


def test_one_of_several_destinations_is_enough():
    dest = {"tn": ["12025550100", CALLEE], "uri": ["sip:bob@example.com"]}
    assert failure(call(), dest=dest) == ""


@pytest.mark.parametrize(
    "dest", [{"uri": [SOS]}, {"uri": ["URN:service:SOS.fire"]}, {"tn": ["911"]}]
)
@pytest.mark.parametrize("to", [SOS, "sip:911@example.com", "sip:psap@example.org"])
@pytest.mark.parametrize("uri", [SOS, f"{SOS}.police", "tel:112"])
def test_dial_strings_and_service_urns_stand_for_each_other(dest, to, uri):
    assert failure(call("esnet.1", to=to, uri=uri), dest=dest) == ""


@pytest.mark.parametrize("dest", [{"tn": ["411"]}, {"tn": [CALLEE]}, {"uri": [f"{SOS}sy"]}])
def test_an_emergency_call_takes_no_token_for_another_callee(dest):
    assert failure(call("esnet.1", to=SOS), dest=dest) == "dest"


@pytest.mark.parametrize(
    ("to", "dest"), [(SOS, {"uri": [SOS]}), ("sip:911@example.com", {"tn": ["911"]})]
)
def test_an_emergency_token_buys_nothing_for_a_call_that_goes_elsewhere(to, dest):
    assert failure(call("esnet.1", to=to, uri=f"tel:+{CALLEE}"), dest=dest) == "dest"


@pytest.mark.parametrize(
    ("uri", "reason"),
    [
        (f"sip:+{CALLEE}@192.0.2.7:5070;transport=tcp", ""),
        ("tel:+12025550199", "dest"),
        ("sip:victim@example.com", "dest"),
        ("sip:example.com", "dest"),
    ],
)
def test_a_callback_token_holds_only_on_the_way_to_its_callee(uri, reason):
    assert failure(call("esnet.0", uri=uri, mark=True), sph="psap-callback") == reason


def test_other_priority_calls_may_be_retargeted():
    assert failure(call("ets.0", uri="sip:voicemail@example.com")) == ""
