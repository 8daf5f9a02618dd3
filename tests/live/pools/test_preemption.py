"""RFC 4412 sections 4.5.1 and 4.7.2.1 and RFC 4411, on the wire."""

import json

import pytest

from tests.live.messages import sdp
from tests.live.phones import until
from tests.live.servers import HOST, rpctl
from tests.live.tls import Authority

CORE = "127.0.0.2"
REASON = 'preemption;cause=1;text="UA Preemption"'


def policy(pool):
    return f"""
        version: 1
        namespaces: [drsn, dsn, ets, q735]
        peers:
          core:
            addresses: [{CORE}]
            allow: [drsn.flash-override-override, dsn.flash-override, ets.0, q735.0]
        routes: [{{pool: trunk}}]
        pools: {{trunk: {pool}}}
    """


ONE_LINE = policy("{capacity: 1, preempt: true}")


def told(*ends):
    for end in ends:
        assert end.expect("BYE").first("reason") == REASON
        end.reply("200 OK")


def order_at(phone, *events):
    heard = [(message.method, message.first("call-id")) for message in phone.heard]
    return [heard.index((method, call.id)) for method, call in events]


def test_both_legs_of_an_answered_victim_get_bye_before_the_new_call_goes_on(start_proxy, way):
    proxy = start_proxy(ONE_LINE, way=way)
    core = proxy.phone(CORE)
    victim, victims_callee = proxy.connect(core, "dsn.routine")
    caller, callee = proxy.connect(core, "dsn.flash")
    told(victim, victims_callee)
    bye, invite = order_at(proxy.callee, ("BYE", victim), ("INVITE", caller))
    assert bye < invite
    assert victims_callee.leg.tag in victims_callee.request.first("to")
    assert victim.leg.tag in victim.request.first("to")
    assert victims_callee.request.cseq > victims_callee.invite.cseq
    assert caller.id in proxy.logged(f"preempted.*{victim.id}")
    assert proxy.metric("rp_preemptions_total", namespace="dsn", priority="routine") == 1
    caller.hang_up(callee)
    proxy.settles(0)


@pytest.mark.parametrize("transport", ["udp", "tcp"])
def test_a_ringing_victim_is_cancelled_and_its_caller_told_why(start_proxy, way, transport):
    proxy = start_proxy(ONE_LINE, way=way, listen=("udp", "tcp"))
    core = proxy.phone(CORE, transport)
    for _ in range(3):
        victim = core.send()
        victims_callee = proxy.callee.incoming(victim).reply("180 Ringing")
        victim.response(180)
        caller = core.send("dsn.flash")
        assert victims_callee.cancelled().fields["reason"] == [REASON]
        assert victim.response(488).first("reason") == REASON
        proxy.passes(caller)
        cancel, invite = order_at(proxy.callee, ("CANCEL", victim), ("INVITE", caller))
        assert cancel < invite
        proxy.settles(0)


def test_a_victim_whose_callee_has_not_yet_responded_is_told_too(start_proxy):
    proxy = start_proxy(ONE_LINE)
    core = proxy.phone(CORE)
    victim = core.send()
    victims_callee = proxy.callee.incoming(victim)
    proxy.connect(core, "dsn.flash")
    assert victim.response(488).first("reason") == REASON
    victims_callee.reply("180 Ringing")
    assert victims_callee.cancelled().first("reason") == REASON
    proxy.settles(1)


def test_an_answer_that_crosses_the_preemption_is_hung_up(start_proxy, way):
    proxy = start_proxy(ONE_LINE, way=way)
    core = proxy.phone(CORE)
    victim = core.send()
    victims_callee = proxy.callee.incoming(victim).reply("180 Ringing")
    invite = victims_callee.request
    victim.response(180)
    proxy.connect(core, "dsn.flash")
    victims_callee.expect("CANCEL")
    victims_callee.reply("200 OK").reply("200 OK", to=invite)
    victims_callee.expect("ACK")
    told(victims_callee)
    if HOST == "kamailio":
        victim.response(488)
        assert not [m for m in core.heard if victim.owns(m) and m.status == 200]
    elif victim.response().status != 488:  # OpenSIPS cannot hold a 2xx back
        told(victim)
    proxy.settles(1)


def test_a_victim_over_tcp_and_with_bytes_that_are_not_utf8_is_told(start_proxy):
    proxy = start_proxy(ONE_LINE, listen=("udp", "tcp"))
    victim, victims_callee = proxy.connect(proxy.phone(listener="tcp"), call_id="caf\udce9$ru!!")
    proxy.connect(proxy.phone(CORE), "dsn.flash")
    told(victim, victims_callee)


def test_the_bye_follows_the_route_sets_of_both_legs(start_proxy, new_callee):
    proxy = start_proxy(ONE_LINE)
    upstream, downstream = new_callee(), new_callee()
    victim = proxy.phone().send(None, f"Record-Route: <{upstream.uri};lr>")
    callee = proxy.callee.incoming(victim)
    callee.request.fields["record-route"].insert(0, f"<{downstream.uri};lr>")
    callee.reply("200 OK")
    victim.response(200)
    proxy.phone(CORE).send("dsn.flash")
    for hop, end in ((upstream, victim), (downstream, callee)):
        bye = hop.incoming(victim, "BYE").request
        assert bye.fields["route"] == [f"<{hop.uri};lr>"]
        assert end.phone.line.address in bye.uri


def test_the_victim_is_the_lowest_then_the_ringing_then_the_newest(start_proxy):
    proxy = start_proxy(policy("{capacity: 4, preempt: true, cause: 2}"))
    core = proxy.phone(CORE)
    ringing = core.send("dsn.priority")
    proxy.callee.incoming(ringing).reply("180 Ringing")
    lowest, older, newer = (
        proxy.connect(core, marks)[0] for marks in ("dsn.routine", "dsn.priority", "dsn.priority")
    )
    proxy.connect(core, "dsn.flash")
    reason = lowest.expect("BYE").first("reason")
    assert reason == 'preemption;cause=2;text="Reserved Resources Preempted"'
    proxy.connect(core, "dsn.flash")
    ringing.response(488)
    proxy.connect(core, "dsn.flash")
    newer.expect("BYE")
    assert not core.requests("BYE", older)


def test_equal_never_preempts_equal_except_flash_override_override(start_proxy):
    proxy = start_proxy(ONE_LINE)
    core = proxy.phone(CORE)
    first = proxy.connect(core, "drsn.flash-override")
    core.send("drsn.flash-override").response(488)
    second = proxy.connect(core, "drsn.flash-override-override")
    told(*first)
    proxy.connect(core, "drsn.flash-override-override")
    told(*second)


def test_only_a_preemption_namespace_in_a_pool_that_allows_it_preempts(start_proxy):
    proxy = start_proxy(ONE_LINE)
    core = proxy.phone(CORE)
    proxy.connect(core)
    core.send("ets.0").response(488)
    assert proxy.reload(policy("{capacity: 1}")).returncode == 0
    core.send("dsn.flash").response(488)


def test_same_namespace_keeps_domains_apart(start_proxy):
    proxy = start_proxy(policy("{capacity: 1, preempt: same-namespace}"))
    core = proxy.phone(CORE)
    victim = proxy.connect(core, "q735.4")
    core.send("dsn.flash-override").response(488)
    proxy.connect(core, "q735.3")
    told(*victim)


def test_nobody_is_dropped_unless_that_makes_enough_room(start_proxy):
    proxy = start_proxy(policy("{capacity: 3, cost: {video: 3}, preempt: true}"))
    core = proxy.phone(CORE)
    calls = [proxy.connect(core, marks) for marks in (None, None, "dsn.flash")]
    core.send("dsn.flash", body=sdp("video")).response(488)
    assert not core.requests("BYE")
    core.send("dsn.flash-override", body=sdp("video"))
    for call in calls:
        told(*call)
    proxy.settles(3)


def test_calls_that_arrive_together_never_take_the_same_victim(start_proxy):
    proxy = start_proxy(policy("{capacity: 6, preempt: true}"), workers=4)
    core = proxy.phone(CORE)
    victims = [proxy.connect(core) for _ in range(6)]
    calls = [core.send("dsn.flash") for _ in range(10)]
    for victim in victims:
        told(*victim)
    until(lambda: proxy.counted(value="dsn.flash") == 10)
    assert sum(bool(proxy.callee.requests("INVITE", call)) for call in calls) == 6
    assert proxy.metric("rp_preemptions_total") == 6
    proxy.settles(6)


def test_a_victim_that_hangs_up_at_that_moment_harms_nobody(start_proxy):
    proxy = start_proxy(ONE_LINE, workers=4)
    core = proxy.phone(CORE)
    for round_ in range(30):
        victim, victims_callee = proxy.connect(core)
        if round_ % 2:
            victim.send("BYE")
        caller = core.send("dsn.flash")
        if not round_ % 2:
            victims_callee.send("BYE")
        callee = proxy.callee.incoming(caller)
        callee.pick_up(caller)
        assert [held["call_id"] for held in proxy.pool()["holders"]] == [caller.id]
        caller.hang_up(callee)
    proxy.settles(0)


def test_a_leg_that_answers_its_bye_at_once_does_not_cost_the_other_its_own(start_proxy):
    proxy = start_proxy(ONE_LINE, workers=4)
    core = proxy.phone(CORE)
    for _ in range(20):
        victim, victims_callee = proxy.connect(core)
        caller = core.send("dsn.flash")
        told(victims_callee, victim)
        proxy.passes(caller)


def test_status_shows_holders_and_the_queue(start_proxy):
    proxy = start_proxy(policy("{capacity: 1, queue: {length: 5}}"))
    core = proxy.phone(CORE)
    holder, _ = proxy.connect(core, "dsn.flash", call_id="[bold]\x1b[31m")
    waiter = core.send("ets.1")
    proxy.settles(1, 1)
    (pool,) = json.loads(rpctl("status", "--json", "--state-dir", proxy.state_dir).stdout)["pools"]
    assert [(call["value"], call["state"]) for call in pool["holders"]] == [
        ("dsn.flash", "answered")
    ]
    assert [call["call_id"] for call in pool["queue"]] == [waiter.id]
    text = rpctl("status", "--state-dir", proxy.state_dir).stdout
    assert waiter.id in text
    assert holder.id[:6] in text
    assert "\x1b" not in text


@pytest.mark.parametrize("transport", ["tcp", "tls"])
def test_a_proxy_without_udp_tells_a_ringing_victim_why_too(start_proxy, tmp_path, transport):
    options = Authority(tmp_path).serve_options() if transport == "tls" else ()
    far = start_proxy(
        "{version: 1, namespaces: [q735]}", listen=(transport, "udp"), options=options
    )
    proxy = start_proxy(ONE_LINE, listen=(transport,), next_hop=far.uri, options=options)
    core = proxy.phone(CORE)
    victim = core.send()
    victims_callee = far.callee.incoming(victim).reply("180 Ringing")
    victim.response(180)
    core.send("dsn.flash")
    assert victims_callee.cancelled().first("reason") == REASON
    assert victim.response(488).first("reason") == REASON
