"""The disk or the ledger fills up."""

import os
import subprocess
import sys
from contextlib import closing, suppress
from itertools import count
from pathlib import Path

import pytest

from rp_module.admission.embedded import disk_space
from rp_module.admission.ledger import Admission, LedgerError
from rp_module.admission.rules import digest
from rp_module.admission.stores import open_ledger
from rp_module.policy.model import Pool
from rp_module.telemetry.counters import Counters, read_counters, reset_counters
from tests.unit.admission.ledger_cases import LATER, NOW, admit, claim, policy_with

POLICY = policy_with(Pool("trunk", 10**6, preempt="any"))
MOUNT = ("unshare", "-rm", "sh", "-c", 'mount -t tmpfs -o size=16m none "$0" && exec "$@"')


def fill_disk(directory):
    with suppress(OSError), (directory / "filler").open("wb", buffering=0) as filler:
        while True:
            filler.write(bytes(4096))


def fill_ledger(ledger, cause):
    keys = []
    with pytest.raises(LedgerError, match=f"cannot grow: {cause}"):
        for key in (digest(str(number)).hex() for number in count()):
            ledger.admit(claim(key)._replace(data=bytes(600)), NOW, LATER)
            keys.append(key)
    assert len(keys) > 50
    return keys


def calls_end_and_then_begin_again(directory):
    ledger = open_ledger(directory, POLICY)
    # An empty ledger reserves only its margin. The next check adds a step for calls to fill.
    for number in range(disk_space._CHECK_EVERY):
        admit(ledger, f"early{number}")
    fill_disk(directory)
    keys = fill_ledger(ledger, "No space left")
    assert all(ledger.update(key, LATER, bytes(700), answered=True) for key in keys)
    assert all(ledger.release(key, NOW) for key in keys)
    assert admit(ledger, "a") is Admission.ADMITTED


def a_reader_that_lingers_stops_writes_until_there_is_space(directory):
    ledger = open_ledger(directory, POLICY)
    admit(ledger, "a")
    fill_disk(directory)
    with ledger.begin(), pytest.raises(LedgerError, match="No space left"):
        for deadline in range(10_000):
            ledger.update("a", LATER + deadline)
    (directory / "filler").unlink()
    assert ledger.release("a", NOW)


def a_new_ledger_is_refused_until_there_is_space(directory):
    fill_disk(directory)
    filler = directory / "filler"
    with pytest.raises(LedgerError, match="No space left"):
        open_ledger(directory, POLICY)
    os.truncate(filler, filler.stat().st_size - (1 << 19))
    with pytest.raises(LedgerError, match="No space left"):
        open_ledger(directory, POLICY)
    filler.unlink()
    assert admit(open_ledger(directory, POLICY), "a") is Admission.ADMITTED


def a_sound_ledger_is_kept(directory):
    with closing(open_ledger(directory, POLICY)) as ledger:
        admit(ledger, "a")
    fill_disk(directory)
    assert open_ledger(directory, POLICY).release("a", NOW)


def only_counts_of_new_series_are_lost(directory):
    reset_counters(directory)
    early, late = Counters(directory), Counters(directory)
    early.add(("old",))
    fill_disk(directory)
    for counters in (early, late):
        counters.add_tentatively(("long" * 2000,))
        counters.withdraw()
        counters.add(("old",))
    (directory / "filler").unlink()
    for counters in (early, late):
        counters.add(("new",))
    assert read_counters(directory) == {("old",): 2, ("new",): 2}


@pytest.mark.parametrize(
    "case",
    [
        calls_end_and_then_begin_again,
        a_reader_that_lingers_stops_writes_until_there_is_space,
        a_new_ledger_is_refused_until_there_is_space,
        a_sound_ledger_is_kept,
        only_counts_of_new_series_are_lost,
    ],
)
def test_on_a_full_disk(tmp_path, case):
    """In a process with a small file system of its own, where a hole in a mapping is SIGBUS."""
    if subprocess.run([*MOUNT, tmp_path, "true"]).returncode:
        pytest.skip("this user may not mount a tmpfs in a namespace")
    command = [
        sys.executable,
        "-m",
        "tests.unit.admission.embedded.test_disk_space",
        case.__name__,
        tmp_path,
    ]
    assert subprocess.run([*MOUNT, tmp_path, *command]).returncode == 0


def test_a_ledger_at_its_limit_can_still_be_emptied(tmp_path, monkeypatch):
    monkeypatch.setattr(disk_space, "MAP_SIZE", 8 << 20)
    with closing(open_ledger(tmp_path, POLICY)) as ledger:
        keys = fill_ledger(ledger, "it holds as many calls as it can")
        assert all(ledger.release(key, NOW) for key in keys[:100])
        ledger.recover(NOW)
        assert ledger.pools()[0].units == 0
        assert admit(ledger, "a") is Admission.ADMITTED


if __name__ == "__main__":
    globals()[sys.argv[1]](Path(sys.argv[2]))
