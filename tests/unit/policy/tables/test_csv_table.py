import pytest

from rp_module.policy.loader import load_policy
from rp_module.policy.tables import csv_table
from rp_module.policy.tables.user_table import MOST_FAULTS
from rp_module.sip.uri import parse_uri
from tests.unit.policy.policies import faults, find, load, write

TABLE = "tables: [{csv: users.csv}]"
CLEAN = "id,allow\n+12025550123,ets.3 wps.4\nsip:jos\u00e9@example.com,wps.4\n"
SAVED = {
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "cp1252")},
    **{
        name: text.encode()
        for name, text in {
            "clean": CLEAN,
            "crlf": CLEAN.replace("\n", "\r\n"),
            "semicolons": CLEAN.replace(",", ";").replace("3 w", "3,w"),
            "tabs": CLEAN.replace(",", "\t"),
            "padded": CLEAN.replace(",", " , "),
            "quoted list": CLEAN.replace("ets.3 wps.4", '"ETS.3; wps.4"'),
            "json list": CLEAN.replace("ets.3 wps.4", '"[""ets.3"", ""wps.4""]"'),
            "empty rows": CLEAN.replace("\n", "\n\n,\n ,,,\n"),
            "title": f"sep=,\nPriority users; March\n\n{CLEAN}",
            "joined": f"{CLEAN}\ufeff{CLEAN}",
            "typed number": CLEAN.replace("+12025550123", "+1 (202) 555-0123"),
            "text cell": CLEAN.replace("+12025550123", "'+12025550123"),
            "formula cell": CLEAN.replace("+12025550123", '="+12025550123"'),
            "other columns": (
                'Name,ALLOW, Id \n"Two\nlines",ets.3|wps.4,+12025550123\n'
                ",wps.4,sip:jos\u00e9@example.com"
            ),
        }.items()
    },
}


@pytest.mark.parametrize("form", SAVED)
def test_files_as_people_save_them(tmp_path, form):
    (tmp_path / "users.csv").write_bytes(SAVED[form])
    policy = load(tmp_path, TABLE)
    assert len(policy.users) == 2
    assert find(policy, "tel:+12025550123").grant.allow == {"ets.3", "ets.4", "wps.4"}
    assert find(policy, "sip:jos%C3%A9@example.com").grant.allow == {"wps.4"}


def test_the_optional_columns(tmp_path):
    (tmp_path / "users.csv").write_text(
        'id,allow,default,destinations\n1,,ets.4,"+1 (202)* +44*, 911 sip:a@b;user=ip"\n2\n'
    )
    policy = load(tmp_path, TABLE)
    user = find(policy, "tel:1")
    assert (user.grant.default, user.origin) == (("ets.4",), f"{tmp_path}/users.csv:2")
    for uri in ("tel:+12025", "tel:+441", "tel:911", "sip:a@b"):
        assert user.grant.destinations.matches(parse_uri(uri))
    assert not user.grant.destinations.matches(parse_uri("tel:+1303"))
    assert find(policy, "tel:2").grant.allow == set()


@pytest.mark.parametrize(("cell", "capacity"), [("30", 30), (" 0 ", 0), ("30,00", 30), ("", None)])
def test_the_column_capacity(tmp_path, cell, capacity):
    (tmp_path / "users.csv").write_text(f"id;Capacity\n1;{cell}\n")
    assert find(load(tmp_path, TABLE), "tel:1").capacity == capacity


@pytest.mark.parametrize(
    ("text", "where", "words"),
    [
        ("id,allow\n1.2E+10,ets.0", "users.csv:2", "'1.2E+10' is a number as a spreadsheet"),
        ("id;allow\n1,2E+10;ets.0", "users.csv:2", "spreadsheet"),
        ("id,allow\n12025550123.0,ets.0", "users.csv:2", "spreadsheet"),
        ("id,allow\n+44 (0)20 7946,ets.0", "users.csv:2", "leave out the (0)"),
        ("id,allow\n+1-2,ets.0\n\n+12,ets.1", "users.csv:4", "users.csv:2"),
        ("id,allow\n1,ets.0,wps.0", "users.csv:2", "'wps.0' stands beyond the last column"),
        ("id,allow\n,ets.0", "users.csv:2", "'' is not an id"),
        ('title\nid,allow,x\n1,,"a\nb"\n2,ets.9', "users.csv:5", "'ets.9'"),
        ('id,allow,x\n1,ets.0,"open\n2,ets.0,', "users.csv:2", "not valid CSV"),
        ("id,allow,destinations\n1,ets.0,911 112", "users.csv:2", "one number or several"),
        ("id,allow,destination\n1,ets.0,911", "users.csv:1", "name it 'destinations'"),
        ("id,allow,Allow\n1,ets.0,", "users.csv:1", "two columns 'allow'"),
        ("id;capacity\n1;1.200", "users.csv:2", "'1.200' is not a whole number"),
        ("id,capacity\n1,-1", "users.csv:2", "'-1' is not a whole number"),
        ("id,capacity\n1,2\n1,3", "users.csv:3", "users.csv:2"),
        ("1,ets.0", "policy.yaml:3", "no header"),
        ("", "policy.yaml:3", "no header"),
    ],
)
def test_what_is_ambiguous_is_refused(tmp_path, text, where, words):
    (tmp_path / "users.csv").write_text(text)
    [fault] = faults(tmp_path, TABLE)
    assert f"{where}: " in str(fault)
    assert words in str(fault)


def test_a_row_may_not_contradict_the_policy_file(tmp_path):
    (tmp_path / "users.csv").write_text("id,allow\n1,ets.1\n2,ets.1 ets.2")
    [fault] = faults(tmp_path, f"{TABLE}\nusers: [{{id: 1}}, {{id: 2, allow: ets.1}}]")
    assert (fault.line, "policy.yaml:4" in fault.cause) == (2, True)


def test_limits(tmp_path, monkeypatch):
    (tmp_path / "users.csv").write_text("id,allow\n" + "x,ets.0\n" * 500)
    assert len(faults(tmp_path, TABLE)) == MOST_FAULTS + 1
    monkeypatch.setattr(csv_table, "MOST_ROWS", 400)
    assert "more than 400 rows" in faults(tmp_path, TABLE)[0].cause


def test_a_long_table_reports_progress(tmp_path):
    (tmp_path / "users.csv").write_text("id,allow\n" + "1,ets.0\n" * 45_000)
    reports = []
    load_policy(write(tmp_path, TABLE), progress=lambda *report: reports.append(report[1:]))
    assert reports == [(20_000, 45_001), (40_000, 45_001)]
