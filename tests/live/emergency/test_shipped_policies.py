"""No shipped policy refuses an emergency call when its pools are full."""

import json

import pytest
import yaml

from rp_module.shipped import SHIPPED
from tests.live.messages import sdp
from tests.live.phones import values
from tests.live.servers import rpctl

EMERGENCIES = ("sip:911@example.com", "urn:service:sos")


def on_loopback(profile, next_hop=None):
    """What `rpctl init` writes, with its examples of addresses replaced; and each peer's."""
    policy = yaml.safe_load(rpctl("init", "--profile", profile, "-").stdout)
    addresses = {name: f"127.0.0.{2 + n}" for n, name in enumerate(policy["peers"])}
    for name, peer in policy["peers"].items():
        peer["addresses"] = [addresses[name]]
    for route in policy["routes"]:
        if "to" in route:
            route["to"] = [next_hop]
    return json.dumps(policy), addresses


def fill(proxy, phone, calls, **options):
    up = [proxy.connect(phone, **options) for _ in range(calls)]
    assert phone.send(**options).response().status in (486, 488)
    return up


def test_mlpp_lets_911_onto_a_full_link(start_proxy, way):
    policy, addresses = on_loopback("mlpp")
    proxy = start_proxy(policy, way=way)
    phone = proxy.phone(addresses["public-gateway"])
    fill(proxy, phone, 24)
    for uri in EMERGENCIES:
        proxy.connect(proxy.phone(), uri=uri)
    proxy.passes(phone.send(uri=EMERGENCIES[0], body=sdp("audio", "video")))
    proxy.settles(26, name="link")
    assert not proxy.callee.requests("BYE")


def test_mlpp_does_not_take_911_from_the_backbone_for_one_busy_line(start_proxy, way):
    policy, addresses = on_loopback("mlpp")
    proxy = start_proxy(policy, way=way)
    backbone = proxy.phone(addresses["backbone"])
    fill(proxy, backbone, 1)
    for uri in EMERGENCIES * 5:
        proxy.connect(backbone, uri=uri)
    proxy.settles(1, name="lines")


def test_carrier_sends_911_on_at_once_past_full_trunks_and_their_queue(start_proxy, way):
    policy, addresses = on_loopback("carrier")
    proxy = start_proxy(policy, way=way)
    partner = proxy.phone(addresses["partner"])
    fill(proxy, proxy.phone(addresses["transit"]), 114)
    for _ in range(6):
        proxy.connect(partner, "ets.0")
    partner.send("ets.0").response(182)
    phone = proxy.phone(addresses["mobile-core"])
    for uri in EMERGENCIES:
        proxy.connect(phone, uri=uri)
    assert 182 not in [message.status for message in phone.heard]
    proxy.settles(122, 1)


def test_carrier_limits_each_customer_but_not_its_911_and_knows_gets_in_each_form(start_proxy):
    policy, addresses = on_loopback("carrier")
    proxy = start_proxy(policy)
    core, ann = proxy.phone(addresses["mobile-core"]), "P-Asserted-Identity: <tel:+13035550101>"
    for number in ("+17106274387", "1-710-627-4387", "7106274387", "7105550"):
        _, callee = proxy.connect(core, None, ann, uri=f"sip:{number}@example.com")
        assert values(callee.invite) == ([] if number == "7105550" else ["ets.0"])
    core.send(None, ann).response(486)
    for _ in range(3):
        proxy.connect(core, None, ann, uri=EMERGENCIES[0])
    for number in range(5):
        proxy.connect(core, None, f"P-Asserted-Identity: <sip:{number}@customer.example>")


def test_as_sip_holds_each_direction_to_its_budget_and_both_to_the_total(start_proxy):
    policy, addresses = on_loopback("as-sip")
    proxy = start_proxy(policy, subscribers=["commander@example.org"])
    backbone, local = proxy.phone(addresses["backbone"]), proxy.phone()
    fill(proxy, backbone, 16)
    victim, _ = fill(proxy, local, 8)[-1]
    chief = local.send(uri="sip:*915550100@example.org", caller="sip:commander@example.org")
    callee = proxy.callee.incoming(chief.log_in("commander"))
    assert (callee.request.uri, callee.values) == ("sip:5550100@example.org", ["uc-000000.6"])
    assert victim.expect("BYE").first("reason") == 'preemption;cause=5;text="Network Preemption"'
    proxy.connect(backbone, uri=EMERGENCIES[0])
    assert [proxy.pool(name)["units"] for name in ("inbound", "outbound", "total")] == [17, 8, 25]


@pytest.mark.parametrize("uri", EMERGENCIES)
def test_esinet_gives_the_psap_the_callers_number(start_proxy, way, new_callee, uri):
    psap, number = new_callee(), "<tel:+12025550123>"
    policy, addresses = on_loopback("esinet", psap.uri)
    proxy = start_proxy(policy, way=way)
    carrier = proxy.phone(addresses["originating-carrier"])
    for phone, arrives in ((carrier, number), (proxy.phone(), "")):
        call = phone.send(None, f"P-Asserted-Identity: {number}", uri=uri)
        invite = proxy.passes(call, callee=psap)
        assert invite.joined("p-asserted-identity") == arrives
        assert invite.joined("resource-priority") == "esnet.1"
        assert invite.joined("call-info").count("bcf.example.org>") == 3
    forged = carrier.send("esnet.4", "P-Asserted-Identity: <sip:supervisor@psap.example.org>")
    invite = proxy.passes(forged, callee=psap)
    assert (invite.uri, invite.joined("resource-priority")) == ("urn:service:sos", "esnet.1")


def test_the_playground_lets_911_through_while_its_trunk_is_full(start_proxy, way):
    proxy = start_proxy((SHIPPED / "etc/policy.yaml").read_text(), way=way)
    fill(proxy, proxy.phone(), 2, uri="sip:trunk@example.com")
    for uri in EMERGENCIES:
        proxy.connect(proxy.phone(), uri=uri)
