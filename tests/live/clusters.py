"""Real proxies that share a real Redis."""

from contextlib import ExitStack

import pytest

from tests.live import signing
from tests.live.phones import until
from tests.live.redis_server import RedisServer

CORE = signing.CORE
PSAP = "sip:psap@city.example.org"
TRUNK = {"uri": "sip:trunk@example.com"}
# A busy machine can hold Redis up for longer than a node's usual 75 ms. The node then goes its own
# way, as it should, so a test that is not about that limit raises it in every process of the node.
_PATIENCE = """
import functools, sys
from rp_module.admission.cluster import timing
assert "rp_module.admission.cluster.ledger" not in sys.modules, "too late to change its timing"
timing.Timing = functools.partial(timing.Timing, request=3.0, silence=3.0, victims=3.0)
"""


def make_patient(node):
    node.script_addition = node.keeper_addition = _PATIENCE
    return node


class Cluster:
    """Calls to `TRUNK` are pooled."""

    def __init__(self, start_proxy, directory, cleanup):
        self.directory = directory
        self.keep = cleanup.enter_context
        self.redis = self.keep(RedisServer(directory))
        self.nodes = []
        self._start_proxy = start_proxy

    def node(self, name, capacity=1, url=None, patient=True, started=True, **options):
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
        node = self._start_proxy(policy, started=False, **options)
        self.nodes.append(make_patient(node) if patient else node)
        return node.start() if started else node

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
