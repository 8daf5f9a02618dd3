"""What an operator may do to a Redis, and what the network may do to its replies."""

import re
import socket
import time

import pytest

from rp_module.admission.cluster.address import Login
from rp_module.admission.cluster.connection import PENDING, Connection
from rp_module.admission.ledger import Admission
from rp_module.calls.states import CallState
from rp_module.shipped import SHIPPED
from tests.live.cluster.test_redis_outages import POLICY, admit, rejoin
from tests.live.redis_nodes import nodes, server
from tests.live.redis_server import RedisServer, Sentinel
from tests.unit.admission.ledger_cases import claim
from tests.unit.admission.ledger_race import eventually

__all__ = ["nodes", "server"]


def test_the_documented_acl_allows_every_command_that_is_used(tmp_path, nodes):
    (rule,) = re.findall(
        r"^user rp .*", (SHIPPED / "docs/guides/cluster.md").read_text(), re.MULTILINE
    )
    scripts = (SHIPPED / "rp_module/admission/cluster/scripts").glob("*.lua")
    called = {name for lua in scripts for name in re.findall(r"call\('(\w+)'", lua.read_text())}
    assert {f"+{name.lower()}" for name in called} <= set(rule.split())
    with RedisServer(tmp_path, rule, password="other") as own:
        url = f"redis://rp:PASSWORD@127.0.0.1:{own.port}/1"
        east, west = (nodes.start(url, POLICY, name) for name in ("east", "west"))
        admit(east, "a", units=4)
        west.wait(claim("w", "ets.0"), "handle", time.time())
        assert len(east.holders(9)) == 2
        east.release("a", time.time())
        eventually(lambda: west.get("w").state is CallState.RINGING, east, west)
        assert west.first_use(b"token", "w", time.time(), 60)
        east.note_emergency_contact(["alice"], time.time())
        eventually(lambda: west.had_emergency_call(["alice"], time.time()), east)
        assert own.client.execute_command("ACL", "LOG") == []


def test_a_flushed_script_cache_is_filled_again(server, nodes):
    east = nodes.start(server.url, POLICY, "east")
    server.client.script_flush()
    assert admit(east, "a") is Admission.ADMITTED
    rejoin(east)
    assert server.client.hlen("rp:1:pool:{trunk}:calls:east") == 1


@pytest.mark.parametrize(
    ("setting", "harmless", "cause"),
    [
        ("maxmemory", 0, "OOM|maxmemory"),
        ("min-replicas-to-write", 0, "replicas"),
        ("maxclients", 99, "max number of clients|reset by peer"),
    ],
)
def test_a_redis_that_refuses_is_an_outage_with_its_cause(server, nodes, setting, harmless, cause):
    server.client.config_set(setting, 1)
    east = nodes.start(server.url, POLICY, "east")
    assert re.search(cause, east.cluster_state().problem)
    assert admit(east, "a") is Admission.ADMITTED
    server.client.config_set(setting, harmless)
    rejoin(east)
    assert east.cluster_pools()[0].units == 1


def test_a_sentinel_that_names_a_replica_is_passed_over(tmp_path, server, nodes):
    with (
        RedisServer(tmp_path, f"replicaof 127.0.0.1 {server.port}") as demoted,
        Sentinel(tmp_path, demoted) as behind,
        Sentinel(tmp_path, server) as current,
    ):
        url = f"redis+sentinel://127.0.0.1:{behind.port},127.0.0.1:{current.port}/calls"
        assert nodes.start(url, POLICY, "east").cluster_state().connected


def test_half_a_reply_does_not_hold_the_timer():
    connection = Connection(Login(), None)
    with socket.create_server(("127.0.0.1", 0)) as listener:
        connection.open(("redis", *listener.getsockname()), time.monotonic() + 30)
        with listener.accept()[0] as redis:
            connection.send([("PING",)], time.monotonic() + 9999)
            redis.sendall(b"*2\r\n:1\r\n$4\r\nha")
            assert connection.reply_by(0) is PENDING
            redis.sendall(b"lf\r\n")
            assert connection.reply_by(time.monotonic() + 30) == [1, b"half"]
    connection.close()
