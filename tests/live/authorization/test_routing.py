"""`routes` and `egress`, on the wire."""

import time

import pytest

from tests.live.phones import values
from tests.live.servers import free_port

CORE, OTHER, CARRIER = "127.0.0.2", "127.0.0.3", "127.0.0.9"


def policy(routes, egress="{strip: [dsn], map: {wps.0: ets.0}}"):
    return f"""
        version: 1
        namespaces: [dsn, ets, wps]
        peers:
          core: {{addresses: [{CORE}], allow: [dsn.flash, ets.0, wps.0]}}
          other: {{addresses: [{OTHER}]}}
          carrier: {{addresses: [{CARRIER}], allow: [dsn.flash, wps.0], egress: {egress}}}
        routes: [{routes}]
    """


def hops(*callees):
    return "{to: [" + ", ".join(f'"{getattr(hop, "uri", hop)}"' for hop in callees) + "]}"


def test_the_first_matching_route_wins(start_proxy, new_callee, way):
    conditions = [
        "at_least: dsn.flash",
        "namespace: [ets, wps]",
        "peer: other",
        'prefix: "+44"',
        "method: MESSAGE",
    ]
    ends = [new_callee() for _ in conditions]
    routes = (
        f'{{match: {{{match}}}, to: "{end.uri}"}}'
        for match, end in zip(conditions, ends, strict=True)
    )
    proxy = start_proxy(policy(", ".join(routes)), way=way)
    core = proxy.phone(CORE)
    proxy.passes(core.send("dsn.flash, ets.0"), callee=ends[0])
    proxy.passes(core.send("wps.3"), callee=ends[1])
    proxy.passes(proxy.phone(OTHER).send(uri="sip:+441@example.com"), callee=ends[2])
    request = proxy.passes(core.send(uri="tel:+44-20-7946-0000"), callee=ends[3])
    assert request.uri == "tel:+44-20-7946-0000"
    proxy.passes(core.send(method="MESSAGE"), "MESSAGE", callee=ends[4])
    proxy.passes(core.send("dsn.immediate"))


def test_retarget_changes_the_request_uri(start_proxy, new_callee, way):
    desk = new_callee()
    target = f"sip:command@{desk.line.address}"
    proxy = start_proxy(
        policy(f'{{match: {{at_least: dsn.flash}}, retarget: "{target}"}}'), way=way
    )
    request = proxy.passes(proxy.phone(CORE).send("dsn.flash"), callee=desk)
    assert (request.uri, request.first("to")) == (target, "<sip:bob@example.com>")


@pytest.mark.parametrize("method", ["INVITE", "MESSAGE"])
def test_the_next_hop_is_tried_on_5xx_and_on_silence(start_proxy, new_callee, way, method):
    failing, silent, working = new_callee(), new_callee(), new_callee()
    proxy = start_proxy(policy(hops(failing, silent, working)), way=way)
    call = proxy.phone(CORE).send("ets.0", method=method)
    failing.incoming(call, method).reply("500 Server Internal Error")
    silent.incoming(call, method)
    # Timer A sends copies at 0.5, 1.5 and 3.5 s: the hop is given up between the last two.
    assert values(proxy.passes(call, method, callee=working)) == ["ets.0"]
    assert len(silent.requests(method)) <= 3
    assert proxy.counted() == 1


def test_a_hop_that_cannot_be_reached_is_passed_over(start_proxy, new_callee, way):
    working = new_callee()
    closed = f"sip:127.0.0.1:{free_port()};transport=tcp"
    proxy = start_proxy(policy(hops(closed, working)), way=way)
    assert values(proxy.passes(proxy.phone(CORE).send("ets.0"), callee=working)) == ["ets.0"]


def test_ringing_and_refusal_are_not_failures_of_the_hop(start_proxy, new_callee):
    first, second = new_callee(), new_callee()
    proxy = start_proxy(policy(hops(first, second)))
    call = proxy.phone(CORE).send("ets.0")
    ringing = first.incoming(call).reply("180 Ringing")
    deadline = time.monotonic() + 2.5
    assert not second.listen(deadline - time.monotonic())
    ringing.reply("486 Busy Here")
    call.response(486)
    assert not second.requests("INVITE")


def test_egress_applies_to_each_branch_after_failover_too(start_proxy, new_callee, way):
    inside, carrier, inside_again = new_callee(), new_callee(CARRIER), new_callee()
    proxy = start_proxy(policy(hops(inside, carrier, inside_again)), way=way)
    call = proxy.phone(CORE).send("DSN.flash, wps.0, other.1")
    seen = []
    for hop in (inside, carrier, inside_again):
        end = hop.incoming(call).reply("503 Service Unavailable")
        seen.append(end.values)
    whole = ["DSN.flash", "wps.0", "other.1"]
    assert seen == [whole, ["other.1", "ets.0"], whole]


def test_egress_follows_the_hosts_own_routing_and_the_dialog(start_proxy, new_callee, way):
    carrier = new_callee(CARRIER)
    proxy = start_proxy(policy("", "{strip: all}"), way=way, next_hop=carrier.uri)
    caller, callee = proxy.connect(proxy.phone(CORE), "dsn.flash, other.1", callee=carrier)
    assert "resource-priority" not in callee.invite.fields
    caller.send("INFO", "Resource-Priority: dsn.flash")
    assert "resource-priority" not in callee.expect("INFO").fields
    callee.send("INFO", "Resource-Priority: dsn.flash")
    assert values(caller.expect("INFO")) == ["dsn.flash"]


def test_egress_applies_to_responses(start_proxy, way):
    proxy = start_proxy(policy(""), way=way)
    call = proxy.phone(CARRIER).send("dsn.flash, wps.0")
    proxy.callee.incoming(call).reply("180 Ringing", "Resource-Priority: dsn.flash, wps.0")
    assert values(call.response(180)) == ["ets.0"]
    unmarked = proxy.phone(CARRIER).send()
    proxy.callee.incoming(unmarked).reply("180 Ringing", "Resource-Priority: dsn.bogus, other.1")
    assert values(unmarked.response(180)) == ["other.1"]
