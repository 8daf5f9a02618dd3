"""Authorization tables, through the real proxy."""

import signal
import sqlite3
from contextlib import closing

from tests.live.phones import until, values

CORE = "127.0.0.2"


def policy(table):
    return f"""
        version: 1
        namespaces: [ets]
        unauthorized: strip
        peers: {{core: {{addresses: [{CORE}], asserts_identity: true}}}}
        tables: [{table}]
    """


def has_priority(proxy, number):
    call = proxy.phone(CORE).send("ets.2", f"P-Asserted-Identity: <tel:{number}>")
    return values(proxy.passes(call)) == ["ets.2"]


def test_a_spreadsheets_csv_is_read_at_start_and_at_each_reload(start_proxy, tmp_path, way):
    table = tmp_path / "users.csv"
    table.write_text("Duty list\r\nAllow;ID\r\nets.1;+1 (202) 555-0123\r\n", encoding="utf-16")
    text = policy(f"{{csv: {table}}}")
    proxy = start_proxy(text, way=way)
    assert has_priority(proxy, "+12025550123") and not has_priority(proxy, "+12025550124")
    table.write_text("id,allow\n1.2E+10,ets.1\n")
    assert "users.csv:2" in proxy.reload(text).stderr
    assert has_priority(proxy, "+12025550123")
    table.write_text("id,allow\n+12025550124,ets.1\n")
    assert proxy.reload(text).returncode == 0
    assert has_priority(proxy, "+12025550124") and not has_priority(proxy, "+12025550123")


def test_sql_rows_are_refreshed_and_outlive_their_database(start_proxy, tmp_path, way):
    database = tmp_path / "users.db"

    def store(number):
        with closing(sqlite3.connect(database)) as connection, connection:
            connection.execute("CREATE TABLE IF NOT EXISTS users (id, allow)")
            connection.execute("INSERT INTO users VALUES (?, 'ets.1')", [number])

    def age():
        return proxy.metric("rp_table_age_seconds", table="sqlite-1")

    store("+12025550123")
    table = f'{{sql: "sqlite:///{database}", query: SELECT * FROM users, refresh: 1s}}'
    proxy = start_proxy(policy(table), way=way)
    assert has_priority(proxy, "+12025550123") and not has_priority(proxy, "+12025550124")
    store("+12025550124")
    until(lambda: proxy.status()["generation"] == 2)
    assert has_priority(proxy, "+12025550124")

    database.unlink()
    proxy.logged("last good rows of sqlite-1 stay in force")
    before = age()
    proxy.restart(signal.SIGKILL)
    assert has_priority(proxy, "+12025550124")
    assert age() > before > 0
    store("+12025550125")
    until(lambda: age() < before)
    assert has_priority(proxy, "+12025550125") and not has_priority(proxy, "+12025550124")
