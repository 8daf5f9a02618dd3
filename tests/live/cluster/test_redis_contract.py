"""The embedded store's suite, with Redis doing the judging."""

import pytest

from tests.live.redis_nodes import nodes, server
from tests.unit.admission.ledger_contract import LedgerContract
from tests.unit.admission.ledger_model import compare_with_model

__all__ = ["nodes", "server"]


@pytest.fixture
def open_with(server, nodes):
    yield lambda policy: nodes.start_alone(server.url, policy)
    # A failing script would leave the judging to the embedded store, which passes this suite too.
    assert set(server.client.info("errorstats")) == set()
    assert server.client.info("commandstats")["cmdstat_evalsha"]["calls"]


class TestContract(LedgerContract):
    """With the Redis store."""


def test_it_agrees_with_the_model(open_with):
    compare_with_model(open_with, examples=80)
