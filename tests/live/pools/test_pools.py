"""A call holds its place from admission to its end, however it ends."""

import signal

import pytest

from tests.live.messages import sdp
from tests.live.phones import until
from tests.live.servers import HOST
from tests.soak.memory import inspectable_kamailio, kamcmd

CORE = "127.0.0.2"


def policy(pool, rest="", route="{pool: trunk}"):
    return f"""
        version: 1
        namespaces: [dsn, ets, wps]
        peers: {{core: {{addresses: [{CORE}], allow: [dsn.flash-override, ets.0, wps.0]}}}}
        routes: [{route}]
        pools: {{trunk: {pool}}}
        {rest}
    """


ONE_LINE = policy("{capacity: 1}")


def test_a_full_pool_refuses_until_either_side_hangs_up(start_proxy, way):
    proxy = start_proxy(ONE_LINE, way=way)
    phone = proxy.phone()
    caller, callee = proxy.connect(phone)
    assert phone.send().response(488).first("warning").startswith("370 ")
    assert proxy.metric("rp_sessions", pool="trunk", namespace="none") == 1
    caller.hang_up(callee)
    caller, callee = proxy.connect(phone)
    callee.hang_up(caller)
    proxy.connect(phone)
    assert (proxy.counted("accepted"), proxy.counted("blocked"), proxy.counted()) == (3, 1, 4)
    assert proxy.metric("rp_pool_capacity", pool="trunk") == 1


def test_cancel_and_failure_free_the_place(start_proxy, way):
    proxy = start_proxy(ONE_LINE, way=way)
    phone = proxy.phone()
    caller = phone.send()
    callee = proxy.callee.incoming(caller).reply("180 Ringing")
    caller.response(180)
    proxy.settles(1)
    caller.send("CANCEL")
    callee.cancelled()
    caller.response(487)
    proxy.settles(0)
    proxy.passes(phone.send())
    proxy.settles(0)


def test_a_call_that_rings_too_long_is_ended(start_proxy):
    proxy = start_proxy(policy("{capacity: 1}", "sessions: {ring_timeout: 1s}"))
    caller = proxy.phone().send()
    callee = proxy.callee.incoming(caller).reply("180 Ringing")
    caller.response(408)
    assert "preemption" not in callee.cancelled().first("reason")
    proxy.settles(0)


def test_an_emergency_call_that_rings_too_long_loses_its_place_but_can_be_answered(start_proxy):
    proxy = start_proxy(policy("{capacity: 1}", "sessions: {ring_timeout: 300ms}"))
    caller = proxy.phone().send(uri="urn:service:sos")
    psap = proxy.callee.incoming(caller).reply("180 Ringing")
    proxy.logged("given up")
    proxy.settles(0)
    psap.pick_up(caller)
    caller.hang_up(psap)


def test_an_answer_that_is_never_acknowledged_is_ended(start_proxy, way):
    proxy = start_proxy(policy("{capacity: 1}", "sessions: {ack_timeout: 1s}"), way=way)
    caller = proxy.phone().send()
    callee = proxy.callee.incoming(caller).reply("200 OK")
    caller.response(200)
    callee.expect("BYE")
    caller.expect("BYE")
    proxy.settles(0)


@pytest.mark.kamailio
@pytest.mark.parametrize("fate", ["given up", "emergency", "BYE", "preempted", "ACK with a body"])
def test_the_note_of_an_awaited_ack_does_not_outlive_the_wait(start_proxy, fate):
    timers = "sessions: {ack_timeout: 2s}" if fate in ("given up", "emergency") else ""
    proxy = start_proxy(policy("{capacity: 1, preempt: true}", timers), **inspectable_kamailio())
    caller = proxy.phone().send(uri="urn:service:sos" if fate == "emergency" else "sip:bob@h")
    callee = proxy.callee.incoming(caller).reply("200 OK")
    caller.response(200)

    def is_noted():
        return caller.id in kamcmd(proxy, "htable.dump", "rp_unacknowledged")

    assert is_noted()
    if fate == "BYE":
        caller.hang_up(callee)
    elif fate == "preempted":
        proxy.phone(CORE).send("dsn.flash")
    elif fate == "ACK with a body":
        caller.send("ACK", body=sdp("audio"))
    until(lambda: not is_noted())


@pytest.mark.parametrize("fate", ["silent", "481 Call Does Not Exist"])
def test_a_call_whose_peer_vanishes_is_ended(start_proxy, fate):
    proxy = start_proxy(policy("{capacity: 1}", "sessions: {probe: 300ms}"))
    caller, callee = proxy.connect(proxy.phone())
    for _ in range(4):
        for end in (caller, callee):
            end.expect("OPTIONS")
            end.reply("200 OK")
    proxy.settles(1)
    caller.expect("OPTIONS")
    caller.reply("200 OK")
    if fate != "silent":
        callee.expect("OPTIONS")
        callee.reply(fate)
    while caller.phone.next(lambda m: m.method in ("OPTIONS", "BYE")).method != "BYE":
        caller.reply("200 OK", to=caller.phone.heard[-1])
    proxy.settles(0)
    proxy.logged("given up.*one end")


def test_a_call_ends_at_its_longest_duration(start_proxy):
    proxy = start_proxy(policy("{capacity: 1}", "sessions: {probe: 0, max_duration: 1s}"))
    caller, callee = proxy.connect(proxy.phone())
    caller.expect("BYE")
    callee.expect("BYE")
    proxy.settles(0)


def test_a_retry_after_407_holds_one_place(start_proxy, way):
    proxy = start_proxy(ONE_LINE, way=way)
    caller = proxy.phone().send()
    challenge = 'Proxy-Authenticate: Digest realm="far", nonce="n"'
    proxy.callee.incoming(caller).reply("407 Proxy Authentication Required", challenge)
    caller.log_in("alice")
    callee = proxy.callee.incoming(caller)
    callee.pick_up(caller)
    proxy.settles(1)
    caller.hang_up(callee)
    proxy.settles(0)


def test_a_failover_holds_one_place(start_proxy, new_callee, way):
    first, second = new_callee(), new_callee()
    route = f'{{pool: trunk, to: ["{first.uri}", "{second.uri}"]}}'
    proxy = start_proxy(policy("{capacity: 1}", route=route), way=way)
    caller = proxy.phone().send()
    first.incoming(caller).reply("503 Service Unavailable")
    callee = second.incoming(caller)
    proxy.phone().send().response(488)
    callee.pick_up(caller)
    callee.hang_up(caller)
    proxy.settles(0)


def fork_of(call):
    """The same request under another branch, as a forking proxy upstream would send it."""
    twin = call.phone.prepare(call_id=call.id, tag=call.leg.tag)
    return twin.send("INVITE")


def test_forks_hold_one_place_until_the_last_has_failed(start_proxy):
    proxy = start_proxy(ONE_LINE)
    caller = proxy.phone().send()
    first = proxy.callee.incoming(caller)
    twin = fork_of(caller)
    second = proxy.callee.incoming(caller)
    first.reply("486 Busy Here")
    caller.response(486)
    proxy.phone().send().response(488)
    second.pick_up(twin)
    proxy.settles(1)
    twin.hang_up(second)
    proxy.settles(0)


def test_only_one_fork_may_be_answered(start_proxy):
    proxy = start_proxy(ONE_LINE)
    caller = proxy.phone().send()
    first = proxy.callee.incoming(caller)
    fork_of(caller)
    second = proxy.callee.incoming(caller)
    first.pick_up(caller)
    second.reply("200 OK")
    assert second.leg.tag in second.expect("BYE").first("to")
    second.reply("200 OK")
    if HOST == "opensips":  # it cannot hold a 2xx back
        assert second.leg.tag in caller.phone.next(lambda m: m.status == 200).first("to")
    fork_of(caller).response(482)
    proxy.settles(1)


def test_a_spiral_holds_one_place(start_proxy):
    route = '{match: {prefix: alias}, retarget: "sip:bob@example.com", to: "PROXY", pool: trunk}'
    proxy = start_proxy(ONE_LINE)
    routes = route.replace("PROXY", proxy.uri) + ", {pool: trunk}"
    assert proxy.reload(policy("{capacity: 1}", route=routes)).returncode == 0
    caller, callee = proxy.connect(proxy.phone(), uri="sip:alias@example.com")
    assert len(callee.invite.fields["via"]) == 3
    assert proxy.pool()["sessions"] == 1
    callee.hang_up(caller)
    proxy.settles(0)


def test_a_cancel_that_crosses_the_answer_holds_no_place_for_ever(start_proxy):
    proxy = start_proxy(ONE_LINE)
    caller = proxy.phone().send()
    callee = proxy.callee.incoming(caller).reply("180 Ringing")
    invite = callee.request
    caller.response(180)
    caller.send("CANCEL")
    callee.expect("CANCEL")
    callee.reply("200 OK").request = invite
    callee.pick_up(caller)
    proxy.settles(1)
    caller.hang_up(callee)
    proxy.settles(0)


MEDIA = policy("{capacity: 5, cost: {audio: 1, video: 4}}")
VIDEO = sdp("audio", "video")


def test_cost_comes_from_the_sdp_even_inside_a_multipart_body(start_proxy):
    proxy = start_proxy(MEDIA)
    parts = (
        "--b\r\nContent-Type: text/plain\r\n\r\nm=audio 1\r\n"
        f"--b\r\nContent-Type: application/sdp\r\n\r\n{VIDEO}\r\n--b--\r\n"
    )
    phone = proxy.phone()
    caller = phone.send(None, "Content-Type: multipart/mixed; boundary=b", body=parts)
    proxy.callee.incoming(caller).pick_up(caller, body=VIDEO)
    proxy.settles(4)
    phone.send(body=VIDEO).response(488)
    proxy.connect(phone, body=VIDEO.replace("m=video 9", "m=video 0"))
    proxy.settles(5)


def test_adding_video_is_admitted_or_refused_without_ending_the_call(start_proxy, way):
    proxy = start_proxy(MEDIA, way=way)
    phone = proxy.phone()
    (caller, callee), (other, others_callee) = proxy.connect(phone), proxy.connect(phone)
    callee.send("INVITE", body=VIDEO)
    caller.expect("INVITE")
    proxy.settles(5)
    caller.reply("488 Not Acceptable Here")
    callee.response(488)
    proxy.settles(2)

    caller.send("INVITE", body=VIDEO)
    callee.expect("INVITE")
    callee.pick_up(caller, body=VIDEO)
    other.send("INVITE", body=VIDEO).response(488)
    proxy.settles(5)

    caller.send("INVITE")
    callee.expect("INVITE")
    callee.pick_up(caller)
    proxy.settles(2)
    other.hang_up(others_callee)
    proxy.settles(1)


def test_a_reserve_keeps_the_last_units_for_its_rank_and_above(start_proxy):
    proxy = start_proxy(policy("{capacity: 3, reserve: {ets.3: 2}}"))
    core = proxy.phone(CORE)
    proxy.connect(core)
    core.send().response(488)
    core.send("ets.4").response(488)
    proxy.connect(core, "ets.3")
    proxy.connect(core, "dsn.routine")
    core.send("dsn.flash").response(488)


def test_a_limit_caps_a_namespace(start_proxy):
    proxy = start_proxy(policy("{capacity: 3, limit: {wps: 1}}"))
    core = proxy.phone(CORE)
    proxy.connect(core, "wps.4")
    core.send("wps.0").response(488)
    proxy.connect(core, "ets.4")


def test_a_pool_for_each_callee_is_busy_when_full(start_proxy, way):
    proxy = start_proxy(policy("{per: callee, capacity: 1}"), way=way)
    phone = proxy.phone()
    proxy.connect(phone, uri="sip:bob@example.com")
    phone.send(uri="sip:%62ob@EXAMPLE.com:5060;transport=udp").response(486)
    proxy.connect(phone, uri="sip:carol@example.com")


def test_a_forged_to_tag_gets_no_call_past_the_pool(start_proxy, way):
    proxy = start_proxy(ONE_LINE, way=way)
    forged = proxy.phone().prepare(
        proxy.callee.uri, routes=[f"<{proxy.uri};lr;rpriority={'0' * 20};rpg=s>"]
    )
    forged.leg.remote += ";tag=forged"
    forged.send("INVITE").response(488)
    assert not proxy.callee.requests("INVITE")


def test_many_callers_at_once_never_exceed_the_capacity(start_proxy, way):
    proxy = start_proxy(policy("{capacity: 5}"), way=way, workers=4)
    phone = proxy.phone()
    calls = [phone.send() for _ in range(40)]
    until(lambda: proxy.counted() == 40)
    assert len({invite.first("call-id") for invite in proxy.callee.requests("INVITE")}) == 5
    assert proxy.counted("blocked") == len(calls) - 5


def test_after_kill_9_answered_calls_keep_their_places_and_the_rest_are_free(start_proxy, way):
    proxy = start_proxy(policy("{capacity: 2, queue: {length: 5}}"), way=way)
    core = proxy.phone(CORE)
    caller, callee = proxy.connect(core)
    proxy.callee.incoming(core.send()).reply("180 Ringing")
    core.send("ets.0").response(182)
    proxy.settles(2, waiting=1)
    proxy.restart(signal.SIGKILL)
    proxy.settles(1)
    proxy.connect(core)
    core.send().response(488)
    callee.hang_up(caller)
    proxy.settles(1)
