"""Two real proxies share pools, queues, callback windows and PASSporTs through a real Redis."""

import json
import subprocess
import time
import urllib.request
from contextlib import contextmanager
from email.utils import parsedate_to_datetime
from pathlib import Path

import pytest

from tests.live.clusters import CORE, PSAP, TRUNK, cluster, joined
from tests.live.phones import until, values
from tests.live.pools.test_preemption import REASON, order_at, told
from tests.live.pools.test_queueing import queued
from tests.live.servers import rpctl
from tests.live.signing import MARK, SOS, counted, granted, token

__all__ = ["cluster"]


def test_nodes_that_race_for_a_pool_fill_it_exactly(cluster):
    nodes = cluster.pair(5, workers=4)
    phones = [node.phone() for node in nodes]
    for _ in range(30):
        for phone in phones:
            phone.send(**TRUNK)
    until(lambda: sum(node.counted("blocked") for node in nodes) >= 55)
    nodes[0].settles(5)

    def arrived():
        return {m.first("call-id") for node in nodes for m in node.callee.requests("INVITE")}

    assert len(until(lambda: len(calls := arrived()) >= 5 and calls)) == 5
    assert sum(node.counted() for node in nodes) == 60


def test_a_freed_place_goes_to_the_highest_call_that_waits_on_any_node(cluster, way):
    east, west = cluster.pair(way=way)
    caller, callee = east.connect(east.phone(), **TRUNK)
    waiting = []
    for node, marks in ((east, "ets.4"), (west, "ets.2"), (east, "ets.2"), (west, "ets.1")):
        waiting.append((node, queued(node.phone(CORE), marks, **TRUNK)))
        east.settles(1, len(waiting))
    for turn in (3, 1, 2, 0):
        caller.hang_up(callee)
        east.phone().send(**TRUNK).response(488)
        node, caller = waiting[turn]
        callee = node.callee.incoming()
        assert callee.id == caller.id
        callee.pick_up(caller)


def test_an_answered_victim_on_another_node_is_told_first(cluster, new_callee):
    far_end = new_callee()
    east, west = cluster.pair(next_hop=far_end.uri)
    victim, victims_callee = east.connect(east.phone(), callee=far_end, **TRUNK)
    caller = west.phone(CORE).send("dsn.flash", **TRUNK)
    assert far_end.incoming(caller).values == ["dsn.flash"]
    told(victim, victims_callee)
    bye, invite = order_at(far_end, ("BYE", victim), ("INVITE", caller))
    assert bye < invite
    assert caller.id in east.logged(f"preempted.*{victim.id}")
    assert [node.metric("rp_preemptions_total") for node in (east, west)] == [1, 0]


def test_a_ringing_victim_on_another_node_is_told_first(cluster, new_callee):
    far_end = new_callee()
    east, west = cluster.pair(next_hop=far_end.uri)
    victim = east.phone().send(**TRUNK)
    far_end.incoming(victim).reply("180 Ringing")
    victim.response(180)
    caller = west.phone(CORE).send("dsn.flash", **TRUNK)
    assert victim.response(488).first("reason") == REASON
    assert far_end.incoming(victim, "CANCEL").request.first("reason") == REASON
    far_end.incoming(caller)
    cancel, invite = order_at(far_end, ("CANCEL", victim), ("INVITE", caller))
    assert cancel < invite
    west.settles(1)


def test_no_worker_has_yet_to_load_the_redis_client_when_its_first_call_comes(cluster):
    node = cluster.node("east")
    maps = [Path(f"/proc/{pid}/maps").read_text() for pid in node.processes()]
    assert {"hiredis" in text for text in maps if "libpython" in text} == {True}


def windows(cluster):
    """How many callback windows have reached Redis, to which the timers send them."""
    return len(cluster.redis.client.keys("rp:*:window:*"))


def calls_back(node, caller):
    asserted = f"P-Asserted-Identity: <{PSAP}>"
    call = node.phone(CORE).send(None, MARK, asserted, caller=PSAP, uri=caller)
    return values(node.passes(call)) == ["esnet.0"]


def test_an_emergency_call_through_one_node_opens_the_callback_window_on_the_other(cluster):
    east, west = cluster.pair()
    assert not calls_back(west, "sip:alice@example.com")
    caller, psap = east.connect(east.phone(), uri=SOS, caller="sip:alice@example.com")
    caller.hang_up(psap)
    until(lambda: windows(cluster))
    assert calls_back(west, "sip:alice@example.com")
    assert not calls_back(west, "sip:bob@example.com")


def test_a_passport_used_on_one_node_is_a_replay_on_the_other(cluster):
    east, west = cluster.pair()
    header = token()
    assert granted(east, "ets.0", header) == ["ets.0"]
    assert granted(west, "ets.0", header) == []
    assert counted(west, "replayed") == 1


@contextmanager
def commands_of_workers(redis):
    """Gives a function that returns those since it was last called.

    The timer's are left out, and so is the keeper's look for other nodes' questions.
    """
    with redis.client.monitor() as monitor:
        while "beat" not in (beat := monitor.next_command())["command"].split():
            pass

        def since():
            redis.client.echo("so-far")
            seen = iter(monitor.next_command, None)
            commands = []
            while (one := next(seen))["command"] != "ECHO so-far":
                commands.append(one)
            others = {"", beat["client_port"], one["client_port"]}  # scripts have no port
            sent = [one["command"] for one in commands if one["client_port"] not in others]
            return [
                command for command in sent if not command.startswith("HGETALL rp:1:questions:")
            ]

        yield since


def test_redis_is_asked_once_to_admit_once_to_release_and_otherwise_not_at_all(cluster, way):
    node = cluster.node("east", workers=1, way=way)
    joined(node)
    phone = node.phone(CORE)
    caller, callee = node.connect(phone, **TRUNK)  # a worker's first call also brings the rules
    caller.hang_up(callee)
    with commands_of_workers(cluster.redis) as commands:
        caller, callee = node.connect(phone, "dsn.routine", **TRUNK)
        assert len(commands()) == 1
        caller.send("INVITE")
        callee.expect("INVITE")
        callee.pick_up(caller)
        for marks, uri in (
            (None, "sip:bob@b.example"),
            ("ets.1", "sip:bob@b.example"),
            (None, SOS),
        ):
            other, others_callee = node.connect(phone, marks, uri=uri)
            other.hang_up(others_callee)
        node.passes(phone.send("ets.1", method="MESSAGE", **TRUNK), "MESSAGE")
        assert commands() == []
        phone.send(**TRUNK).response(488)
        assert len(commands()) == 1
        callee.hang_up(caller)
        assert len(commands()) == 1


def test_status_shows_the_whole_cluster_and_metrics_only_each_nodes_own(cluster):
    east, west = nodes = cluster.pair(3)
    held = [node.connect(node.phone(), **TRUNK)[0] for node in (east, west, west)]
    waiter = queued(east.phone(CORE), "ets.1", **TRUNK)
    west.settles(3, 1)
    for node in nodes:
        status = json.loads(rpctl("status", "--json", "--state-dir", node.state_dir).stdout)
        (pool,) = status["pools"]
        assert status["cluster"]["nodes"] == ["east", "west"]
        assert [
            (call["node"], call["call_id"]) for call in pool["holders"] + pool["queue"]
        ] == list(
            zip(
                ("east", "west", "west", "east"), (call.id for call in (*held, waiter)), strict=True
            )
        )
    text = rpctl("status", "--state-dir", west.state_dir).stdout
    assert "Node west of east, west" in text
    assert waiter.id in text
    for name, own in {
        "rp_sessions": [1, 2],
        "rp_pool_units": [1, 2],
        "rp_queue_length": [1, 0],
        "rp_requests_total": [1, 2],
    }.items():
        assert [node.metric(name) for node in nodes] == own, name


def clock_error(node):
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(f"http://{node.metrics}/metrics", timeout=10) as response:
        return parsedate_to_datetime(response.headers["Date"]).timestamp() - time.time()


@pytest.mark.parametrize("hours", [2, -2])
def test_clocks_that_differ_do_no_harm(cluster, monkeypatch, hours):
    east = cluster.node("east", 2)
    library, source = cluster.directory / "clock.so", Path(__file__).parents[1] / "wrong_clock.c"
    subprocess.run(
        ["gcc", "-shared", "-fPIC", f"-DSKEW={hours * 3600}", "-o", library, source], check=True
    )
    with monkeypatch.context() as patch:
        patch.setenv("LD_PRELOAD", str(library))
        west = cluster.node("west", 2)
    joined(east, west)
    assert round(clock_error(west) / 3600) == hours
    # By the nodes' clocks, either these two or the two that wait would be in the wrong order.
    older, newer = (node.connect(node.phone(), **TRUNK) for node in (east, west))
    east.connect(east.phone(CORE), "dsn.flash", **TRUNK)
    told(*newer)
    first = queued(west.phone(CORE), "ets.1", **TRUNK)
    east.settles(2, 1)
    queued(east.phone(CORE), "ets.1", **TRUNK)
    east.settles(2, 2)
    older[0].hang_up(older[1])
    west.callee.incoming(first)
    east.settles(2, 1)
    for node, other in ((east, west), (west, east)):
        caller = f"sip:{node.directory.name}@example.com"
        before = windows(cluster)
        node.passes(node.phone().send(uri=SOS, caller=caller))
        until(lambda before=before: windows(cluster) > before)
        assert calls_back(other, caller)
        (pool,) = node.status()["pools"]
        assert max(call["seconds"] for call in pool["holders"] + pool["queue"]) < 600
