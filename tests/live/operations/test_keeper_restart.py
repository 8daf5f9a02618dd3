"""The keeper of a drop-in server is killed, and another takes its place."""

import os
import signal
import socket
import sqlite3
import struct
from contextlib import closing, suppress

from rp_module.errors import OperatorError
from tests.live.phones import until, values
from tests.live.pools.test_pools import CORE, policy

QUEUE = policy("{capacity: 1, queue: {length: 5}}")


def kill_keeper(proxy):
    with socket.socket(socket.AF_UNIX) as control:
        directory = os.open(proxy.state_dir, os.O_RDONLY)
        control.connect(f"/proc/self/fd/{directory}/control")
        os.close(directory)
        pid, _, _ = struct.unpack(
            "3i", control.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12)
        )
    assert pid in proxy.processes()
    os.kill(pid, signal.SIGKILL)
    until(lambda: pid not in proxy.processes())


def status_once_back(proxy):
    def status():
        with suppress(OperatorError):
            return proxy.status()

    return until(status)


def test_calls_counts_and_the_policy_in_force_outlast_the_keeper(start_proxy):
    proxy = start_proxy(QUEUE, way="native")
    assert proxy.reload(QUEUE).returncode == 0
    assert proxy.reload("broken").returncode == 1
    core = proxy.phone(CORE)
    caller = core.send("dsn.flash")
    callee = proxy.callee.incoming(caller).reply("180 Ringing")
    waiter = core.send("ets.0")
    proxy.settles(1, 1)
    for _ in range(2):
        kill_keeper(proxy)
        assert status_once_back(proxy)["generation"] == 2
    proxy.logged("the keeper ended with status -9")
    assert (proxy.pool()["units"], proxy.pool()["waiting"]) == (1, 1)
    assert proxy.counted("accepted", "dsn.flash") == 1
    assert proxy.metric("rp_policy_reloads_total") == 2
    callee.pick_up(caller)
    caller.hang_up(callee)
    assert values(proxy.passes(waiter)) == ["ets.0"]
    assert proxy.reload(QUEUE).returncode == 0
    assert proxy.status()["generation"] == 3


def test_the_next_keeper_refreshes_tables_and_reads_no_edited_policy(start_proxy, tmp_path):
    def execute(script):
        with closing(sqlite3.connect(tmp_path / "users.db")) as database:
            database.executescript(script)

    execute("CREATE TABLE u (id, allow); INSERT INTO u VALUES ('sip:a@example.com', 'ets.4')")
    text = f"""
        version: 1
        namespaces: [ets]
        peers: {{core: {{addresses: [{CORE}], asserts_identity: true}}}}
        tables: [{{sql: "sqlite:///{tmp_path}/users.db", query: SELECT * FROM u, refresh: 1s}}]
    """
    proxy = start_proxy(text, way="native")
    proxy.policy.write_text("version: 1\nnamespaces: [dsn]\n")
    kill_keeper(proxy)
    assert status_once_back(proxy)["generation"] == 1
    execute("UPDATE u SET allow = 'ets.0'")
    until(lambda: proxy.status()["generation"] == 2)
    call = proxy.phone(CORE).send("ets.0", "P-Asserted-Identity: <sip:a@example.com>")
    assert values(proxy.passes(call)) == ["ets.0"]
    assert proxy.counted("accepted", "ets.0") == 1


def test_a_keeper_that_cannot_start_is_tried_until_it_can(start_proxy):
    proxy = start_proxy(QUEUE, way="native")
    published = proxy.state_dir / "policy" / "current"
    aside = published.rename(proxy.directory / "aside")
    kill_keeper(proxy)
    proxy.logged("no published policy can be read")
    proxy.passes(proxy.phone().send())
    aside.rename(published)
    assert status_once_back(proxy)["generation"] == 1
