"""The border of an emergency services network: `emergency.identifiers` and `emergency_only`."""

import json
import re

import pytest

from rp_module.shipped import SHIPPED
from tests.live.legs import Leg
from tests.live.messages import split_addresses
from tests.live.phones import Call, Phone, values
from tests.live.servers import HOST, WAYS
from tests.live.tls import Authority

CARRIER, CORE, NESTED, WIDE = "127.0.0.2", "127.0.0.3", "127.1.0.9", "127.1.2.3"
SOS = "urn:service:sos"
ID = "([A-Za-z0-9]{10,32})"
FORMS = (
    rf"<urn:emergency:uid:callid:{ID}:bcf\.example\.net>;purpose=emergency-CallId",
    rf"<urn:emergency:uid:incidentid:{ID}:bcf\.example\.net>;purpose=emergency-IncidentId",
    rf"<{ID}@bcf\.example\.net>;purpose=emergency-source",
)


def policy(per_branch=False, **more):
    keys = {
        "version": 1,
        "namespaces": ["esnet", "ets"],
        "peers": {
            "carrier": {"addresses": [CARRIER, "127.1.0.0/16"], "emergency_only": True},
            "core": {"addresses": [CORE, NESTED], "allow": ["ets.0"]},
        },
        "emergency": {"numbers": ["911"], "identifiers": "bcf.example.net"},
        "access_numbers": [{"prefix": "710", "value": "ets.0"}],
    }
    if per_branch:
        keys["peers"]["carrier"]["egress"] = {"strip": ["esnet"]}
    return json.dumps(keys | more)


def call_info(request):
    return split_addresses(request.joined("call-info"))


def identifiers(request):
    found = [re.fullmatch(*pair) for pair in zip(FORMS, call_info(request), strict=True)]
    assert all(found), call_info(request)
    return [match[1] for match in found]


@pytest.fixture(scope="module")
def hops():
    phones = Phone.listening(), Phone.listening()
    yield phones
    for phone in phones:
        phone.line.close()


@pytest.fixture(scope="module", params=[*WAYS, "serve per-branch", "native per-branch"])
def proxy(request, start_shared_proxy, hops):
    pools = {"one": {"capacity": 1, "queue": {}}}
    routes = [
        {"match": {"prefix": "555"}, "to": [hop.uri for hop in hops], "pool": "one"},
        {"match": {"prefix": "666"}, "retarget": hops[0].uri},
    ]
    way, _, per_branch = request.param.partition(" ")
    return start_shared_proxy(policy(per_branch, routes=routes, pools=pools), way=way)


def test_every_emergency_call_gets_identifiers_of_its_own_and_no_other_call_does(proxy):
    phone, seen = proxy.phone(), []
    for method in ("INVITE", "MESSAGE"):
        for uri in (SOS, "sip:911@example.com"):
            request = proxy.passes(phone.send(uri=uri, method=method), method)
            assert request.uri == uri
            seen += identifiers(request)
    assert len(set(seen)) == 12
    assert call_info(proxy.passes(proxy.phone(CORE).send("ets.0"))) == []


def test_call_and_incident_identifiers_are_kept_but_not_a_source(proxy):
    call = "<urn:emergency:uid:callid:0123456789:osp.example.com>;purpose=emergency-CallId"
    incident = "<URN:emergency:uid:incidentid:0123456789:osp.example.com> ;purpose=IncidentId"
    source = "<blameless1@bcf.example.net>;purpose=emergency-source"
    data = "<https://example.com/a,b>;purpose=EmergencyCallData.ProviderInfo"
    for brought, added in (
        ([call], FORMS[1:]),
        ([f"{data}, {incident}", source], FORMS[::2]),
        ([f"{call},\r\n {source}, {incident}", data], FORMS[2:]),
    ):
        lines = [f"Call-Info: {line}" for line in brought]
        arrived = call_info(proxy.passes(proxy.phone(CARRIER).send(None, *lines, uri=SOS)))
        kept = set(split_addresses(",".join(brought))) - {source}
        assert sorted(arrived[: len(kept)]) == sorted(kept)
        ours = arrived[len(kept) :]
        assert source not in ours
        assert all(re.fullmatch(*pair) for pair in zip(added, ours, strict=True))


def test_an_unprintable_neighbour_does_not_save_a_source_and_is_not_lost(proxy):
    source = "<blameless1@bcf.example.net>;purpose=emergency-source"
    for odd, escaped in (("\x7f", "%7F"), ("\u200b", "%E2%80%8B"), ("\udce9", "%E9")):
        line = f"Call-Info: {source}, <https://example.com/{odd}>;purpose=info"
        kept, *ours = call_info(proxy.passes(proxy.phone(CARRIER).send(None, line, uri=SOS)))
        assert kept == f"<https://example.com/{escaped}>;purpose=info"
        assert all(re.fullmatch(*pair) for pair in zip(FORMS, ours, strict=True))


@pytest.mark.parametrize("queued", [False, True], ids=["at once", "queued"])
def test_all_stays_the_same_through_retransmission_queueing_and_failover(proxy, hops, queued):
    phone, uri = proxy.phone(CARRIER), "sip:5550100@example.com"
    first = proxy.connect(proxy.phone(CORE), uri=uri, callee=hops[0]) if queued else None
    call = phone.send(None, "Call-Info: <x@example.com>;purpose=emergency-source", uri=uri)
    phone.line.send(call.sent)
    if first:
        call.response(182)
        first[0].hang_up(first[1])
    failing = hops[0].incoming(call).reply("503 Service Unavailable")
    request = proxy.passes(call, callee=hops[1])
    assert identifiers(request) == identifiers(failing.request)
    assert (failing.request.uri, request.uri, values(request)) == (SOS, SOS, ["esnet.1"])
    proxy.settles(0)


@pytest.mark.parametrize("method", ["INVITE", "MESSAGE"])
def test_all_that_an_emergency_only_peer_sends_is_an_emergency_call(proxy, method):
    before = proxy.metric("rp_emergency_calls_total")
    uris = [
        "sip:bob@example.com",
        "tel:+12025550123",
        "sip:911@example.com",
        "sip:7101@example.com",
    ]
    uris += ["urn:service:911", "911", "no_uri", f"{SOS}.fire", "URN:service:sos.fire"]
    for uri in uris:
        phone = proxy.phone(CARRIER)
        call = Call(phone, Leg(phone.line, uri, "<sip:alice@example.com>", uri)).send(method)
        request = proxy.passes(call, method)
        assert request.uri.lower() == (uri.lower() if "fire" in uri else SOS)
        assert values(request) == ["esnet.1"]
        identifiers(request)
    assert proxy.metric("rp_emergency_calls_total") == before + len(uris)


def test_it_is_never_refused_for_its_marking_and_its_dialog_is_left_alone(proxy):
    caller, callee = proxy.connect(proxy.phone(WIDE), "ets.0, esnet.4")
    assert (callee.invite.uri, values(callee.invite)) == (SOS, ["esnet.1"])
    assert "bob@example.com" in callee.invite.first("to")
    caller.send("INVITE")
    again = callee.expect("INVITE")
    assert (again.uri, call_info(again)) == (caller.leg.target, [])
    callee.pick_up(caller)
    caller.hang_up(callee)


def test_other_methods_and_other_peers_stay_ordinary(proxy):
    for source, method in ((CARRIER, "OPTIONS"), (NESTED, "INVITE"), (None, "INVITE")):
        request = proxy.passes(proxy.phone(source).send(method=method), method)
        assert (request.uri, values(request), call_info(request)) == ("sip:bob@example.com", [], [])


def test_what_its_invites_are_given_its_other_requests_are_not(start_proxy):
    proxy = start_proxy(policy(), workers=1)
    phone = proxy.phone(CARRIER)
    assert values(proxy.passes(phone.send("esnet.1"))) == ["esnet.1"]
    phone.send("esnet.1", method="OPTIONS").response(403)


def test_a_routes_retarget_has_the_last_word(proxy, hops):
    request = proxy.passes(proxy.phone(CARRIER).send(uri="sip:666@example.com"), callee=hops[0])
    assert (request.uri, values(request)) == (hops[0].uri, ["esnet.1"])


def test_it_is_not_shed_and_follows_a_reload_and_monitor_mode(start_proxy):
    proxy = start_proxy(policy(overload={"max_cps": "1/h"}))
    core, carrier = proxy.phone(CORE), proxy.phone(CARRIER)
    calls = [core.send() for _ in range(20)]
    assert calls[-1].response().status == 503
    for phone in (carrier, proxy.phone(WIDE)) * 15:
        assert proxy.passes(phone.send()).uri == SOS
    for changed in (policy(mode="monitor"), policy(peers={})):
        assert proxy.reload(changed).returncode == 0
        request = proxy.passes(carrier.send())
        assert (request.uri, values(request), call_info(request)) == ("sip:bob@example.com", [], [])


def test_it_may_be_known_by_its_certificate(start_proxy, tmp_path):
    authority, peer = Authority(tmp_path), {"tls_names": "osp.example.net", "emergency_only": True}
    text = policy(peers={"carrier": peer})
    proxy = start_proxy(text, listen=("udp", "tls"), options=authority.serve_options())
    for name, uri in (("osp.example.net", SOS), ("other.example.net", "sip:bob@example.com")):
        phone = proxy.phone(listener="tls", tls=authority.client(name))
        assert proxy.passes(phone.send()).uri == uri


def test_it_goes_where_a_script_has_sent_it_by_its_request_uri(start_proxy, hops):
    """The script knows it for an emergency call, and has a second choice."""
    config = (SHIPPED / HOST / "examples/native.cfg").read_text()
    first, second = (f'$ru = "{hop.uri}";' for hop in hops)
    config, count = re.subn(r"\$du = .*(?i:next_hop).*;", "DESTINATION", config)
    assert count == 2
    config = config.replace("DESTINATION", f"if ($avp(rp_emergency)) {first}", 1)
    config = config.replace("DESTINATION", second).replace('$rU = "voicemail";', "")
    config = config.replace(' && $rU != "voicemail"', "")
    proxy = start_proxy(policy(), way="native", config=config)
    call = proxy.phone(CARRIER).send()
    failing = hops[0].incoming(call).reply("480 Temporarily Unavailable")
    request = proxy.passes(call, callee=hops[1])
    assert (failing.request.uri, request.uri) == (SOS, SOS)
    assert identifiers(request) == identifiers(failing.request)


def test_it_stays_an_emergency_call_if_judging_fails(start_proxy):
    proxy = start_proxy(policy(), way="native", started=False)
    proxy.errors_expected = True
    proxy.script_addition = "\nfrom rp_module.decision.judge import Judge\nJudge.decide = None\n"
    assert values(proxy.passes(proxy.start().phone(CARRIER).send())) == ["esnet.1"]
    assert proxy.metric("rp_errors_total") == 1
