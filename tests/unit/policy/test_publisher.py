import os
import sqlite3
import subprocess
import sys
import time
from contextlib import closing

import pytest

from rp_module.policy.faults import PolicyError
from rp_module.policy.generation import GenerationError
from rp_module.policy.publisher import Publisher
from rp_module.policy.subscription import Subscription
from tests.unit.policy.policies import find, write


def publisher_of(directory, text):
    return Publisher(write(directory, text), directory / "state")


def ceiling(policy, number="1"):
    return min(find(policy, f"tel:{number}").grant.allow)


def test_a_subscription_switches_once_for_each_generation(tmp_path):
    publisher = publisher_of(tmp_path, "users: [{id: 1, allow: ets.1}]")
    assert publisher.publish() == 1
    subscription = Subscription(tmp_path / "state")
    first = subscription.current()
    assert subscription.current() is first
    write(tmp_path, "users: [{id: 1, allow: ets.2}]\npeers: {a: {addresses: '::1', rate: 5}}")
    assert publisher.publish() == 2
    second = subscription.current()
    assert (subscription.current().generation, ceiling(second), ceiling(first)) == (
        2,
        "ets.2",
        "ets.1",
    )
    assert second.peers.at_address("::1") is second.peers.all[0]
    assert second.peers.all[0].rate == 5
    assert (first.generation, second.generation, publisher.policy.generation) == (1, 2, 2)


def test_a_bad_file_leaves_the_old_policy(tmp_path):
    publisher = publisher_of(tmp_path, "users: [{id: 1, allow: ets.1}]")
    publisher.publish()
    write(tmp_path, "users: [{id: 1, allow: ets.9}]")
    with pytest.raises(PolicyError):
        publisher.publish()
    subscription = Subscription(tmp_path / "state")
    assert subscription.current().generation == 1
    assert ceiling(subscription.current()) == ceiling(publisher.policy) == "ets.1"


def test_generations_rise_across_restarts_and_leave_two_private_files(tmp_path):
    assert [publisher_of(tmp_path, "").publish() for _ in range(3)] == [1, 2, 3]
    directory = tmp_path / "state" / "policy"
    modes = {path.name: path.stat().st_mode & 0o777 for path in (directory, *directory.iterdir())}
    assert modes == {"policy": 0o700, "current": 0o600, "generation": 0o600}


@pytest.mark.parametrize(
    "damage",
    [
        pytest.param(lambda data: data[:-1], id="truncated"),
        pytest.param(lambda data: data[:8] + b"\x09" + data[9:], id="another version"),
        pytest.param(lambda data: data.replace(b"PeerIndex", b"PeerIndeX"), id="unknown class"),
    ],
)
def test_an_unusable_generation_raises_once_and_the_old_one_stays(tmp_path, damage):
    publisher = publisher_of(tmp_path, "")
    publisher.publish()
    subscription = Subscription(tmp_path / "state")
    old = subscription.current()
    publisher.publish()
    current = tmp_path / "state" / "policy" / "current"
    current.write_bytes(damage(current.read_bytes()))
    with pytest.raises(GenerationError):
        subscription.current()
    assert (subscription.current(), old.generation) == (old, 1)
    publisher.publish()
    assert subscription.current() is not old


def test_there_is_no_subscription_before_the_first_generation(tmp_path):
    with pytest.raises(GenerationError, match="no published policy"):
        Subscription(tmp_path)


WORKER = """
import os, sys, time
from pathlib import Path
from rp_module.policy.subscription import Subscription
from rp_module.sip.uri import parse_uri

subscription = Subscription(Path(sys.argv[1]))
if os.fork():
    sys.exit(os.waitstatus_to_exitcode(os.wait()[1]))
print("forked", flush=True)
deadline = time.monotonic() + 60
while subscription.current().generation < 20 and time.monotonic() < deadline:
    policy = subscription.current()
    assert policy.users.find([parse_uri(f"tel:{policy.pools['p'].capacity}")])
heavy = {"pydantic", "yaml", "sqlalchemy", "rich", "click", "cryptography"} & set(sys.modules)
print(subscription.current().generation, sorted(heavy))
"""


def test_a_forked_worker_sees_only_whole_policies_and_imports_no_library(tmp_path):
    def publish(n):
        publisher_of(tmp_path, f"users: [{{id: {n}}}]\npools: {{p: {{capacity: {n}}}}}").publish()

    publish(1)
    command = [sys.executable, "-c", WORKER, tmp_path / "state"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as worker:
        assert worker.stdout.readline() == "forked\n"
        for n in range(2, 21):
            publish(n)
        assert worker.stdout.read() == "20 []\n"
    assert worker.returncode == 0


def test_files_belong_to_the_owner_of_the_state_directory(tmp_path):
    owner = 65534 if os.geteuid() == 0 else os.geteuid()
    (tmp_path / "state").mkdir()
    os.chown(tmp_path / "state", owner, -1)
    publisher_of(tmp_path, "").publish()
    assert {path.stat().st_uid for path in (tmp_path / "state").rglob("*")} == {owner}


def set_rows(directory, table, *rows):
    with closing(sqlite3.connect(directory / "users.db")) as database, database:
        database.execute(f"CREATE TABLE IF NOT EXISTS {table} (id, allow)")
        database.execute(f"DELETE FROM {table}")
        database.executemany(f"INSERT INTO {table} VALUES (?, ?)", rows)


TABLES = """
tables:
  - {sql: "sqlite:///users.db", query: SELECT * FROM a, refresh: 10s}
  - {sql: "sqlite:///users.db", query: SELECT * FROM b, refresh: 1h}
  - {csv: users.csv}
"""


@pytest.fixture
def with_tables(tmp_path):
    set_rows(tmp_path, "a", (1, "ets.1"), (4, "ets.1"))
    set_rows(tmp_path, "b", (2, "ets.1"))
    (tmp_path / "users.csv").write_text("id,allow\n3,ets.1")
    publisher = publisher_of(tmp_path, TABLES)
    publisher.publish()
    return publisher


def test_refresh_reads_only_due_tables_and_no_file(tmp_path, with_tables):
    now = time.time()
    set_rows(tmp_path, "a", (1, "ets.2"))
    set_rows(tmp_path, "b", (2, "ets.2"))
    write(tmp_path, "half: [an edit")
    (tmp_path / "users.csv").unlink()
    assert (with_tables.refresh(now), with_tables.generation) == ([], 1)
    assert (with_tables.refresh(now + 10), with_tables.generation) == ([], 2)
    assert [ceiling(with_tables.policy, n) for n in "123"] == ["ets.2", "ets.1", "ets.1"]
    assert find(with_tables.policy, "tel:4") is None


def test_the_same_rows_in_another_order_are_no_change(tmp_path, with_tables):
    later = time.time() + 10
    set_rows(tmp_path, "a", (4, "ets.1"), (1, "ets.1"))
    assert (with_tables.refresh(later), with_tables.generation) == ([], 1)
    ages = with_tables.table_ages(later)
    assert ages["sqlite-1"] == 0
    assert ages["sqlite-2"] >= 10


def test_a_clock_that_is_set_back_does_not_stop_refreshes(tmp_path, with_tables):
    set_rows(tmp_path, "a", (1, "ets.2"))
    with_tables.refresh(time.time() - 3000)
    assert ceiling(with_tables.policy) == "ets.2"


def test_a_bad_row_holds_back_only_its_table_at_a_restart(tmp_path, with_tables):
    set_rows(tmp_path, "a", (1, "ets.2"))
    set_rows(tmp_path, "b", (2, "ets.9"))
    restarted = publisher_of(tmp_path, TABLES)
    restarted.publish()
    assert [ceiling(restarted.policy, n) for n in "12"] == ["ets.2", "ets.1"]
    [problem] = restarted.refresh(time.time())
    assert problem.startswith("sqlite-2:1: 'ets.9'")


def test_stored_rows_go_with_their_table(tmp_path, with_tables):
    write(tmp_path)
    with_tables.publish()
    assert not list((tmp_path / "state" / "policy").glob("table-*"))
    assert with_tables.table_ages(time.time()) == {}


def test_damaged_stored_rows_are_replaced(tmp_path, with_tables):
    for path in (tmp_path / "state" / "policy").glob("table-*"):
        path.write_bytes(b"damaged")
    assert publisher_of(tmp_path, TABLES).publish() == 2
    (tmp_path / "users.db").unlink()
    assert publisher_of(tmp_path, TABLES).publish() == 3
