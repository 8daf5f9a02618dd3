"""Two nodes and a Redis that works."""

import time

import pytest

from rp_module.admission.ledger import Admission, ClusterState, LedgerError, PoolView
from rp_module.admission.stores import open_ledger
from rp_module.policy.model import Callbacks, Cluster, Pool, Queue
from tests.live.redis_nodes import nodes, server
from tests.unit.admission.ledger_cases import (
    LATER,
    NOW,
    admit,
    claim,
    fill,
    policy_with,
    story,
    wait,
)
from tests.unit.admission.ledger_race import (
    PROCESSES,
    churn,
    eventually,
    peak_of_race,
    run,
    victims_in,
)

__all__ = ["nodes", "server"]

POLICY = policy_with(Pool("trunk", 2, queue=Queue(timeout=1e9, repeat=1e9), preempt="any"))


@pytest.fixture
def pair(server, nodes):
    return [nodes.start(server.url, POLICY, name) for name in ("east", "west")]


def test_a_policy_with_a_cluster_opens_the_redis_store(server, nodes, tmp_path):
    policy = policy_with(cluster=Cluster(server.url, "edge"))
    nodes.opened.append(ledger := open_ledger(tmp_path, policy))
    eventually(lambda: ledger.cluster_state().connected, ledger)
    assert ledger.cluster_state() == ClusterState("edge", True, ("edge",), "")


def test_racing_nodes_never_exceed_the_capacity(server, nodes, pair):
    names = ["east", "west"] * 2
    openers = [lambda name=name: nodes.open(server.url, POLICY, name) for name in names]
    assert peak_of_race(openers, 500, *pair) == 2
    assert pair[0].cluster_pools() == [PoolView("trunk", 2, 0, {}, {})]


def test_racing_nodes_with_several_pools_leave_nothing_behind(server, nodes):
    lines = Pool("lines", 2, "caller", queue=Queue(), preempt="any")
    policy = policy_with(Pool("trunk", 5, queue=Queue(3, 6), preempt="any"), lines)
    pair = [nodes.start(server.url, policy, name) for name in ("east", "west")]

    def work(node, name):
        churn(nodes.open(server.url, policy, node), name, lambda number: number < 300)

    victims = victims_in(run(work, [("east", "a"), ("west", "b"), ("west", "c")], *pair))
    assert len(set(victims)) == len(victims) > 0
    empty = [PoolView("trunk", 5, 0, {}, {}), PoolView("lines", 2, 0, {}, {})]
    eventually(lambda: pair[0].cluster_pools() == empty, *pair)


def test_a_victim_on_another_node_frees_all_its_places(server, nodes):
    policy = policy_with(Pool("x", 1, preempt="any"), Pool("y", 1, queue=Queue(timeout=1e9)))
    east, west = (nodes.start(server.url, policy, name) for name in ("east", "west"))
    fill(east, "", pool="y x")
    wait(west, "w", "ets.0", pool="y")
    wait(west, "flash", "dsn.flash", pool="x")
    assert (story(east), sorted(story(west))) == (["PREEMPTED a"], ["RESUME flash", "RESUME w"])
    assert [pool.units for pool in east.pools()] == [0, 0]


def test_a_freed_place_goes_to_the_highest_call_on_any_node(pair):
    east, west = pair
    fill(east, "", "")
    wait(east, "low", "ets.2")
    wait(west, "high", "ets.0")
    east.release("a", NOW)
    assert (story(east), story(west)) == ([], ["RESUME high"])
    assert [node.pools()[0].units for node in pair] == [1, 1]
    assert west.cluster_pools() == [PoolView("trunk", 2, 2, {"": 1, "ets.0": 1}, {"ets.2": 1})]
    assert [(holder.node, holder.value) for holder in west.holders(9)] == [
        ("east", ""),
        ("east", "ets.2"),
        ("west", "ets.0"),
    ]


def test_a_victim_on_another_node_is_told_before_its_preemptor_resumes(pair):
    east, west = pair
    fill(east, "", "")
    east.update("b", None, b"dialog")
    wait(west, "x", "dsn.flash")
    assert story(west) == []
    (event,) = east.poll(NOW)
    assert (event.session.claim.data, event.by_call_id) == (b"dialog", "x@example.com")
    assert story(west) == []
    assert (story(east), story(west)) == ([], ["RESUME x"])


def test_a_preemptor_does_not_wait_long_for_a_silent_node(pair):
    east, west = pair
    fill(east, "", "")
    wait(west, "x", "dsn.flash")
    assert story(west, NOW + 0.5) == ["RESUME x"]
    assert (story(east), story(west)) == (["PREEMPTED b"], [])


def test_clocks_that_differ_change_nobodys_turn(pair):
    east, west = pair
    fill(east, "", "")
    wait(east, "first", "ets.0", now=NOW + 3600)
    wait(west, "second", "ets.0", now=NOW - 3600)
    east.release("a", NOW + 3600)
    assert (story(west, NOW - 3600), story(east, NOW + 3600)) == ([], ["RESUME first"])


def test_callback_windows_and_tokens_are_shared(server, nodes):
    policy = policy_with(callbacks=Callbacks(window=60))
    east, west = (nodes.start(server.url, policy, name) for name in ("east", "west"))
    admit(east, "sos", pool="", callers=("alice",))
    east.poll(NOW)
    assert [west.had_emergency_call(["x", name], LATER) for name in ("alice", "bob")] == [
        True,
        False,
    ]
    east.release("sos", NOW)
    east.poll(NOW + 59.9)
    eventually(lambda: not west.had_emergency_call(["alice"], NOW))

    assert east.first_use(b"token", "a", NOW, 60)
    assert [west.first_use(b"token", key, LATER, 60) for key in "ba"] == [False, True]


def test_a_call_costs_one_round_trip_each_way_and_others_none(server, pair):
    def round_trips():
        return server.client.info("stats")["total_reads_processed"]

    east, _ = pair
    fill(east, "")
    before = round_trips()
    for key, pool in [("pooled", "trunk"), ("followed", "")]:
        assert admit(east, key, pool=pool) is Admission.ADMITTED
        assert admit(east, key, pool=pool) is Admission.KNOWN
        assert east.update(key, LATER, b"dialog", answered=True)
        assert east.get(key) == east.release(key, NOW)
    assert round_trips() - before == 2 + 1  # the last is the question itself


def test_keys_have_the_prefix_the_format_and_one_hash_tag_for_each_pool(server, pair):
    east, _ = pair
    fill(east, "", "")
    wait(east, "w", "ets.0")
    keys = {key.decode() for key in server.client.scan_iter()} - {"rp:1:nodes"}
    assert {key.partition("}")[0] for key in keys} == {"rp:1:pool:{trunk"}
    for key in "wab":
        east.release(key, NOW)
    left = {key.decode().split(":")[4] for key in server.client.scan_iter("rp:1:pool:*")}
    assert left == {"epochs", "leases", "rules"}


def test_a_pool_that_leaves_one_nodes_policy_gets_that_nodes_places_back(pair):
    east, west = pair
    fill(east, "", "")
    east.poll(NOW)
    east.use(policy_with(generation=1))
    eventually(lambda: west.cluster_pools()[0].units == 0, east)
    assert east.get("a")


def test_a_dead_nodes_places_and_turns_return(server, nodes):
    policy = policy_with(Pool("trunk", 450, queue=Queue(timeout=1e9, repeat=1e9)))
    dead = nodes.start(server.url, policy, "dead", lease=0.3)
    for number in range(450):
        admit(dead, str(number))
    wait(dead, "gone", "ets.0")
    west = nodes.start(server.url, policy, "west")
    wait(west, "w", "ets.2")
    alone = [PoolView("trunk", 450, 1, {"ets.2": 1}, {})]
    eventually(lambda: west.cluster_pools() == alone == west.pools(), west)
    assert west.cluster_state().nodes == ("west",)


@pytest.mark.parametrize(("place", "kept"), [("east", 1), ("a new disk", 0)])
def test_a_node_that_restarts_counts_nothing_twice(server, nodes, pair, place, kept):
    east, west = pair
    fill(east, "", "")
    east.update("a", None, answered=True)
    east.close()
    restarted = nodes.start(server.url, POLICY, "east", place=place, watch=0.1)
    assert restarted.cluster_state().connected
    assert west.cluster_pools()[0].units == kept


def test_a_second_live_node_with_the_name_is_refused(server, nodes, pair):
    east, _ = pair
    assert east.admit(claim("a"), NOW, 2 * NOW).admission is Admission.ADMITTED

    def start_twin():
        with pytest.raises(LedgerError, match="Another live node is named 'east'"):
            nodes.start(server.url, POLICY, "east", time.time(), place="twin")

    twin = PROCESSES.Process(target=start_twin)
    twin.start()
    eventually(lambda: not twin.is_alive(), east)
    assert twin.exitcode == 0
    assert east.cluster_pools()[0].units == 1
