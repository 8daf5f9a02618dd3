"""Redis dies, hangs, forgets, fails over, or wants credentials."""

import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from rp_module.admission.ledger import Admission, PoolView
from rp_module.calls.states import CallState
from rp_module.policy.model import Pool, Queue
from tests.live.redis_nodes import nodes, server
from tests.live.redis_server import RedisServer, Sentinel
from tests.unit.admission.ledger_cases import NOW, claim, policy_with
from tests.unit.admission.ledger_race import PROCESSES, churn, eventually

__all__ = ["nodes", "server"]

ADMITTED, FULL = Admission.ADMITTED, Admission.FULL
POLICY = policy_with(Pool("trunk", 4, queue=Queue(3, 6, timeout=1e9), preempt="any"))
PASSWORD = "correct-horse"


def admit(ledger, key, value="", **details):
    return ledger.admit(claim(key, value, **details), time.time(), 2 * NOW).admission


def rejoin(*ledgers):
    eventually(lambda: all(ledger.cluster_state().connected for ledger in ledgers), *ledgers)


def test_without_redis_ordinary_calls_get_the_share_and_priority_calls_the_rest(server, nodes):
    east = nodes.start(server.url, POLICY, "east")
    assert admit(east, "a") is ADMITTED
    server.kill()
    assert [admit(east, key) for key in "bc"] == [ADMITTED, FULL]
    assert (admit(east, "d", "ets.2"), admit(east, "sos", protected=True)) == (ADMITTED, ADMITTED)
    assert admit(east, "e", "ets.2") is Admission.QUEUE
    state = east.cluster_state()
    assert not state.connected
    assert f"127.0.0.1 port {server.port}" in state.problem
    assert {holder.node for holder in east.holders(9)} == {"east"}


def test_a_call_that_waits_for_another_nodes_place_goes_on_when_redis_dies(server, nodes):
    east, west = (nodes.start(server.url, POLICY, name) for name in ("east", "west"))
    admit(east, "a", units=4)
    west.wait(claim("w", "ets.0"), "handle", time.time())
    server.kill()
    (event,) = eventually(lambda: west.get("w").state is CallState.RINGING, west)
    assert event.session.handle == "handle"


def test_one_request_waits_for_a_hung_redis_and_its_late_command_is_undone(server, nodes):
    timer = nodes.start(server.url, POLICY, "east")
    hasty = nodes.open(server.url, POLICY, "east", request=0.075)
    patient = nodes.open(server.url, POLICY, "east", request=9999)  # would outlast the test
    admit(hasty, "a")
    rejoin(timer)
    server.freeze()
    assert admit(hasty, "b") is ADMITTED
    assert admit(patient, "c") is FULL
    assert patient.first_use(b"token", "c", time.time(), 60)
    assert not patient.had_emergency_call(["alice"], time.time())
    assert patient.release("a", time.time())
    server.thaw()
    rejoin(timer)
    assert timer.cluster_pools() == [PoolView("trunk", 4, 1, {"": 1}, {})]


def test_the_timer_goes_on_with_its_work_while_redis_hangs(server, nodes):
    east = nodes.start(server.url, POLICY, "east", linger=0.002, silence=9999)
    east.poll(time.time())
    server.freeze()
    east.admit(claim("a", pool=""), time.time(), time.time() + 0.05)
    heard = []
    eventually(lambda: heard.extend(east.poll(time.time())) or heard)
    assert [event.event.name for event in heard] == ["DUE"]


def test_a_call_whose_deadline_passes_while_redis_is_asked_still_holds_its_place(server, nodes):
    timer = nodes.start(server.url, POLICY, "east", linger=0.002, silence=9999)
    worker = nodes.open(server.url, POLICY, "east")
    timer.poll(time.time())
    server.freeze()
    with ThreadPoolExecutor() as threads:
        admission = threads.submit(worker.admit, claim("a"), time.time(), time.time())
        eventually(lambda: timer.get("a"))
        timer.poll(time.time())
        server.thaw()
    assert admission.result().admission is ADMITTED
    assert timer.get("a").state is CallState.RINGING


def test_an_empty_redis_is_told_everything_before_it_admits_again(server, nodes):
    policy = policy_with(Pool("trunk", 500, queue=Queue(timeout=1e9)))
    east, west = (nodes.start(server.url, policy, name, settle=60) for name in ("east", "west"))
    for number in range(500):
        assert admit(east, str(number), callers=("alice",)) is ADMITTED
    east.first_use(b"token", "0", time.time(), 60)
    east.wait(claim("w", "ets.0"), "handle", time.time())
    server.kill()
    server.start()
    eventually(lambda: server.client.exists("rp:1:pool:{trunk}:leases"), west)
    for _ in range(20):
        west.poll(time.time())
    assert not west.cluster_state().connected
    eventually(lambda: west.cluster_state().connected, east, west)
    assert west.cluster_pools() == [PoolView("trunk", 500, 500, {"": 500}, {"ets.0": 1})]
    assert west.had_emergency_call(["alice"], time.time())
    assert not west.first_use(b"token", "replay", time.time(), 60)


def test_a_flush_is_noticed_by_the_next_request(server, nodes):
    east = nodes.start(server.url, POLICY, "east")
    admit(east, "a")
    server.client.flushall()
    assert admit(east, "b") is ADMITTED
    rejoin(east)
    assert east.cluster_pools()[0].units == 2


def test_an_idle_connection_that_redis_closed_is_no_outage(server, nodes):
    east = nodes.start(server.url, POLICY, "east")
    admit(east, "a")
    server.client.client_kill_filter(_type="normal", skipme=True)
    assert [admit(east, key) for key in "bcde"] == [ADMITTED, ADMITTED, ADMITTED, FULL]


def test_a_node_starts_without_redis_and_joins_later(server, nodes):
    server.kill()
    east = nodes.start(server.url, POLICY, "east")
    assert admit(east, "a") is ADMITTED
    server.start()
    rejoin(east)
    assert east.cluster_pools()[0].units == 1


def test_every_count_is_zero_after_churn_through_restarts(server, nodes):
    names = ("east", "west")
    timers = [nodes.start(server.url, POLICY, name) for name in names]
    going = PROCESSES.RawValue("b", 1)

    def work(name, number):
        churn(nodes.open(server.url, POLICY, name), f"{name}{number}", lambda _: going.value)

    def serve_a_while():
        def scripts_run():
            return server.client.info("commandstats").get("cmdstat_evalsha", {}).get("calls", 0)

        eventually(lambda: scripts_run() > 1500, *timers)

    workers = [PROCESSES.Process(target=work, args=(name, n)) for name in names for n in (1, 2)]
    for worker in workers:
        worker.start()
    try:
        for _ in range(2):
            serve_a_while()
            server.kill()
            server.start()
        serve_a_while()
        rejoin(*timers)
    finally:
        going.value = 0
    eventually(lambda: not any(worker.is_alive() for worker in workers), *timers)
    assert [worker.exitcode for worker in workers] == [0] * 4
    eventually(
        lambda: not server.client.keys("*:calls:*") + server.client.keys("*:news:*"), *timers
    )
    empty = [PoolView("trunk", 4, 0, {}, {})]
    assert all(timer.pools() == timer.cluster_pools() == empty for timer in timers)
    assert set(server.client.info("errorstats")) <= {"errorstat_NOSCRIPT"}


@pytest.mark.parametrize(
    ("login", "works"),
    [(f":{PASSWORD}@", True), ("proxy:other-horse@", True), (":wrong-horse@", False), ("", False)],
)
def test_passwords(tmp_path, nodes, caplog, login, works):
    with RedisServer(tmp_path, "user proxy on >other-horse ~rp:* +@all", password=PASSWORD) as own:
        east = nodes.start(f"redis://{login}127.0.0.1:{own.port}/3", POLICY, "east")
        assert admit(east, "a") is ADMITTED
        eventually(lambda: works or "own share" in caplog.text, east)
        assert east.cluster_state().connected == works
        assert set(own.client.info("keyspace")) == ({"db3"} if works else set())
        assert "horse" not in caplog.text + east.cluster_state().problem


def test_tls_checks_the_servers_certificate_and_shows_its_own(tmp_path, nodes):
    own = RedisServer(tmp_path, password=PASSWORD)
    url = own.serve_tls()
    with own:
        east = nodes.start(url, POLICY, "east")
        assert [admit(east, key) for key in "abcde"] == [*[ADMITTED] * 4, FULL]
        east.wait(claim("x", "dsn.flash"), "handle", time.time())
        assert len(eventually(lambda: east.get("x").state is CallState.RINGING, east)) == 2
        assert east.cluster_state().connected
        untrusting = nodes.start(url.partition("&ssl_ca_certs")[0], POLICY, "west")
        assert "certificate verify failed" in untrusting.cluster_state().problem


@pytest.mark.parametrize("master_dies", [True, False])
def test_sentinel_failover(tmp_path, nodes, master_dies):
    shared = (f"masterauth {PASSWORD}", "repl-diskless-sync-delay 0")
    with (
        RedisServer(tmp_path, *shared, password=PASSWORD) as master,
        RedisServer(
            tmp_path, *shared, f"replicaof 127.0.0.1 {master.port}", password=PASSWORD
        ) as replica,
    ):
        eventually(lambda: replica.client.info()["master_link_status"] == "up")
        with Sentinel(tmp_path, master, PASSWORD, password="watchword") as sentinel:
            url = (
                f"redis+sentinel://:{PASSWORD}@127.0.0.1:{sentinel.port}/calls"
                "?sentinel_password=watchword"
            )
            east = nodes.start(url, POLICY, "east", sentinel=0.2)
            admit(east, "a")
            eventually(sentinel.knows_a_replica, east)
            if master_dies:
                master.kill()
            else:
                sentinel.client.execute_command("SENTINEL", "FAILOVER", "calls")
            admit(east, "b")
            eventually(lambda: "cmdstat_script|load" in replica.client.info("commandstats"), east)
            rejoin(east)
            assert replica.client.hlen("rp:1:pool:{trunk}:calls:east") == 2
            assert [admit(east, key) for key in "cde"] == [ADMITTED, ADMITTED, FULL]
