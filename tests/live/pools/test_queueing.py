"""RFC 4412 section 4.5.2, on the wire."""

import re

import pytest

from tests.live.phones import until, values
from tests.live.pools.test_pools import CORE, policy
from tests.live.servers import HOST


def queued(phone, marks, **options):
    call = phone.send(marks, **options)
    call.response(182)
    return call


def test_a_freed_place_goes_to_the_highest_rank_and_then_to_the_first_come(start_proxy, way):
    proxy = start_proxy(policy("{capacity: 1, queue: {length: 5}}"), way=way, workers=4)
    core = proxy.phone(CORE)
    caller, callee = proxy.connect(core)
    waiting = []
    for marks in ("ets.4", "ets.1", "ets.1", "ets.0"):
        waiting.append(queued(core, marks))
        proxy.settles(1, len(waiting))
    assert proxy.metric("rp_queue_length", pool="trunk", namespace="ets", priority="1") == 2
    for turn in (3, 1, 2, 0):
        caller.hang_up(callee)
        core.send().response(488)
        caller, callee = waiting[turn], proxy.callee.incoming()
        assert callee.id == caller.id
        callee.pick_up(caller)
    assert proxy.counted("accepted") == 5
    assert proxy.metric("rp_queue_wait_seconds_count", pool="trunk") == 4


def test_only_values_of_a_queue_namespace_wait(start_proxy):
    proxy = start_proxy(policy("{capacity: 1, queue: {length: 5}}"))
    core = proxy.phone(CORE)
    proxy.connect(core)
    core.send("dsn.flash").response(488)


def test_182_is_repeated_until_the_wait_times_out(start_proxy, way):
    proxy = start_proxy(policy("{capacity: 1, queue: {timeout: 1500ms, repeat: 300ms}}"), way=way)
    core = proxy.phone(CORE)
    proxy.connect(core)
    call = queued(core, "ets.0")
    call.response(182)
    call.response(182)
    call.response(408)
    proxy.settles(1)
    assert proxy.counted("timeout", "ets.0") == 1


def test_a_full_rank_refuses_and_a_full_queue_gives_up_its_lowest(start_proxy):
    proxy = start_proxy(policy("{capacity: 1, queue: {length: 1, total: 2}}"))
    core = proxy.phone(CORE)
    proxy.connect(core)
    lowest = queued(core, "ets.3")
    proxy.settles(1, 1)
    core.send("ets.3").response(488)
    queued(core, "ets.2")
    proxy.settles(1, 2)
    core.send("ets.4").response(488)
    queued(core, "ets.0")
    lowest.response(408)
    proxy.settles(1, 2)


def test_cancel_leaves_the_queue(start_proxy, way):
    proxy = start_proxy(policy("{capacity: 1, queue: {length: 5}}"), way=way)
    core = proxy.phone(CORE)
    caller, callee = proxy.connect(core)
    call = queued(core, "ets.0")
    proxy.settles(1, 1)
    call.send("CANCEL").response(487)
    proxy.settles(1)
    caller.hang_up(callee)
    proxy.settles(0)
    assert not proxy.callee.requests("INVITE", call)
    assert proxy.counted("cancelled", "ets.0") == 1


def test_a_resumed_call_goes_on_just_as_one_that_never_waited(start_proxy, new_callee, way):
    first, second = new_callee(), new_callee("127.0.0.9")
    proxy = start_proxy(
        f"""
        version: 1
        namespaces: [ets, wps, dsn]
        peers:
          core: {{addresses: [{CORE}], allow: [ets.2, dsn.routine], unauthorized: downgrade}}
          carrier: {{addresses: [127.0.0.9], egress: {{strip: [dsn]}}}}
        routes:
          - {{pool: trunk, retarget: "sip:desk@example.com", to: ["{first.uri}", "{second.uri}"]}}
        pools: {{trunk: {{capacity: 1, queue: {{length: 5}}}}}}
        """,
        way=way,
    )
    core = proxy.phone(CORE)
    sent = "ets.0, dsn.routine, Other.1", "P-Asserted-Identity: <sip:x@example.com>"

    def outgoing(call):
        refusing = first.incoming(call)
        refusing.reply("503 Service Unavailable")
        answering = second.incoming(call)
        seen = first.raw[refusing.request], second.raw[answering.request]
        answering.pick_up(call)
        return answering, [re.sub(rb"z9hG4bK[0-9a-f.]+|[0-9a-f.]{16,}", b"", data) for data in seen]

    direct = core.send(*sent)
    callee, expected = outgoing(direct)
    waiting = core.send(*sent)
    waiting.response(182)
    direct.hang_up(callee)
    callee, found = outgoing(waiting)
    assert found == expected
    assert found[1].startswith(b"INVITE sip:desk@example.com ")
    assert b"Resource-Priority: Other.1, ets.2\r\n" in found[1]
    callee.hang_up(waiting)
    proxy.settles(0)


@pytest.mark.parametrize("late", [0.0, 0.15, 0.2, 0.25])
def test_a_place_freed_as_the_wait_times_out_is_never_lost(start_proxy, late):
    proxy = start_proxy(policy("{capacity: 1, queue: {timeout: 200ms}}"))
    core = proxy.phone(CORE)
    caller, callee = proxy.connect(core)
    call = queued(core, "ets.0")
    core.listen(late)
    caller.hang_up(callee)
    until(lambda: proxy.counted(value="ets.0"))
    if proxy.counted("accepted", "ets.0"):
        assert values(proxy.passes(call)) == ["ets.0"]
    else:
        call.response(408)
    proxy.settles(0)


def test_cancels_that_race_with_resumption_leave_nothing_behind(start_proxy):
    proxy = start_proxy(policy("{capacity: 1, queue: {length: 5}}"), workers=4)
    core = proxy.phone(CORE)
    for round_ in range(20):
        caller, callee = proxy.connect(core)
        call = queued(core, "ets.0")
        caller.hang_up(callee)
        if proxy.callee.listen(round_ / 2000) and proxy.callee.requests("INVITE", call):
            proxy.passes(call)
        else:
            call.send("CANCEL").response(200, "CANCEL")
            if proxy.callee.requests("INVITE", call):
                proxy.callee.incoming(call).reply("487 Request Terminated")
            call.response(487)
        proxy.settles(0)


def test_a_call_cancelled_just_as_its_turn_comes_is_not_taken_for_a_victim(start_proxy, way):
    proxy = start_proxy(policy("{capacity: 1, queue: {length: 5}}"), way=way, started=False)
    # The CANCEL's worker has seen the call waiting, and gets to the ledger only after the timer.
    proxy.script_addition = f"""
import pathlib, time
from rp_module.admission.embedded.ledger import EmbeddedLedger
release = EmbeddedLedger.release
def late_release(self, key, *rest, **named):
    deadline = time.monotonic() + 10
    while (call := self.get(key)) and call.state.name == "WAITING" and time.monotonic() < deadline:
        pathlib.Path("{proxy.directory}/seen").touch()
        time.sleep(0.001)
    return release(self, key, *rest, **named)
EmbeddedLedger.release = late_release
"""
    core = proxy.start().phone(CORE)
    if HOST == "opensips":  # its timer starts in a worker, which could be the one that is held up
        until(lambda: "the timer moves" in proxy.log, 60)
    caller, callee = proxy.connect(core)
    call = queued(core, "ets.0")
    call.send("CANCEL")
    until((proxy.directory / "seen").exists)
    caller.hang_up(callee)
    call.response(200, "CANCEL")
    if proxy.callee.requests("INVITE", call):
        proxy.callee.incoming(call).reply("487 Request Terminated")
    assert "reason" not in call.response(487).fields
    proxy.settles(0)


def test_a_call_that_has_its_182_keeps_its_slot_from_a_later_one(start_proxy, way):
    proxy = start_proxy(policy("{capacity: 1, queue: {length: 1}}"), way=way, started=False)
    # The first call's worker is slow to enter it into the queue.
    proxy.script_addition = """
import time
from rp_module.admission.embedded.ledger import EmbeddedLedger
wait = EmbeddedLedger.wait
def slow_wait(self, claim, *rest):
    time.sleep(0.5 if claim.call_id == "first" else 0)
    return wait(self, claim, *rest)
EmbeddedLedger.wait = slow_wait
"""
    core = proxy.start().phone(CORE)
    caller, callee = proxy.connect(core)
    first = core.send("ets.0", call_id="first")
    first.response(182)
    core.send("ets.0").response(488)
    caller.hang_up(callee)
    proxy.callee.incoming(first)
