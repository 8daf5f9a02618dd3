"""Real proxies that share a real Redis."""

from contextlib import ExitStack
from functools import wraps

import pytest

from tests.live import signing
from tests.live.phones import until
from tests.live.redis_server import RedisServer

CORE = signing.CORE
PSAP = "sip:psap@city.example.org"
TRUNK = {"uri": "sip:trunk@example.com"}


class Cluster:
    """Calls to `TRUNK` are pooled."""

    def __init__(self, start_proxy, directory, cleanup):
        self.directory = directory
        self.keep = cleanup.enter_context
        self.redis = self.keep(RedisServer(directory))
        self.nodes = []
        self._start_proxy = start_proxy

    def node(self, name, capacity=1, url=None, **options):
        peer = {"addresses": [CORE], "asserts_identity": True, "allow": ["dsn.flash", "ets.1"]}
        policy = signing.policy(
            self.directory,
            peers={"core": peer},
            order=["esnet", "dsn", "ets", "wps", "unmarked"],
            callbacks={"psaps": [PSAP], "require_recent_call": True},
            routes=[{"match": {"prefix": "trunk"}, "pool": "trunk"}],
            pools={"trunk": {"capacity": capacity, "preempt": True, "queue": {"timeout": "2m"}}},
            cluster={"redis": url or self.redis.url, "node": name},
        )
        self.nodes.append(self._start_proxy(policy, **options))
        return self.nodes[-1]

    def pair(self, capacity=1, **options):
        nodes = [self.node(name, capacity, **options) for name in ("east", "west")]
        joined(*nodes)
        return nodes


def joined(*nodes, seconds=15):
    def state(node):
        return node.metric("rp_cluster_connected"), node.metric("rp_cluster_nodes")

    until(lambda: all(state(node) == (1, len(nodes)) for node in nodes), seconds)


@pytest.fixture
def cluster(start_proxy, tmp_path):
    with ExitStack() as cleanup:
        yield Cluster(start_proxy, tmp_path, cleanup)


def unless_stalled(test):
    """A machine that holds Redis up for 75 ms makes a node go its own way, as it should.

    A test that fails after that has proved nothing, and gets two more tries.
    """

    @wraps(test)
    def tried(cluster, **others):
        for _ in range(2):
            try:
                return test(cluster, **others)
            except AssertionError:
                if not any("no answer in time" in node.log for node in cluster.nodes):
                    raise
            while cluster.nodes:
                cluster.nodes.pop().stop()
            cluster.redis.kill()
            cluster.redis.start()
        return test(cluster, **others)

    return tried
