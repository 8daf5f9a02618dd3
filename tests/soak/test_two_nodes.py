"""The same traffic over two nodes, while one of them and Redis are killed and restarted."""

import os
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from threading import Event

import pytest

from tests.live.clusters import make_patient
from tests.live.phones import until
from tests.live.redis_server import RedisServer
from tests.soak.plots import CAPACITY, CUSTOMERS, LINES, policy
from tests.soak.traffic import Traffic

CALLS = int(os.environ.get("RP_SOAK_CLUSTER_CALLS", "2000"))
SEED = int(os.environ.get("RP_SOAK_SEED", "1"))
ROUNDS = max(1, CALLS // 10_000)
GAUGES = ("rp_sessions", "rp_queue_length", "rp_pool_units")


def are_joined(nodes):
    return all(node.metric("rp_cluster_connected") for node in nodes) and all(
        node.metric("rp_cluster_nodes") == len(nodes) for node in nodes
    )


def let_calls_pass(traffic):
    goal = traffic.sent + CALLS // (4 * ROUNDS + 1)
    until(lambda: traffic.sent >= goal, 30 + CALLS / 200)


def make_trouble(traffic, redis, nodes):
    for round_ in range(ROUNDS):
        node, address = nodes[round_ % 2], traffic.nodes[round_ % 2]
        let_calls_pass(traffic)
        assert node.metric("rp_errors_total") == 0  # a restart would hide them
        node.stop(signal.SIGKILL)
        traffic.dead.add(address)
        let_calls_pass(traffic)
        node.start()
        traffic.dead.remove(address)
        let_calls_pass(traffic)
        redis.kill()
        let_calls_pass(traffic)
        redis.start()
        until(lambda: are_joined(nodes), 30)


def leftovers(redis, nodes):
    found = {(node.address, name): node.metric(name) for node in nodes for name in GAUGES}
    for key in redis.client.keys("rp:1:pool:*"):
        if key.split(b":")[4] not in (b"epochs", b"leases", b"rules"):
            found[key] = redis.client.dump(key)
    return {name: value for name, value in found.items() if value}


@pytest.mark.timeout(180 + CALLS // 10)
def test_every_count_returns_to_zero(start_proxy, tmp_path):
    with Traffic(SEED) as traffic, RedisServer(tmp_path) as redis, ThreadPoolExecutor() as threads:
        nodes = [
            start_proxy(
                policy(more=f'cluster: {{redis: "{redis.url}", node: {name}}}'),
                next_hop=traffic.next_hop,
                options=("--memory", 512),
                started=False,
            )
            for name in ("east", "west")
        ]
        for node in nodes:
            make_patient(node).start()
        until(lambda: are_joined(nodes), 30)
        traffic.nodes = [node.listeners["udp"][1:] for node in nodes]
        began, enough = time.monotonic(), Event()
        calling = threads.submit(traffic.run, lambda: not enough.is_set())
        try:
            let_calls_pass(traffic)
            peace = time.monotonic()
            make_trouble(traffic, redis, nodes)
        finally:
            enough.set()
            calling.result()
        seconds = time.monotonic() - began
        traffic.serve_until(lambda: are_joined(nodes) and not leftovers(redis, nodes), 30)
        traffic.close_the_books()

        print(
            f"\n{traffic.sent} calls in {seconds:.0f} s, seed {SEED}",
            f"a node and Redis were each killed {ROUNDS} times",
            f"final responses: {dict(traffic.finals)}",
            f"seen by the phones: {dict(traffic.fates)}",
            f"most at the callee: {traffic.most_at_once(peace)} of {CAPACITY} before any failure",
            f"most at the callee: {traffic.most_at_once()} in all",
            sep="\n",
        )
        assert not traffic.stuck, "\n".join(map(repr, traffic.stuck[:10]))
        assert not leftovers(redis, nodes)
        assert traffic.most_at_once(peace) <= CAPACITY
        assert all(traffic.most_at_once(peace, name) <= LINES for name in CUSTOMERS)
        assert traffic.most_at_once() <= 2 * CAPACITY
        assert set(+traffic.fates) >= {"resumed", "preempted", "lost with its node"}
        assert set(redis.client.info("errorstats")) <= {"errorstat_NOSCRIPT"}
