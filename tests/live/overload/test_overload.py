"""The fixed limits, on the wire: `max_cps` and a peer's `rate`."""

import time

import pytest

from tests.live.phones import until, values
from tests.live.servers import rpctl

CORE = "127.0.0.2"
POLICY = f"""
    version: 1
    namespaces: [esnet, ets]
    peers:
      core: {{addresses: [{CORE}], allow: [ets.0], asserts_identity: true}}
      block: {{addresses: [127.8.0.0/16], allow: [ets.0]}}
      metered: {{addresses: [127.0.0.3], allow: [ets.0], rate: 1/m}}
    users: [{{id: "sip:chief@example.com", allow: [ets.0]}}]
    emergency: {{numbers: ["911"]}}
    access_numbers: [{{prefix: "+1710", value: ets.2}}]
    callbacks: {{psaps: ["sip:psap@example.org"]}}
"""
# One ordinary request at the start, and no other for as long as a test lasts.
CEILING = POLICY + "    overload: {max_cps: 0.001}\n"
CALLBACK = "Priority: psap-callback", "P-Asserted-Identity: <sip:psap@example.org>"


def test_beyond_max_cps_ordinary_requests_get_503_and_the_rest_go_on(start_proxy, way):
    proxy = start_proxy(CEILING, way=way)
    stranger, core = proxy.phone(), proxy.phone(CORE)
    caller, callee = proxy.connect(stranger)
    for method in ("INVITE", "MESSAGE", "REGISTER"):
        assert "retry-after" not in stranger.send(method=method).response(503).fields
    core.send("other.1").response(503)
    core.send(None, "Priority: psap-callback").response(503)
    stranger.send("ets.0").response(403)
    for call, marks in (
        (core.send("ets.4"), "ets.4"),
        (stranger.send(uri="sip:911@example.com"), "esnet.1"),
        (stranger.send(uri="tel:+1-710-555-0100"), "ets.2"),
        (core.send(None, *CALLBACK), "esnet.0"),
    ):
        assert values(proxy.passes(call)) == [marks]
    caller.send("INVITE")
    callee.expect("INVITE")
    callee.pick_up(caller)
    callee.hang_up(caller)
    assert (proxy.counted("shed"), proxy.counted()) == (5, 11)
    assert "5 requests shed" in rpctl("status", "--state-dir", proxy.state_dir).stdout
    assert len(proxy.callee.requests("ACK")) == 6


@pytest.mark.parametrize("shares", ["false", "true"])
def test_what_is_spent_while_the_timer_works_out_a_budget_is_not_given_again(
    start_proxy, way, shares
):
    policy = CEILING.replace("rate: 1/m", f"overload_control: {shares}")
    proxy = start_proxy(policy, way=way, started=False)
    # The timer has read what is left, and goes on only when the test lets it.
    proxy.script_addition = f"""
import pathlib, time
from rp_module.overload.controller import Controller
step, here = Controller.step, pathlib.Path("{proxy.directory}")
def held_step(*arguments):
    while (here / "hold").exists():
        (here / "held").touch()
        time.sleep(0.001)
    return step(*arguments)
Controller.step = held_step
"""
    phone = proxy.start().phone()
    (proxy.directory / "hold").touch()
    until((proxy.directory / "held").exists)
    proxy.passes(phone.send())
    (proxy.directory / "hold").unlink()
    until(lambda: proxy.counted("accepted"))
    phone.send().response(503)


def test_a_retransmission_of_an_admitted_call_is_not_refused(start_proxy, way):
    proxy = start_proxy(CEILING, way=way)
    phone = proxy.phone()
    call = phone.send()
    callee = proxy.callee.incoming(call).reply("180 Ringing")
    call.response(180)
    phone.send().response(503)
    phone.line.send(call.sent)
    call.response(180)
    call.send("CANCEL")
    callee.cancelled()
    call.response(487)


def test_a_subscriber_gets_through_by_way_of_the_challenge(start_proxy):
    proxy = start_proxy(CEILING, subscribers=["chief@example.com"])
    proxy.passes(proxy.phone().send())
    assert values(proxy.passes(proxy.phone().send("ets.0").log_in("chief"))) == ["ets.0"]


def test_max_cps_lets_that_many_through(start_proxy):
    proxy = start_proxy(POLICY + "    overload: {max_cps: 20}\n")
    phone, start = proxy.phone(), time.monotonic()
    statuses = [phone.next(phone.send().owns).status for _ in range(300)]
    assert 20 <= statuses.count(100) <= 22 + 20 * (time.monotonic() - start)
    assert statuses.count(100) + statuses.count(503) == 300


def test_a_peer_beyond_its_rate_is_ordinary_but_its_emergency_calls_are_not(start_proxy, way):
    proxy = start_proxy(POLICY, way=way, workers=4)
    peer = proxy.phone("127.0.0.3")
    seen = [values(proxy.passes(peer.send("ets.0"))) for _ in range(6)]
    assert seen == [["ets.0"], [], [], [], [], []]
    assert values(proxy.passes(peer.send(uri="urn:service:sos"))) == ["esnet.1"]
    assert proxy.counted("stripped", "ets.0") == 5
