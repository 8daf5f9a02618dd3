import json
import random
import time
from contextlib import closing

import pytest

from rp_module.admission.embedded.records import Entry, Stage
from rp_module.admission.ledger import Admission, LedgerError
from rp_module.admission.stores import open_ledger
from rp_module.policy.model import Pool
from tests.unit.admission.ledger_cases import admit, claim, policy_with

POLICY = policy_with(Pool("trunk", 1))


@pytest.fixture
def files(tmp_path):
    """Of a stopped server, with Alice's emergency call up and Bob's just ended."""
    with closing(open_ledger(tmp_path, POLICY)) as ledger:
        admit(ledger, "sos", callers=("alice",))
        ledger.note_emergency_contact(["bob"], time.time())
    return tmp_path / "ledger"


def callable_back(ledger):
    return [name for name in ("alice", "bob") if ledger.had_emergency_call([name], time.time())]


def restamp(files, **changes):
    stamp = files / "format.json"
    stamp.write_text(json.dumps(json.loads(stamp.read_text()) | changes))


def test_only_the_owner_may_read_the_files(files):
    assert {path.stat().st_mode & 0o777 for path in files.iterdir()} == {0o600}


def test_emergency_calls_outlast_a_restart(files):
    with closing(open_ledger(files.parent, POLICY)) as ledger:
        assert ledger.get("sos")
        ledger.recover(time.time())
        assert callable_back(ledger) == ["alice", "bob"]
    assert not (files / "set-aside.mdb").exists()


def test_after_a_reboot_only_the_callback_windows_remain(files):
    restamp(files, boot="an earlier one")
    with closing(open_ledger(files.parent, POLICY)) as ledger:
        assert admit(ledger, "a") is Admission.ADMITTED
        assert callable_back(ledger) == ["alice", "bob"]
    assert (files / "set-aside.mdb").exists()


@pytest.mark.parametrize(
    ("offset", "damage"),
    [(0, b"not a database" * 999), (8192, random.Random(1).randbytes(99_999)), (8192, None)],
    ids=["header", "pages", "truncated"],
)
def test_a_damaged_file_is_set_aside(files, caplog, offset, damage):
    with (files / "data.mdb").open("r+b") as file:
        file.seek(offset)
        file.write(damage) if damage else file.truncate()
    with closing(open_ledger(files.parent, POLICY)) as ledger:
        assert admit(ledger, "a") is Admission.ADMITTED
    assert (files / "set-aside.mdb").exists()
    assert "cannot be read" in caplog.text


def test_a_newer_format_is_refused_and_left_alone(files):
    restamp(files, format=99)
    with pytest.raises(LedgerError, match="has format 99, but this release reads format 1"):
        open_ledger(files.parent, POLICY)
    assert (files / "data.mdb").exists()


def test_a_call_stored_by_python_3_11_can_be_read():
    """Python does not promise that of marshal."""
    stored = bytes.fromhex(
        "29072909da0161fa0d61406578616d706c652e636f6dda057472756e6bda03626f62fa056574732e30e90100"
        "000046a901da05616c696365f300000000e904000000e7000000000000f83fda0168e907000000e700000000"
        "0000f07f720d000000"
    )
    call = claim("a", "ets.0", callers=("alice",))
    assert Entry.decode(stored) == Entry(
        call, Stage.ANSWERED, 1.5, "h", 7, full_pool="trunk", waits_in="trunk"
    )


def test_an_unusable_directory_is_named(tmp_path):
    (tmp_path / "ledger").touch()
    with pytest.raises(LedgerError, match="Cannot open the ledger in"):
        open_ledger(tmp_path, POLICY)
