import csv
import gzip
import io
import json

import click
import pytest
from click.testing import CliRunner

from rp_module.cli.main import main
from rp_module.records.record import CallRecord

POLICY = """\
version: 1
namespaces: [ets]
peers:
  core: {addresses: [192.0.2.0/24], allow: [ets.3], asserts_identity: true, rate: 5}
users:
  - {id: "+1202555*", allow: [ets.4]}
  - {id: "sip:medic@example.com", allow: [ets.2], default: [ets.4], destinations: ["+1710*"]}
records: {file: calls.jsonl}
"""
DAY = 86400


@pytest.fixture
def rpctl(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "policy.yaml").write_text(POLICY)
    return lambda *arguments: CliRunner().invoke(main, arguments, catch_exceptions=False)


def line(time=DAY, asked="ets.1", **fields):
    fields = {"outcome": "accepted", "granted": [asked], "value": asked} | fields
    parties = dict.fromkeys(("call_id", "caller", "callee", "source"), "x")
    return CallRecord(time=time, asked=[asked], **parties, **fields).line()


def rows(result):
    assert result.exit_code == 0, result.output
    return [json.loads(each) for each in result.stdout.splitlines()]


def test_a_report_sums_a_period_over_the_rotated_files(rpctl, tmp_path):
    refused = line(asked="ETS.1", granted=[], value=None, outcome="forbidden", response=403)
    (tmp_path / "calls.jsonl").write_bytes(line(wait=2.5, preempted=["v"]) + line(2 * DAY))
    (tmp_path / "calls.jsonl.1").write_bytes(refused + line(asked="ets.0") + line(DAY - 1))
    older = line(outcome="preempted", wait=1, duration=30)
    (tmp_path / "calls.jsonl-19700102.gz").write_bytes(gzip.compress(older))
    (tmp_path / "calls.jsonl.bak").write_bytes(line())
    period = "--since", "1970-01-02T00:00Z", "--until", "1970-01-03T01:00+01:00"
    first, second = rows(rpctl("report", "--policy", "policy.yaml", "--json", *period))
    assert first == {
        "value": "ets.1",
        "calls": 3,
        "granted": 2,
        "refused": 1,
        "preempted": 1,
        "victims": 1,
        "waited": 2,
        "wait_seconds": 3.5,
        "longest_wait": 2.5,
        "call_seconds": 30,
    }
    assert (second["value"], second["calls"]) == ("ets.0", 1)


@pytest.mark.parametrize(
    ("user", "cell"),
    [
        ("+12025550123", "'+12025550123"),
        ("=1+1", "'=1+1"),
        (" @SUM(1)", "' @SUM(1)"),
        ("-2", "'-2"),
        ("\t=1", "\\t=1"),
        ("a;=1", "a;'=1"),
        ('sip:"a",b@c', 'sip:"a",b@c'),
    ],
)
def test_no_cell_is_a_formula(rpctl, tmp_path, user, cell):
    (tmp_path / "a").write_bytes(line(user=user))
    (row,) = csv.DictReader(io.StringIO(rpctl("report", "a", "--by", "user", "--csv").stdout))
    assert (row["user"], row["calls"]) == (cell, "1")


def test_a_damaged_line_is_named_and_the_rest_summed(rpctl, tmp_path):
    (tmp_path / "a").write_bytes(b"\xef\xbb\xbf" + line() + line()[:40] + b"\n\n\0\0" + line())
    result = rpctl("report", "a", "--json")
    assert rows(result)[0]["calls"] == 2
    assert "left out 1 lines" in result.stderr
    assert "line 2" in result.stderr


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["report", "missing"], "cannot read missing"),
        (["report", "a", "--since", "3/1/26"], "is not a time"),
        (["lookup", "nobody@example.com", "--policy", "policy.yaml"], "neither a user nor a peer"),
        (["check", "a", "--policy", "b"], "either as FILE or"),
    ],
)
def test_a_mistake_is_named(rpctl, arguments, words):
    result = rpctl(*arguments)
    assert result.exit_code != 0
    assert words in result.stderr


@pytest.mark.parametrize(
    ("name", "entry", "line_number", "highest"),
    [
        ("core", "core", 4, "ets.3"),
        ("192.0.2.9", "core", 4, "ets.3"),
        ("+1 202 555 0123", "+1202555*", 6, "ets.4"),
        ("+1202555*", "+1202555*", 6, "ets.4"),
        ("medic@example.com", "sip:medic@example.com", 7, "ets.2"),
    ],
)
def test_lookup_gives_the_grant_and_its_line(rpctl, name, entry, line_number, highest):
    (match,) = rows(rpctl("lookup", name, "--policy", "policy.yaml", "--json"))
    assert (match["id"], match["allow"][0]) == (entry, highest)
    assert match["source"].endswith(f"policy.yaml:{line_number}")


def test_lookup_tells_a_grants_limits(rpctl):
    assert rpctl("lookup", "medic@example.com", "--policy", "policy.yaml").stdout.split("\n")[
        1:
    ] == [
        "  May use: ets.2, ets.3, ets.4",
        "  Is given without asking: ets.4",
        "  Only in calls to: +1710*",
        "",
    ]


def test_check_takes_the_policy_option(rpctl):
    assert "policy.yaml: ok" in rpctl("check", "--policy", "policy.yaml").stdout


@pytest.mark.parametrize("path", [[], ["passport"]])
def test_no_summary_in_the_help_is_cut_off(rpctl, path):
    group = main.get_command(None, *path) if path else main
    names = group.list_commands(click.Context(group))
    listing = rpctl(*path, "-h").stdout.partition("Commands:\n")[2].splitlines()
    assert [each.split()[0] for each in listing] == names
    assert [each for each in listing if each.endswith("...")] == []
    assert all(rpctl(*path, name, "-h").stdout.startswith("Usage") for name in names)
