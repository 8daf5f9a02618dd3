import json
import time
from contextlib import closing

import pytest

from rp_module.admission.embedded.records import CLOCK
from rp_module.admission.stores import open_ledger
from rp_module.policy.model import Callbacks
from tests.unit.admission.ledger_cases import policy_with
from tests.unit.admission.ledger_race import run

POLICY = policy_with(callbacks=Callbacks(window=600))
DAY = 86400
WALL_CLOCK = time.time
steps = pytest.mark.parametrize("seconds", [DAY, -DAY])


@pytest.fixture
def step(monkeypatch):
    return lambda seconds: monkeypatch.setattr(time, "time", lambda: WALL_CLOCK() + seconds)


def opened(directory):
    return closing(open_ledger(directory, POLICY))


def reboot(directory):
    (directory / "ledger/format.json").write_text(json.dumps({"format": 1, "boot": "earlier"}))


def is_unmoved(ledger):
    return WALL_CLOCK() - 0.1 < ledger.now() < WALL_CLOCK() + 0.1


@steps
def test_a_step_moves_it_in_no_process_nor_after_a_restart(tmp_path, step, seconds):
    def in_another_process():
        with opened(tmp_path) as other:
            assert is_unmoved(other)

    with opened(tmp_path) as ledger:
        step(seconds)
        ledger.poll(ledger.now())
        assert is_unmoved(ledger)
        run(in_another_process, [()])
    with opened(tmp_path) as ledger:
        assert is_unmoved(ledger)


def test_it_goes_on_from_a_ledger_that_was_kept_by_the_wall_clock(tmp_path):
    with opened(tmp_path) as ledger:
        ledger.note_emergency_contact(["alice"], time.time())
        with ledger.write() as txn:
            assert txn.delete(CLOCK)
    with opened(tmp_path) as ledger:
        assert ledger.had_emergency_call(["alice"], ledger.now() + 590)
        assert not ledger.had_emergency_call(["alice"], ledger.now() + 610)


@steps
def test_a_callback_window_keeps_its_length_through_a_step_and_a_reboot(tmp_path, step, seconds):
    with opened(tmp_path) as ledger:
        ledger.note_emergency_contact(["alice"], ledger.now() - 300)
        step(seconds)
        ledger.poll(ledger.now())
    reboot(tmp_path)
    with opened(tmp_path) as ledger:
        assert ledger.had_emergency_call(["alice"], ledger.now() + 290)
        assert not ledger.had_emergency_call(["alice"], ledger.now() + 310)


def test_a_machine_that_boots_into_the_past_keeps_a_window_for_its_length_only(tmp_path, step):
    with opened(tmp_path) as ledger:
        ledger.note_emergency_contact(["alice"], ledger.now())
    reboot(tmp_path)
    step(-DAY)
    with opened(tmp_path) as ledger:
        assert ledger.had_emergency_call(["alice"], ledger.now() + 590)
        assert not ledger.had_emergency_call(["alice"], ledger.now() + 610)
