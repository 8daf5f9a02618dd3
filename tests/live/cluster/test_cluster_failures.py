"""Real proxies go on while nodes and Redis die, hang, return and fail over."""

import signal

import pytest

from tests.live.clusters import CORE, TRUNK, cluster, joined
from tests.live.phones import until, values
from tests.live.pools.test_preemption import told
from tests.live.pools.test_queueing import queued
from tests.live.redis_server import RedisServer, Sentinel
from tests.live.servers import rpctl
from tests.live.signing import CALLEE, PARTIES, SOS, token
from tests.live.slow_link import SlowLink

__all__ = ["cluster"]

PASSWORD = "correct-horse"


def test_the_places_and_queue_entries_of_a_killed_node_return(cluster):
    east, west = cluster.pair()
    east.connect(east.phone(), **TRUNK)
    queued(east.phone(CORE), "ets.1", **TRUNK)
    waiter = queued(west.phone(CORE), "ets.4", **TRUNK)
    west.settles(1, 2)
    east.stop(signal.SIGKILL)
    west.callee.incoming(waiter, seconds=15)
    west.settles(1, 0)
    joined(west)


def test_a_node_that_restarts_under_its_name_counts_nothing_twice(cluster):
    east, west = cluster.pair(2)
    caller, callee = east.connect(east.phone(), **TRUNK)
    east.callee.incoming(east.phone().send(**TRUNK)).reply("180 Ringing")
    queued(east.phone(CORE), "ets.1", **TRUNK)
    west.settles(2, 1)
    joined(east.restart(signal.SIGKILL), west)
    assert [call["call_id"] for call in west.pool()["holders"]] == [caller.id]
    west.connect(west.phone(), **TRUNK)
    west.phone().send(**TRUNK).response(488)
    callee.hang_up(caller)
    west.settles(1)


def test_a_second_live_node_of_one_name_refuses_to_start(cluster, way):
    first = cluster.node("east")
    caller, _ = first.connect(first.phone(), **TRUNK)
    second = cluster.node("east", started=False, way=way)
    second.launch()
    assert second.process.wait(60) != 0
    assert "Another live node is named 'east'" in second.log
    joined(first)
    assert [call["call_id"] for call in first.pool()["holders"]] == [caller.id]


@pytest.mark.parametrize("fault", ["dies", "hangs"])
def test_without_redis_each_node_has_its_share_until_the_counts_are_right_again(cluster, fault):
    east, west = cluster.pair(4)
    caller, callee = east.connect(east.phone(), **TRUNK)
    redis = cluster.redis
    redis.kill() if fault == "dies" else redis.freeze()
    east.connect(east.phone(), **TRUNK)
    east.phone().send(**TRUNK).response(488)
    assert values(east.connect(east.phone(CORE), "ets.1", **TRUNK)[1].invite) == ["ets.1"]
    assert values(east.passes(east.phone().send(uri=SOS))) == ["esnet.1"]
    west.connect(west.phone(), **TRUNK)
    caller.hang_up(callee)
    for node in (east, west):
        assert node.metric("rp_cluster_connected") == 0
        node.logged("admits from its own share")
    assert "Node east is on its own" in rpctl("status", "--state-dir", east.state_dir).stdout

    redis.start() if fault == "dies" else redis.thaw()
    joined(east, west)
    west.settles(3)
    west.connect(west.phone(), **TRUNK)
    west.phone().send(**TRUNK).response(488)
    east.logged("Redis is back")


def test_the_round_trips_of_one_request_share_one_wait(cluster):
    link = cluster.keep(SlowLink(cluster.redis))
    node = cluster.node("east", 5, link.url, patient=False, workers=1)
    joined(node)

    def call_with_a_passport():
        pooled = PARTIES | {"uri": f"sip:trunk+{CALLEE}@example.com", "to": PARTIES["uri"]}
        return node.connect(node.phone(), "ets.0", f"Identity: {token()}", **pooled)[1].invite

    call_with_a_passport()
    joined(node)
    link.delay = 0.05  # one is within the limit, but the replay check and the admission are two
    assert values(call_with_a_passport()) == ["ets.0"]
    node.logged("own share.*no answer in time")


def test_a_node_waits_as_long_as_the_other_tests_tell_it_to(cluster, way):
    link = cluster.keep(SlowLink(cluster.redis))
    link.delay = 0.1
    node = cluster.node("east", url=link.url, way=way)
    joined(node)
    node.connect(node.phone(), **TRUNK)
    node.settles(1)
    assert node.metric("rp_cluster_connected") == 1
    assert "own share" not in node.log


def preempts_across(east, west):
    victim = east.connect(east.phone(), **TRUNK)
    west.phone().send(**TRUNK).response(488)
    caller, callee = west.connect(west.phone(CORE), "dsn.flash", **TRUNK)
    told(*victim)
    return caller, callee


def test_a_password_and_tls(cluster):
    guarded = RedisServer(cluster.directory, password=PASSWORD)
    url = guarded.serve_tls()
    cluster.keep(guarded)
    preempts_across(*cluster.pair(url=url))
    refused = cluster.node("north", url=url.replace(PASSWORD, "wrong-horse"))
    refused.logged("own share.*(password|login)")
    assert refused.metric("rp_cluster_connected") == 0
    refused.connect(refused.phone(), **TRUNK)
    assert not any("horse" in node.log + str(node.status()) for node in cluster.nodes)


def test_sentinel_failover(cluster):
    def start_redis(*more):
        settings = f"masterauth {PASSWORD}", "repl-diskless-sync-delay 0", *more
        return cluster.keep(RedisServer(cluster.directory, *settings, password=PASSWORD))

    master = start_redis()
    replica = start_redis(f"replicaof 127.0.0.1 {master.port}")
    until(lambda: replica.client.info()["master_link_status"] == "up", 30)
    sentinel = cluster.keep(Sentinel(cluster.directory, master, PASSWORD))
    east, west = cluster.pair(url=f"redis+sentinel://:{PASSWORD}@127.0.0.1:{sentinel.port}/calls")
    caller, callee = preempts_across(east, west)
    until(sentinel.knows_a_replica, 30)
    master.kill()
    until(lambda: replica.client.info()["role"] == "master", 30)
    joined(east, west)
    east.phone().send(**TRUNK).response(488)
    caller.hang_up(callee)
    preempts_across(east, west)
