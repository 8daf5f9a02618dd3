"""A value gained by dialling or by PASSporT lasts for that one dialog, while it is up."""

from dataclasses import replace
from hashlib import md5

import pytest

from tests.live import signing
from tests.live.messages import split_addresses
from tests.live.phones import Call, until, values

CORE = signing.CORE
PSAP = "sip:psap@city.example.org"
SOS = {"uri": "sip:911@example.com"}
KINDS = ["911", "access number", "passport", "callback"]


@pytest.fixture
def proxy(start_proxy, way, tmp_path):
    more = {
        "access_numbers": [{"prefix": "+1710", "value": "ets.0"}],
        "peers": {"core": {"addresses": [CORE], "asserts_identity": True}},
        "callbacks": {"psaps": [PSAP]},
        "routes": [{"match": {"prefix": "trunk"}, "pool": "trunk"}],
        "pools": {"trunk": {"capacity": 1}},
    }
    return start_proxy(signing.policy(tmp_path, **more), way=way, workers=1)


def dial(proxy, kind):
    """The call, and the value that it gains."""
    if kind == "911":
        return proxy.phone().send(**SOS), "esnet.1"
    if kind == "access number":
        return proxy.phone().send(uri="sip:+17105550100@example.com"), "ets.0"
    if kind == "passport":
        return signing.send(proxy, "ets.0", signing.token()), "ets.0"
    return proxy.phone(CORE).send(None, signing.MARK, f"P-Asserted-Identity: <{PSAP}>"), "esnet.0"


def arrives_with(end, receiver, value, method="INVITE"):
    """The values that a request with this mark has at `receiver`, a phone."""
    end.send(method, f"Resource-Priority: {value}")
    cseq = f"{end.leg.cseq} {method}"
    return values(
        receiver.next(lambda m: end.owns(m) and m.method == method and m.first("cseq") == cseq)
    )


@pytest.mark.parametrize("kind", KINDS)
def test_it_holds_both_ways_until_the_call_ends(proxy, kind):
    caller, value = dial(proxy, kind)
    callee = proxy.callee.incoming(caller)
    callee.pick_up(caller)
    assert arrives_with(caller, proxy.callee, value, "UPDATE") == [value]
    assert arrives_with(callee, caller.phone, value) == [value]
    assert arrives_with(caller, proxy.callee, value, "BYE") == [value]
    assert arrives_with(caller, proxy.callee, value) == []
    assert arrives_with(callee, caller.phone, value) == []


@pytest.mark.parametrize("kind", KINDS)
def test_while_it_is_up_it_opens_no_other_dialog_and_reaches_no_other_host(proxy, new_callee, kind):
    caller, value = dial(proxy, kind)
    proxy.callee.incoming(caller).pick_up(caller)
    leg, elsewhere = caller.leg, new_callee()
    real = leg.remote, leg.target, leg.routes
    for receiver, leg.remote, leg.target, leg.routes in (
        (elsewhere, real[0] + "x", elsewhere.uri, real[2]),
        (proxy.callee, real[0] + "x", real[1], real[2]),
        (elsewhere, real[0], elsewhere.uri, real[2]),
        (elsewhere, real[0], real[1], [*real[2], f"<{elsewhere.uri};lr>"]),
        (elsewhere, real[0], real[1], [*real[2], f"<{elsewhere.uri};lr;rpriority=0>"]),
        (proxy.callee, *real[:2], [*real[2], f"<{proxy.callee.uri};lr>", f"<{elsewhere.uri};lr>"]),
    ):
        assert arrives_with(caller, receiver, value) == []
    leg.remote, leg.target, leg.routes = real
    assert arrives_with(caller, proxy.callee, value) == [value]


def test_an_early_dialog_has_it_but_not_for_an_invite_nor_after_a_failure(proxy):
    call = proxy.phone().send(**SOS)
    callee = proxy.callee.incoming(call).reply("183 Session Progress")
    early = call.phone.prepare(call_id=call.id, tag=call.leg.tag, cseq=1, **SOS)
    early.leg.establish(call.response(183))
    assert arrives_with(early, proxy.callee, "esnet.1", "PRACK") == ["esnet.1"]
    assert arrives_with(early, proxy.callee, "esnet.1") == []
    callee.reply("486 Busy Here")
    call.response(486)
    until(lambda: arrives_with(early, proxy.callee, "esnet.1", "UPDATE") == [])


def test_a_text_to_911_leaves_no_grant_behind(proxy):
    text = proxy.phone().send(method="MESSAGE", **SOS)
    request = proxy.passes(text, "MESSAGE")
    assert values(request) == ["esnet.1"]
    text.leg.routes = split_addresses(request.joined("record-route"))
    text.leg.remote, text.leg.target = text.leg.remote + ";tag=forged", proxy.callee.uri
    assert arrives_with(text, proxy.callee, "esnet.1") == []


def test_a_later_call_with_the_same_names_does_not_inherit_it(proxy):
    first, psap = proxy.connect(proxy.phone(), **SOS)
    first.hang_up(psap)
    names = {"call_id": first.id, "tag": first.leg.tag, "cseq": 5}
    second, _ = proxy.connect(first.phone, uri="sip:trunk@example.com", **names)
    second.leg.routes = first.leg.routes
    assert arrives_with(second, proxy.callee, "esnet.1") == []


def test_a_ringing_emergency_call_takes_no_other_past_a_full_pool(proxy):
    proxy.connect(proxy.phone(), uri="sip:trunk@example.com")
    call = proxy.phone().send(**SOS)
    proxy.callee.incoming(call).reply("180 Ringing")
    names = {"call_id": call.id, "tag": call.leg.tag, "cseq": 5}
    call.phone.send(uri="sip:trunk@example.com", **names).response(488)


def test_a_phone_that_uses_its_call_id_again_still_reaches_911(proxy):
    first, _ = proxy.connect(proxy.phone(), **SOS)
    again, _ = proxy.connect(first.phone, call_id=first.id, tag=first.leg.tag, cseq=5, **SOS)
    assert arrives_with(again, proxy.callee, "esnet.1") == ["esnet.1"]


def test_it_outlives_a_restart(proxy):
    caller, callee = proxy.connect(proxy.phone(), **SOS)
    proxy.restart()
    assert arrives_with(callee, caller.phone, "esnet.1") == ["esnet.1"]


def test_a_token_of_format_1_keeps_only_what_no_call_can_gain_for_itself(proxy):
    secret = (proxy.state_dir / "secret").read_text()
    grant = "g" + b"esnet.1,ets.0,dsn.routine".hex()
    digest = md5(f"{secret}{grant}|old{secret}".encode()).hexdigest()[:20]
    routes = [f"<{proxy.uri};lr;rpriority={digest};rpg={grant}>"]
    call = proxy.phone().prepare(proxy.callee.uri, routes=routes, call_id="old")
    call.leg.remote += ";tag=old"
    assert arrives_with(call, proxy.callee, "esnet.1, ets.0, dsn.routine") == ["dsn.routine"]


def test_an_ordinary_invite_does_not_inherit_an_emergency_calls_place(start_proxy, tmp_path):
    pooled = {"routes": [{"pool": "trunk"}], "pools": {"trunk": {"capacity": 1}}}
    proxy = start_proxy(signing.policy(tmp_path, **pooled))
    call = proxy.phone().send(**SOS)
    proxy.callee.incoming(call).reply("180 Ringing")
    call.phone.send(call_id=call.id, tag=call.leg.tag, cseq=5).response(482)


def test_a_call_that_is_no_longer_counted_keeps_it(start_proxy, tmp_path):
    pooled = {"routes": [{"pool": "trunk"}], "pools": {"trunk": {"capacity": 1}}}
    proxy = start_proxy(signing.policy(tmp_path, sessions={"ring_timeout": "1s"}, **pooled))
    caller = proxy.phone().send(**SOS)
    callee = proxy.callee.incoming(caller).reply("180 Ringing")
    proxy.logged("given up")
    proxy.settles(0)
    callee.pick_up(caller)
    assert arrives_with(caller, proxy.callee, "esnet.1") == ["esnet.1"]


def dial_911_with_contact(proxy, uri):
    call = proxy.phone().prepare(**SOS)
    send = call.phone.line.send
    call.phone.line.send = lambda text: send(text.replace(call.leg.contact, f"Contact: <{uri}>"))
    return call.send("INVITE")


def test_a_caller_cannot_pose_as_the_callee_to_reach_its_own_contact(proxy, new_callee):
    victim = new_callee()
    call = dial_911_with_contact(proxy, victim.uri)
    psap = proxy.callee.incoming(call)
    psap.pick_up(call)
    for phone in (call.phone, proxy.phone()):
        forged = Call(phone, replace(psap.leg, line=phone.line, target=victim.uri))
        forged.leg.cseq = psap.leg.cseq = psap.leg.cseq + 1
        assert arrives_with(forged, victim, "esnet.1") == []
    # Nor has the Contact of those requests become the callee's.
    call.leg.target = f"sip:{phone.line.address}"
    assert arrives_with(call, phone, "esnet.1") == []


@pytest.mark.parametrize(("status", "method"), [(200, "INVITE"), (183, "UPDATE")])
def test_nor_can_a_caller_who_has_forged_the_answer(proxy, new_callee, status, method):
    victim = new_callee()
    call = dial_911_with_contact(proxy, victim.uri)
    psap = proxy.callee.incoming(call).reply("180 Ringing")
    call.response(180)
    leg = replace(psap.leg, line=call.phone.line, target=victim.uri, tag="forged")
    call.phone.line.send(leg.response(psap.request, f"{status} Forged"))
    call.response(status)
    assert arrives_with(Call(call.phone, leg), victim, "esnet.1", method) == []


def test_an_answer_that_the_caller_forged_leads_no_mark_elsewhere(proxy, new_callee):
    victim, call = new_callee(), proxy.phone().send(**SOS)
    psap = proxy.callee.incoming(call).reply("180 Ringing")
    routes = call.response(180).joined("record-route")
    answer = psap.leg.response(psap.request, "200 OK").replace(psap.leg.tag, "forged")
    proxy.phone().line.send(answer.replace(psap.leg.contact, f"Contact: <{victim.uri}>"))
    call.response(200)
    assert (call.leg.target, call.leg.routes) == (victim.uri, split_addresses(routes))
    assert arrives_with(call, victim, "esnet.1") == []


def test_a_bye_without_the_token_ends_it_too(proxy):
    caller, psap = proxy.connect(proxy.phone(), **SOS)
    routes, caller.leg.routes = caller.leg.routes, [f"<{proxy.uri};lr>"]
    caller.hang_up(psap)
    caller.leg.routes = routes
    assert arrives_with(caller, proxy.callee, "esnet.1") == []


def test_it_follows_the_callee_to_the_contact_in_a_later_answer(proxy, new_callee):
    (caller, psap), moved = proxy.connect(proxy.phone(), **SOS), new_callee()
    request = psap.expect(caller.send("INVITE").sent.split()[0])
    answer = psap.leg.response(request, "200 OK")
    proxy.callee.line.send(answer.replace(psap.leg.contact, f"Contact: <{moved.uri}>"))
    caller.response(200)
    caller.leg.target = moved.uri
    assert arrives_with(caller, moved, "esnet.1") == ["esnet.1"]


def test_it_follows_the_caller_to_a_new_port(proxy):
    (caller, psap), moved = proxy.connect(proxy.phone(), **SOS), proxy.phone()
    caller.phone, caller.leg.line = moved, moved.line
    assert arrives_with(caller, proxy.callee, "esnet.1") == ["esnet.1"]
    psap.leg.target = f"sip:{moved.line.address}"
    assert arrives_with(psap, moved, "esnet.1", "UPDATE") == ["esnet.1"]


def test_in_a_pool_a_phone_that_uses_its_call_id_again_still_reaches_911(start_proxy, tmp_path):
    pooled = {"routes": [{"pool": "trunk"}], "pools": {"trunk": {"capacity": 2}}}
    proxy = start_proxy(signing.policy(tmp_path, **pooled))
    first, _ = proxy.connect(proxy.phone())
    _, psap = proxy.connect(first.phone, call_id=first.id, tag=first.leg.tag, cseq=5, **SOS)
    assert values(psap.invite) == ["esnet.1"]
    proxy.settles(1)
