"""Large tables under a limit on the process's memory."""

import sqlite3
import subprocess
import sys
from contextlib import closing

import pytest

from rp_module.policy.faults import PolicyError, within_memory
from tests.unit.policy.policies import write

ROWS = 300_000
CHECK = """
import resource, sys
import sqlalchemy.dialects.sqlite, sqlite3
from rp_module.cli.check import check
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + int(sys.argv[2]),) * 2)
check([sys.argv[1]])
"""


def check(policy, spare_bytes):
    command = [sys.executable, "-c", CHECK, policy, str(spare_bytes)]
    return subprocess.run(command, capture_output=True, text=True)


@pytest.fixture(scope="module")
def directory(tmp_path_factory):
    directory = tmp_path_factory.mktemp("tables")
    rows = [(f"+1202{number:07}", "ets.1") for number in range(ROWS)]
    (directory / "users.csv").write_text("\n".join(map(",".join, [("id", "allow"), *rows])))
    with closing(sqlite3.connect(directory / "users.db")) as database, database:
        database.execute("CREATE TABLE users (id, allow)")
        database.executemany("INSERT INTO users VALUES (?, ?)", rows)
    return directory


def test_a_row_takes_little_memory(directory):
    result = check(write(directory, "tables: [{csv: users.csv}]"), 150 * ROWS)
    assert "300,000 users" in result.stdout, result.stderr


@pytest.mark.parametrize(
    "table", ["csv: users.csv", "sql: 'sqlite:///users.db', query: SELECT * FROM users"]
)
def test_too_little_memory_is_one_line(directory, table):
    result = check(write(directory, f"tables: [{{{table}}}]"), 50 * ROWS)
    [line] = result.stderr.splitlines()
    assert (result.returncode, "not enough memory" in line) == (1, True)


def test_a_generator_that_cannot_be_closed_for_lack_of_memory_adds_no_line(monkeypatch):
    def rows(failure):
        try:
            yield
        finally:
            raise failure

    reported = []
    monkeypatch.setattr(sys, "unraisablehook", reported.append)
    with pytest.raises(PolicyError, match="not enough memory"), within_memory("policy.yaml"):
        next(rows(MemoryError))
        next(rows(OSError))
        raise MemoryError
    assert [failure.exc_type for failure in reported] == [OSError]
    assert sys.unraisablehook == reported.append
