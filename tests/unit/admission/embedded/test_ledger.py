import os
import signal
import subprocess
import sys
import time
from itertools import count

import pytest

from rp_module.admission.ledger import Admission, PoolView
from rp_module.admission.stores import open_ledger
from rp_module.policy.model import Callbacks, Cluster, Pool, Queue
from tests.unit.admission.ledger_cases import LATER, NOW, admit, fill, policy_with, story, wait
from tests.unit.admission.ledger_contract import LedgerContract
from tests.unit.admission.ledger_model import compare_with_model
from tests.unit.admission.ledger_race import (
    PROCESSES,
    churn,
    eventually,
    peak_of_race,
    run,
    victims_in,
)

BUSY = policy_with(
    Pool("trunk", 5, queue=Queue(3, 6), preempt="any"),
    Pool("lines", 2, "caller", queue=Queue(), preempt="any"),
)
EMPTY = [PoolView("trunk", 5, 0, {}, {}), PoolView("lines", 2, 0, {}, {})]


@pytest.fixture
def open_with(tmp_path):
    ledgers = []

    def opener(policy, directory=tmp_path):
        ledgers.append(open_ledger(directory, policy))
        return ledgers[-1]

    yield opener
    for ledger in ledgers:
        ledger.close()


def stored(ledger):
    with ledger.begin() as txn:
        return txn.id(), [key for key, _ in txn.cursor()]


class TestContract(LedgerContract):
    """With the embedded store."""


def test_it_agrees_with_the_model(open_with, tmp_path):
    names = count()
    compare_with_model(lambda policy: open_with(policy, tmp_path / str(next(names))), examples=250)


def test_racing_processes_never_exceed_the_capacity(open_with):
    assert peak_of_race([lambda: open_with(BUSY)] * 4, calls=2000) == 5
    assert open_with(BUSY).pools() == EMPTY


def test_racing_processes_take_no_victim_twice_and_leave_nothing_behind(open_with):
    timer = open_with(BUSY)
    _, keys = stored(timer)
    heard = run(lambda name: churn(open_with(BUSY), name, lambda n: n < 1000), "abc", timer)
    victims = victims_in(heard + timer.poll(time.time()))
    assert len(set(victims)) == len(victims) > 0
    assert stored(timer)[1] == keys


@pytest.mark.parametrize("write", [True, False])
def test_a_process_killed_inside_a_transaction_harms_nobody(open_with, tmp_path, write):
    ledger = open_with(BUSY)
    fill(ledger, "")

    def die():
        with open_with(BUSY).begin(write=write) as txn:
            if write:
                txn.delete(b"ca")
            os.kill(os.getpid(), signal.SIGKILL)

    process = PROCESSES.Process(target=die)
    process.start()
    process.join()
    assert process.exitcode == -signal.SIGKILL
    assert ledger.poll(NOW) == []
    assert ledger.release("a", NOW)
    churn(ledger, "after", lambda n: n < 500)
    assert ledger.pools() == EMPTY
    assert (tmp_path / "ledger/data.mdb").stat().st_blocks * 512 < 8 << 20


def test_a_server_killed_under_load_recovers_to_consistent_totals(open_with):
    ledger = open_with(BUSY)
    process = PROCESSES.Process(target=lambda: churn(open_with(BUSY), "doomed", bool))
    process.start()
    try:
        eventually(lambda: stored(ledger)[0] > 2000)
    finally:
        process.kill()
        process.join()
    ledger.recover(time.time())
    for holder in ledger.holders(99):
        ledger.release(holder.call_id.partition("@")[0], time.time())
    assert ledger.pools() == EMPTY


def test_a_caller_leaves_nothing_behind_once_its_call_has_ended(open_with):
    ledger = open_with(BUSY)
    _, keys = stored(ledger)
    for caller in map(str, range(1000)):
        fill(ledger, "", pool="lines trunk", callee=caller)
        ledger.release("a", NOW)
    assert stored(ledger)[1] == keys


def test_a_process_on_an_older_policy_admits_by_the_newer(open_with):
    late = open_with(policy_with(Pool("trunk", 1, queue=Queue()), generation=1))
    fill(late, "")
    wait(late, "w", "ets.0")
    open_with(policy_with(Pool("trunk", 3), generation=2))
    assert [admit(late, key) for key in "bc"] == [Admission.ADMITTED, Admission.FULL]
    assert story(late) == ["RESUME w"]


def test_recovery_adopts_the_policy_whatever_its_generation(open_with):
    open_with(policy_with(Pool("trunk", 1), generation=9)).close()
    ledger = open_with(BUSY)
    ledger.recover(NOW)
    assert ledger.pools() == EMPTY


def test_recovery_under_an_earlier_generation_counts_the_calls_of_a_pool_that_returns(open_with):
    first = open_with(BUSY)
    fill(first, "")
    first.update("a", LATER, answered=True)
    open_with(policy_with(generation=9))
    ledger = open_with(BUSY)
    ledger.recover(NOW)
    assert ledger.pools()[0] == PoolView("trunk", 5, 1, {"": 1}, {})


def test_a_child_that_opens_the_ledger_leaves_its_parent_able_to_read(open_with):
    ledger = open_with(BUSY)
    assert ledger.get("a") is None
    run(lambda: fill(open_with(BUSY), ""), [()])
    assert ledger.get("a")


def test_a_reload_that_changes_the_cluster_asks_for_a_restart(open_with, caplog):
    ledger = open_with(BUSY)
    ledger.use(policy_with(cluster=Cluster("redis://127.0.0.1:1", "edge"), generation=1))
    assert ledger.cluster_state() is None
    assert "when the server is restarted" in caplog.text


def test_an_idle_poll_writes_nothing(open_with):
    ledger = open_with(BUSY)
    fill(ledger, "")
    before = stored(ledger)
    assert ledger.poll(NOW) == []
    assert stored(ledger) == before


def test_windows_tokens_and_callees_are_forgotten(open_with):
    pool = Pool("trunk", 1, per="callee", preempt="any")
    ledger = open_with(policy_with(pool, callbacks=Callbacks(window=60)))
    _, keys = stored(ledger)
    for name in map(str, range(600)):
        admit(ledger, name, callee=name, callers=(name,))
        ledger.first_use(name.encode(), name, NOW, 60)
    assert len(ledger.holders(1000)) == 600
    for name in map(str, range(600)):
        ledger.release(name, NOW)
    assert ledger.first_use(b"1", "another", NOW + 60, 60)
    assert story(ledger, LATER) == []
    assert stored(ledger)[1] == keys


def test_redis_is_not_imported_without_a_cluster():
    code = "import sys, rp_module.admission.stores; sys.exit('redis' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
