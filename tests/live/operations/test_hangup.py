"""rpctl status names a call's parties, and rpctl hangup ends it."""

import pytest

from tests.live.clusters import cluster
from tests.live.operations.test_records import CORE, POOLED, TRUNK, has
from tests.live.phones import until, values
from tests.live.pools.test_queueing import queued
from tests.live.servers import rpctl

__all__ = ["cluster"]


def hang_up(proxy, call_id):
    return rpctl("hangup", call_id, "--state-dir", proxy.state_dir)


def get_bye(*ends):
    for end in ends:
        assert "Ended by the operator" in end.expect("BYE").first("reason")
        end.reply("200 OK")


def test_a_call_is_ended_in_whatever_state_it_is(start_proxy, way):
    proxy = start_proxy(POOLED, way=way)
    core = proxy.phone(CORE)
    caller, callee = proxy.connect(core, "dsn.flash", **TRUNK)
    first, second = (queued(core, "ets.1", **TRUNK) for _ in range(2))
    proxy.settles(1, 2)
    shown = rpctl("status", "--state-dir", proxy.state_dir).stdout.splitlines()
    (row,) = (line.split() for line in shown if caller.id in line)
    assert row[-2:] == ["sip:alice@example.com", "sip:trunk@example.com"]

    assert hang_up(proxy, first.id).stdout.startswith("Ended the waiting call from sip:alice@")
    first.response(487)
    assert hang_up(proxy, caller.id).stdout.startswith("Ended the answered call")
    get_bye(caller, callee)
    ringing = proxy.callee.incoming(second)
    ringing.reply("180 Ringing")
    second.response(180)
    assert hang_up(proxy, second.id).stdout.startswith("Ended the ringing call")
    ringing.cancelled()
    second.response(487)
    proxy.settles(0)
    for call in (caller, first, second):
        has(proxy, call, end="hangup")
    gone = hang_up(proxy, caller.id)
    assert (gone.returncode, "found no call" in gone.stderr) == (1, True)


@pytest.mark.parametrize(
    ("old", "new", "value"),
    [("", "", "esnet.1"), ("esnet, ", "", None), ("dsn.flash,", "esnet.4, dsn.flash,", "esnet.1")],
    ids=["given its value", "without esnet", "within its peer's grant"],
)
def test_an_emergency_call_outside_the_pools_is_shown_and_ended(start_proxy, old, new, value):
    proxy = start_proxy(POOLED.replace(old, new))
    core, mark = proxy.phone(CORE), "Priority: psap-callback"
    caller, callee = proxy.connect(core, uri="sip:911@example.com")
    psap, called = proxy.connect(core, None, mark, "P-Asserted-Identity: <sip:psap@example.org>")
    proxy.connect(core, "dsn.flash")
    emergency, callback = proxy.status()["emergency_calls"]
    assert (emergency["call_id"], emergency["value"]) == (caller.id, value)
    assert (callback["call_id"], callback["kind"]) == (psap.id, "callback")
    shown = rpctl("status", "--state-dir", proxy.state_dir).stdout.splitlines()
    (row,) = (line.split() for line in shown if caller.id in line)
    assert row[-4:] == ["sip:alice@example.com", "sip:911@example.com", "answered", "emergency"]

    callee.send("INFO", "Resource-Priority: esnet.1")
    assert values(caller.expect("INFO")) == ["esnet.1"]
    caller.reply("200 OK")
    assert "Ended the answered emergency call" in hang_up(proxy, caller.id).stdout
    get_bye(caller, callee)
    psap.hang_up(called)
    assert has(proxy, caller, end="hangup")["duration"] > 0
    assert has(proxy, psap, end="bye")["duration"] > 0
    assert proxy.status()["emergency_calls"] == []


def test_callers_who_share_a_capacity_are_shown_each_by_name(start_proxy):
    policy = POOLED.replace("capacity: 1,", "per: caller, capacity: 1,")
    proxy = start_proxy(policy.replace("users: [", 'users: [{id: "*@example.com", capacity: 2}, '))
    proxy.connect(proxy.phone(CORE), None, "P-Asserted-Identity: <sip:alice@example.com>", **TRUNK)
    (call,) = proxy.pool()["holders"]
    assert (call["caller"], call["counted_as"]) == ("sip:alice@example.com", "*@example.com")


def test_a_call_on_another_node_is_shown_and_ended(cluster):
    east, west = cluster.pair(2)
    caller, callee = east.connect(east.phone(), **TRUNK)
    other, _ = west.connect(west.phone(), caller="sip:carol@example.com", **TRUNK)
    assert {(c["node"], c["caller"], c["callee"]) for c in west.pool()["holders"]} == {
        ("east", "sip:alice@example.com", "sip:trunk@example.com"),
        ("west", "sip:carol@example.com", "sip:trunk@example.com"),
    }
    until(lambda: len(west.status()["cluster"]["nodes"]) == 2)
    assert hang_up(west, caller.id).stdout.endswith("on node east.\n")
    get_bye(caller, callee)
    west.settles(1)
    assert [call["call_id"] for call in east.pool()["holders"]] == [other.id]


def test_status_and_doctor_tell_of_a_failed_reload_until_one_succeeds(start_proxy):
    proxy = start_proxy(POOLED)

    def told():
        outputs = (rpctl(c, "--state-dir", proxy.state_dir).stdout for c in ("status", "doctor"))
        return ["last reload failed" in text and "'capcity'" in text for text in outputs]

    assert proxy.reload(POOLED.replace("capacity", "capcity")).returncode == 1
    assert told() == [True, True]
    found = rpctl("lookup", "core", "--state-dir", proxy.state_dir)
    assert f"Peer core  [{proxy.policy}:5]" in found.stdout
    assert proxy.reload(POOLED).returncode == 0
    assert told() == [False, False]


def test_report_finds_the_running_servers_records(start_proxy):
    proxy = start_proxy(POOLED)
    proxy.passes(call := proxy.phone(CORE).send("ets.1"))
    has(proxy, call, outcome="accepted")
    table = rpctl("report", "--by", "peer", "--since", "1h", "--state-dir", proxy.state_dir).stdout
    assert table.splitlines()[-1].split()[:4] == ["core", "1", "1", "0"]
