"""Ledgers that share a real Redis, for the tests that need no SIP server."""

from dataclasses import replace
from itertools import count

import pytest

from rp_module.admission.cluster.ledger import ClusterLedger
from rp_module.admission.cluster.timing import Timing
from rp_module.policy.model import Cluster
from tests.live.redis_server import RedisServer
from tests.unit.admission.ledger_cases import NOW

# Every poll does everything and waits for its replies, so that a busy machine changes nothing.
PATIENT = Timing(
    request=20, linger=20, silence=20, notifications=0, heartbeat=0, lease=60, watch=60, retry=0.02
)


class Nodes:
    def __init__(self, directory):
        self.directory = directory
        self.opened = []
        self._prefixes = count()

    def open(self, url, policy, name, place=None, prefix="rp", **timing):
        """As one more of the node's processes. `place` names its state directory."""
        cluster = Cluster(url, name, prefix)
        directory = self.directory / (place or name)
        policy = replace(policy, cluster=cluster)
        self.opened.append(ClusterLedger(directory, policy, cluster, replace(PATIENT, **timing)))
        return self.opened[-1]

    def start(self, url, policy, name, now=NOW, **details):
        ledger = self.open(url, policy, name, **details)
        ledger.recover(now)
        return ledger

    def start_alone(self, url, policy):
        name = f"alone{next(self._prefixes)}"
        return self.start(url, policy, name, prefix=name)


@pytest.fixture
def nodes(tmp_path):
    nodes = Nodes(tmp_path)
    yield nodes
    for ledger in nodes.opened:
        ledger.close()


@pytest.fixture
def server(tmp_path):
    with RedisServer(tmp_path) as server:
        yield server
