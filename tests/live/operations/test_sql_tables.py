import socket
import sys
import time

import pytest

from rp_module.keeper.keeper import running_generation
from rp_module.policy.faults import PolicyError
from rp_module.policy.loader import load_policy
from rp_module.policy.publisher import Publisher
from rp_module.policy.subscription import Subscription
from rp_module.policy.tables import sql_table
from rp_module.telemetry import series
from rp_module.telemetry.counters import Counters, reset_counters
from tests.live.databases import PASSWORD, Mariadb, Postgresql, Sqlite
from tests.unit.policy.policies import find, write

CALLER = "tel:+12025550123"
QUERY = "SELECT id, allow FROM rp_users WHERE id NOT LIKE '%:x'"


@pytest.fixture(scope="module", params=[Sqlite, Postgresql, Mariadb])
def server(request):
    with request.param() as database:
        yield database


@pytest.fixture
def database(server, monkeypatch):
    monkeypatch.setenv("DB_PASSWORD", PASSWORD)
    server.start()
    server.execute(
        "DROP TABLE IF EXISTS rp_users",
        "CREATE TABLE rp_users (id VARCHAR(99), allow VARCHAR(99))",
        "INSERT INTO rp_users VALUES ('+1 (202) 555-0123', 'ets.3,wps.4'), ('*@a.example', NULL)",
    )
    return server


def policy_file(directory, url, query=QUERY):
    return write(directory, f'tables: [{{sql: "{url}", query: "{query}", refresh: 60s}}]')


def started(directory, database):
    path, state = policy_file(directory, database.url), directory / "state"
    publisher = Publisher(path, state, lambda: running_generation(state))
    publisher.publish()
    return publisher


def allowed(directory):
    return find(Subscription(directory / "state").current(), CALLER).grant.allow


def test_rows_become_users(tmp_path, database):
    query = "SELECT 'x' AS note, allow, id AS ID, 'ets.4' AS \\\"default\\\" FROM rp_users"
    policy = load_policy(policy_file(tmp_path, database.url, query))
    assert find(policy, CALLER).grant.allow == {"ets.3", "ets.4", "wps.4"}
    assert find(policy, "sip:x@a.example").grant.default == ("ets.4",)


def test_a_capacity_may_be_a_number_of_any_type_or_null(tmp_path, database):
    for number in ("30", "30.0", "CAST(30 AS DECIMAL(9, 2))"):
        query = f"SELECT id, CASE WHEN allow > '' THEN {number} END AS capacity FROM rp_users"
        policy = load_policy(policy_file(tmp_path, database.url, query))
        assert [find(policy, who).capacity for who in (CALLER, "sip:x@a.example")] == [30, None]


def test_a_change_reaches_the_workers(tmp_path, database):
    publisher = started(tmp_path, database)
    database.execute("UPDATE rp_users SET allow = 'dsn.routine'")
    assert publisher.refresh(time.time() + 60) == []
    assert allowed(tmp_path) == {"dsn.routine"}


def test_a_table_is_as_old_as_the_rows_that_the_server_has_taken_up(tmp_path, database):
    publisher, start = started(tmp_path, database), time.time()
    reset_counters(tmp_path / "state")
    timer = Counters(tmp_path / "state")
    timer.set(series.GENERATION, 1)
    for seconds, value in ((100, "ets.4"), (200, "wps.4")):
        database.execute(f"UPDATE rp_users SET allow = '{value}'")
        assert publisher.refresh(start + seconds) == []
    for generation, age in ((1, 200), (2, 100), (3, 0)):
        timer.set(series.GENERATION, generation)
        assert list(publisher.table_ages(start + 200).values()) == [pytest.approx(age, abs=10)]


@pytest.mark.parametrize(
    "failure",
    [
        "stop",
        "DELETE FROM rp_users",
        "DROP TABLE rp_users",
        "UPDATE rp_users SET allow = 'ets.9' WHERE allow IS NULL",
    ],
)
def test_the_last_good_table_stays_and_ages(tmp_path, database, failure):
    publisher = started(tmp_path, database)
    later = time.time() + 100
    if failure == "stop":
        database.stop()
    else:
        database.execute(failure)
    [problem] = publisher.refresh(later)
    assert "stay in force" in problem
    assert "hunter2" not in problem
    assert publisher.refresh(later + 1) == []
    [(name, age)] = publisher.table_ages(later).items()
    assert name == f"{type(database).__name__.lower()}-1"
    assert age >= 100

    restarted = started(tmp_path, database)
    assert allowed(tmp_path) == {"ets.3", "ets.4", "wps.4"}
    assert restarted.table_ages(later)[name] == pytest.approx(age, abs=0.01)
    assert restarted.refresh(time.time()) == [problem]

    database.start()
    database.execute(
        "DROP TABLE IF EXISTS rp_users",
        "CREATE TABLE rp_users AS SELECT '+12025550123' AS id, 'wps.4' AS allow",
    )
    assert restarted.refresh(later + 100) == []
    assert (allowed(tmp_path), restarted.table_ages(later + 100)) == ({"wps.4"}, {name: 0})
    assert not any(b"hunter2" in path.read_bytes() for path in tmp_path.glob("state/policy/*"))


def test_a_table_that_was_never_read_must_be_readable(tmp_path, database):
    database.execute("DROP TABLE rp_users")
    with pytest.raises(PolicyError, match=r"policy\.yaml:3: table \w+-1: .*rp_users"):
        started(tmp_path, database)


def test_a_table_may_start_empty(tmp_path, database):
    database.execute("DELETE FROM rp_users")
    assert find(started(tmp_path, database).policy, CALLER) is None


@pytest.mark.parametrize(
    ("query", "words"),
    [
        ("SELECT id FROM rp_users", "the columns are 'id'"),
        ("DELETE FROM rp_users RETURNING id, allow", "(?i)read.?only"),
    ],
)
def test_unfit_queries(tmp_path, database, query, words):
    with pytest.raises(PolicyError, match=words):
        load_policy(policy_file(tmp_path, database.url, query))
    assert find(load_policy(policy_file(tmp_path, database.url)), CALLER)


def test_a_wrong_password_or_file_is_reported_without_the_password(tmp_path, database, monkeypatch):
    monkeypatch.setenv("DB_PASSWORD", "hunter3")
    with pytest.raises(PolicyError, match=r"authentication failed|denied|unable to open") as raised:
        load_policy(policy_file(tmp_path, database.url.replace("users.db", "absent.db")))
    assert "hunter3" not in str(raised.value)
    assert not (database.directory / "absent.db").exists()


@pytest.mark.parametrize(("scheme", "driver"), [("postgresql", "psycopg"), ("mariadb", "pymysql")])
def test_a_silent_server_and_a_missing_driver(tmp_path, monkeypatch, scheme, driver):
    monkeypatch.setattr(sql_table, "CONNECT_TIMEOUT", 1)
    monkeypatch.setattr(sql_table, "QUERY_TIMEOUT", 1)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        path = policy_file(tmp_path, f"{scheme}://rp@127.0.0.1:{silent.getsockname()[1]}/rp")
        with pytest.raises(PolicyError, match=r"timeout|timed out"):
            load_policy(path)
        monkeypatch.setitem(sys.modules, driver, None)
        with pytest.raises(PolicyError, match=rf"install kamailio-resource-priority\[{scheme}\]"):
            load_policy(path)
