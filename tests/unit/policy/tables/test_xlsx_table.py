import datetime
import random
import zipfile

import pytest
from click.testing import CliRunner
from openpyxl import Workbook

from rp_module.cli.main import main
from rp_module.policy.faults import PolicyError
from tests.unit.policy.policies import faults, find, load, write

TABLE = "tables: [{csv: users.xlsx}]"
HEADER = ["id", "allow", "destinations"]
CHIEF = ["+12025550123", "ets.3"]


def save(directory, *rows, change=lambda sheet: None, **other_sheets):
    book = Workbook()
    for row in rows:
        book.active.append(row)
    change(book.active)
    for name, others in other_sheets.items():
        sheet = book.create_sheet(name, 0)
        for row in others:
            sheet.append(row)
    book.save(directory / "users.xlsx")


def edit_xml(directory, old, new):
    with zipfile.ZipFile(directory / "users.xlsx") as archive:
        members = {name: archive.read(name).replace(b" />", b"/>") for name in archive.namelist()}
    assert any(old in data for data in members.values())
    with zipfile.ZipFile(directory / "users.xlsx", "w") as archive:
        for name, data in members.items():
            archive.writestr(name, data.replace(old, new))


def test_a_workbook_as_people_keep_it(tmp_path):
    save(
        tmp_path,
        ["Priority users"],
        [],
        [None, "Since", " ID ", "Allow", "Capacity"],
        [None, datetime.date(2024, 1, 2), "+1 (202) 555-0123", "ets.3\nwps.4", 30.0, "a remark"],
        [],
        [None, "=TODAY()", 4711, "wps.4"],
        change=lambda sheet: sheet.merge_cells("A1:E2"),
        Notes=[["Ask the duty officer"]],
    )
    policy = load(tmp_path, TABLE)
    chief = find(policy, "tel:+12025550123")
    assert (chief.grant.allow, chief.capacity) == ({"ets.3", "ets.4", "wps.4"}, 30)
    assert chief.origin == f"{tmp_path}/users.xlsx[Sheet]:4"
    assert (find(policy, "tel:4711").grant.allow, len(policy.users)) == ({"wps.4"}, 2)


def test_rows_beyond_the_stated_dimension_are_read(tmp_path):
    save(tmp_path, HEADER, CHIEF, ["2", "ets.4"])
    edit_xml(tmp_path, b'ref="A1:C3"', b'ref="A1:A1"')
    assert len(load(tmp_path, TABLE).users) == 2


def test_a_formula_counts_by_its_stored_result(tmp_path):
    save(tmp_path, HEADER, ["1", "ets.4"], ["=D3", "ets.3", "=E3"])
    assert "A3 has no stored result" in faults(tmp_path, TABLE)[0].cause
    edit_xml(tmp_path, b"><f>D3</f><v/>", b' t="str"><f>D3</f><v>+12</v>')
    edit_xml(tmp_path, b"><f>E3</f>", b' t="str"><f>E3</f>')
    assert find(load(tmp_path, TABLE), "tel:+12").grant.allow == {"ets.3", "ets.4"}


def test_one_of_several_sheets_with_users_must_be_chosen(tmp_path):
    save(tmp_path, HEADER, CHIEF, Revoked=[HEADER, ["2", "ets.0"]])
    assert "on the sheets 'Revoked', 'Sheet'" in faults(tmp_path, TABLE)[0].cause
    policy = load(tmp_path, "tables: [{csv: users.xlsx, sheet: Sheet}]")
    assert (len(policy.users), find(policy, "tel:2")) == (1, None)
    assert "no sheet 'Old'" in faults(tmp_path, "tables: [{csv: users.xlsx, sheet: Old}]")[0].cause


@pytest.mark.parametrize(
    ("value", "layout", "words"),
    [
        (1234567890123456789, "General", "as a spreadsheet rewrites it"),
        (202.555, "General", "as a spreadsheet rewrites it"),
        (-353, "General", "as a spreadsheet rewrites it"),
        (12025550123, r"\+0", "shows a + or further digits"),
        (123, "00000", "shows a + or further digits"),
        (datetime.date(2024, 1, 2), "yyyy-mm-dd", "not text"),
        ("#N/A", "General", "not an id"),
    ],
)
def test_a_cell_that_has_lost_its_id_is_refused(tmp_path, value, layout, words):
    def change(sheet):
        sheet["A2"].number_format = layout

    save(tmp_path, HEADER, [value, "ets.3"], change=change)
    [fault] = faults(tmp_path, TABLE)
    assert (fault.line, words in fault.cause) == (2, True), fault


def test_merged_destinations_do_not_become_anywhere(tmp_path):
    rows = [*CHIEF, "+1*"], ["2", "ets.3"]
    save(tmp_path, HEADER, *rows, change=lambda sheet: sheet.merge_cells("C2:C3"))
    assert "C2:C3 are merged" in faults(tmp_path, TABLE)[0].cause


def test_check_warns_of_a_phone_number_that_may_have_lost_its_plus(tmp_path):
    save(tmp_path, HEADER, [12025550123, "ets.3"])
    result = CliRunner().invoke(main, ["check", str(write(tmp_path, TABLE))])
    assert result.exit_code == 0
    assert "users.xlsx:2: warning: 12025550123 is stored as a number" in result.stderr


def test_a_damaged_workbook_is_refused_or_read_whole(tmp_path):
    save(tmp_path, HEADER, CHIEF)
    path, chance = tmp_path / "users.xlsx", random.Random(1)
    sound = path.read_bytes()
    for data in (sound[:-40], b"\xd0\xcf\x11\xe0" + bytes(512)):
        path.write_bytes(data)
        assert "save it as .xlsx without a password" in faults(tmp_path, TABLE)[0].remedy
    for _ in range(30):
        at = chance.randrange(len(sound))
        path.write_bytes(sound[:at] + b"\xff" + sound[at + 1 :])
        try:
            assert len(load(tmp_path, TABLE).users) == 1
        except PolicyError as error:
            assert "users.xlsx" in str(error)
