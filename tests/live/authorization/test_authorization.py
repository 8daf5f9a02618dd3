"""Who may claim what, on the wire."""

import pytest

from tests.live.phones import offers, values

POLICY = """
    version: 1
    namespaces: [dsn, ets, wps]
    peers:
      core: {addresses: [127.0.0.2], asserts_identity: true, allow: [dsn.immediate]}
      lenient: {addresses: [127.0.0.3], allow: [dsn.priority, ets.3], unauthorized: downgrade}
      quiet: {addresses: [127.0.0.4], unauthorized: strip, malformed: reject, advertise: none}
      routine: {addresses: [127.0.0.5], allow: [dsn.flash], default: dsn.routine}
      paired: {addresses: [127.0.0.6], allow: [ets.0, wps.0], wps_requires_ets: true}
      block: {addresses: [127.0.1.0/24], allow: [ets.4]}
      inside_block: {addresses: [127.0.1.7], allow: [ets.0]}
    users:
      - {id: "sip:chief@example.com", allow: [dsn.flash-override]}
      - {id: "+12025550123", allow: [ets.0], destinations: ["+1*"]}
      - {id: "*@fire.example.org", allow: [ets.2], default: ets.4}
"""
CHIEF = "P-Asserted-Identity: <sip:chief@example.com>"


@pytest.fixture(scope="module")
def proxy(start_shared_proxy):
    return start_shared_proxy(POLICY, subscribers=["chief@example.com", "guest@example.com"])


def test_each_way_in_passes_the_authorized_and_refuses_the_rest(start_proxy, way):
    proxy = start_proxy(POLICY, way=way)
    core = proxy.phone("127.0.0.2")
    caller, callee = proxy.connect(core, "dsn.immediate")
    assert values(callee.invite) == ["dsn.immediate"]
    caller.hang_up(callee)
    assert offers(core.send("dsn.flash").response(403)) == [
        "dsn.immediate",
        "dsn.priority",
        "dsn.routine",
    ]
    # With no digest to offer, a challenge would be a dead end.
    proxy.phone().send("dsn.routine").response(403)
    assert values(proxy.passes(proxy.phone().send())) == []
    assert proxy.counted("accepted", "dsn.immediate") == 1
    assert proxy.counted("forbidden", "dsn.flash") == 1
    assert proxy.counted("accepted", "none.none") == 1
    assert proxy.counted() == 4


def test_a_stranger_is_challenged_and_then_judged(proxy):
    request = proxy.passes(proxy.phone().send("dsn.flash-override").log_in("chief"))
    assert values(request) == ["dsn.flash-override"]
    assert "proxy-authorization" not in request.fields


def test_a_subscriber_without_a_grant_is_forbidden(proxy):
    refusal = proxy.phone().send("dsn.routine").log_in("guest").response(403)
    assert refusal.fields["accept-resource-priority"] == [""]


def test_unverified_credentials_grant_nothing(proxy):
    proxy.phone().send("dsn.flash").log_in("chief", "wrong").response(407)
    proxy.phone().send("dsn.flash").log_in("nobody").response(407)


def test_replayed_credentials_are_refused(proxy):
    phone = proxy.phone()
    first = phone.send("dsn.flash").log_in("chief")
    proxy.passes(first)
    phone.send("dsn.flash", first.proof).response(407)


def test_from_and_an_untrusted_assertion_grant_nothing(proxy):
    proxy.phone().send("dsn.flash", CHIEF, caller="sip:chief@example.com").response(407)
    proxy.phone("127.0.0.2").send("dsn.flash", caller="sip:chief@example.com").response(403)
    assert values(proxy.passes(proxy.phone("127.0.0.4").send("dsn.flash", CHIEF))) == []


@pytest.mark.parametrize("source", ["127.0.0.1", "127.0.0.3"])
def test_an_untrusted_assertion_is_removed(proxy, source):
    assert "p-asserted-identity" not in proxy.passes(proxy.phone(source).send(None, CHIEF)).fields


def test_a_grant_is_the_union_of_the_peers_and_the_asserted_users(proxy):
    asserted = 'P-Asserted-Identity: "Doe, J" <sip:j@fire.example.org>'
    request = proxy.passes(proxy.phone("127.0.0.2").send("dsn.immediate, ets.2", asserted))
    assert values(request) == ["dsn.immediate", "ets.2"]
    assert request.first("p-asserted-identity") == asserted.partition(": ")[2]


def test_every_value_is_authorized_not_only_the_highest(proxy):
    proxy.phone("127.0.0.2").send("dsn.immediate, wps.4").response(403)


def test_destinations_restrict_a_grant(proxy):
    core, asserted = proxy.phone("127.0.0.2"), "P-Asserted-Identity: <tel:+1-202-555-0123>"
    home = core.send("ets.0", asserted, uri="sip:+13015550100@example.com;user=phone")
    assert values(proxy.passes(home)) == ["ets.0"]
    core.send("ets.0", asserted, uri="sip:+442079460000@example.com").response(403)


def test_downgrade_goes_to_the_ceiling_or_strips(proxy):
    request = proxy.passes(proxy.phone("127.0.0.3").send("dsn.flash, ets.0, wps.0, Other.X"))
    assert sorted(values(request)) == ["Other.X", "dsn.priority", "ets.3"]


@pytest.mark.parametrize(("treatment", "status"), [("reject", 403), ("strip", None)])
def test_the_unauthenticated_treatment(start_proxy, treatment, status):
    policy = f"{{version: 1, namespaces: [dsn], unauthenticated: {treatment}}}"
    proxy = start_proxy(policy, subscribers=["chief@example.com"])
    call = proxy.phone().send("dsn.flash")
    if status:
        call.response(status)
    else:
        assert values(proxy.passes(call)) == []
    assert proxy.counted("forbidden" if status else "stripped", "dsn.flash") == 1


def test_the_longest_prefix_names_the_peer(proxy):
    assert values(proxy.passes(proxy.phone("127.0.1.7").send("ets.0"))) == ["ets.0"]
    assert offers(proxy.phone("127.0.1.8").send("ets.0").response(403)) == ["ets.4"]


def test_a_default_is_inserted_only_where_its_namespace_is_missing(proxy):
    peer = proxy.phone("127.0.0.5")
    assert values(proxy.passes(peer.send())) == ["dsn.routine"]
    assert values(proxy.passes(peer.send("dsn.flash"))) == ["dsn.flash"]
    firefighter = "P-Asserted-Identity: <sip:j@fire.example.org>"
    assert values(proxy.passes(proxy.phone("127.0.0.2").send(None, firefighter))) == ["ets.4"]


def test_wps_may_be_made_to_require_ets(proxy):
    peer = proxy.phone("127.0.0.6")
    assert values(proxy.passes(peer.send("wps.1"))) == []
    assert values(proxy.passes(peer.send("wps.1, ets.0"))) == ["wps.1", "ets.0"]


def test_malformed_values_may_be_rejected(proxy):
    proxy.phone("127.0.0.4").send("dsn").response(400)


@pytest.mark.parametrize(
    "method",
    [
        "INVITE",
        "PRACK",
        "UPDATE",
        "REFER",
        "MESSAGE",
        "SUBSCRIBE",
        "NOTIFY",
        "REGISTER",
        "INFO",
        "PUBLISH",
    ],
)
def test_every_method_is_judged(proxy, method):
    core = proxy.phone("127.0.0.2")
    core.send("dsn.flash", method=method).response(403)
    assert values(proxy.passes(core.send("dsn.priority", method=method), method)) == [
        "dsn.priority"
    ]
    challenged = proxy.phone().send("dsn.flash", method=method).log_in("chief")
    assert values(proxy.passes(challenged, method)) == ["dsn.flash"]
