"""The PASSporTs that the proxy adds. jwcrypto verifies them."""

import time

import pytest

from tests.live.phones import values
from tests.live.signing import CORE, MARK, SIGNER, SOS, counted, policy, send, token
from tests.unit.passport.tokens import CALLEE, CALLER, claims, verified_claims


def signed(request):
    return [verified_claims(header, SIGNER) for header in request.fields.get("identity", [])]


def auth(request):
    return [each["rph"]["auth"] for each in signed(request)]


@pytest.fixture(scope="module")
def proxy(start_shared_proxy, tmp_path_factory):
    users = [{"id": "sip:chief@example.com", "allow": ["ets.0"]}]
    text = policy(tmp_path_factory.mktemp("keys"), sign=True, unauthorized="downgrade", users=users)
    return start_shared_proxy(text, subscribers=["chief@example.com"])


def test_only_what_was_granted_is_signed(proxy):
    request = proxy.passes(send(proxy, "dsn.flash, ets.0, wps.0", source=CORE))
    [ours] = signed(request)
    assert ours == claims(ours["iat"], "ets.1")
    assert ours["iat"] == pytest.approx(time.time(), abs=60)
    assert "date" in request.fields


@pytest.mark.parametrize("marks", [None, "wps.0", "dsn.flash", "ets.bogus"])
def test_without_a_granted_value_of_its_namespaces_nothing_is_signed(proxy, marks):
    assert signed(proxy.passes(send(proxy, marks, source=CORE))) == []


@pytest.mark.parametrize(
    ("uri", "to", "dest"),
    [
        (f"{SOS}.fire", None, {"uri": [SOS]}),
        (SOS, "sip:911@example.com", {"tn": ["911"]}),
        ("sip:911@example.com", f"tel:+{CALLEE}", {"tn": ["911"]}),
    ],
)
def test_an_emergency_call_is_signed_for_the_service(proxy, uri, to, dest):
    [ours] = signed(proxy.passes(send(proxy, None, uri=uri, to=to)))
    assert ours == claims(ours["iat"], "esnet.1", dest=dest)


def test_a_subscriber_is_signed_as_who_logged_in_whatever_from_says(proxy):
    [ours] = signed(proxy.passes(send(proxy, "ets.0").log_in("chief")))
    assert ours["orig"] == {"uri": "sip:chief@example.com"}


def test_a_valid_token_is_not_signed_over(proxy):
    request = proxy.passes(send(proxy, "wps.0, ets.1", token("wps.0"), source=CORE))
    assert sorted(auth(request)) == [["ets.1"], ["wps.0"]]


def test_a_token_for_a_changed_value_gives_way_to_ours(start_proxy, new_callee, tmp_path, way):
    gateway = new_callee("127.0.0.4")
    peers = {"gateway": {"addresses": ["127.0.0.4"], "egress": {"strip": ["wps"]}}}
    text = policy(tmp_path, sign=True, peers=peers, routes=[{"to": [gateway.uri]}])
    proxy = start_proxy(text, way=way)
    request = proxy.passes(send(proxy, "ets.0, wps.0", token("ets.0", "wps.0")), callee=gateway)
    assert (values(request), auth(request)) == (["ets.0"], [["ets.0"]])


@pytest.mark.parametrize("brought", [False, True], ids=["unsigned", "signed without sph"])
def test_two_proxies_in_a_row_sign_and_verify_a_callback(start_proxy, tmp_path, way, brought):
    second = start_proxy(policy(tmp_path), way=way)
    text = policy(tmp_path, sign=True, callbacks={"psaps": [f"+{CALLER}"]})
    first = start_proxy(text, way=way, next_hop=second.uri)
    headers = [MARK, f"P-Asserted-Identity: <tel:+{CALLER}>"]
    marking = ("esnet.0", token("esnet.0")) if brought else (None,)
    call = send(first, *marking, headers=headers, source=CORE)
    request = second.passes(call)
    assert (request.first("priority"), values(request)) == ("psap-callback", ["esnet.0"])
    ours = signed(request)[-1]
    assert ours == claims(ours["iat"], "esnet.0", sph="psap-callback")
    assert (counted(first, "signed"), counted(second, "valid")) == (1, 1 + brought)

    request = second.passes(send(first, "esnet.0", headers=headers))
    assert not request.fields.keys() & {"priority", "resource-priority", "identity"}
