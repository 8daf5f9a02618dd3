"""What the release stores opens under this checkout's code, and the two share a cluster."""

import subprocess
import sys
import tempfile
import time
from contextlib import closing
from pathlib import Path

import pytest

from rp_module.admission.embedded.records import RULES
from rp_module.admission.ledger import Admission
from rp_module.admission.stores import open_ledger
from rp_module.policy.loader import load_policy
from rp_module.policy.subscription import Subscription
from tests.live import signing
from tests.live.clusters import joined, make_patient
from tests.live.emergency.test_emergency_room import CORE, SOS, policy, redis
from tests.live.pools.test_preemption import told
from tests.live.pools.test_queueing import queued
from tests.live.releases import Installation, unpack_release
from tests.live.servers import HOST
from tests.unit.admission.ledger_cases import claim, story

__all__ = ["redis"]

# A server with one call up and an emergency call waiting, as its keeper and workers leave it.
_RUN = """
import pathlib, sys, time
import rp_module
from rp_module.admission.ledger import Claim
from rp_module.admission.stores import open_ledger
from rp_module.policy.publisher import Publisher
assert rp_module.__file__.startswith(str(pathlib.Path.cwd()))
state = pathlib.Path(sys.argv[1])
publisher = Publisher(state / "policy.yaml", state)
publisher.publish()
ledger, now = open_ledger(state, publisher.policy), time.time()
ledger.admit(Claim("up", "up", "trunk", "bob", "", 1, False, (), b"dialog"), now, now + 100)
ledger.update("up", None, answered=True)
ledger.wait(Claim("sos", "sos", "trunk", "911", "esnet.1", 1, True, ("alice",), b""), "h", now)
"""


@pytest.fixture(scope="module")
def release(tmp_path_factory):
    return unpack_release(tmp_path_factory.mktemp("release"))


@pytest.fixture
def state(release, tmp_path):
    (tmp_path / "policy.yaml").write_text(policy(capacity=1, preempt=True, queue={}))
    subprocess.run([sys.executable, "-c", _RUN, tmp_path], cwd=release, check=True)
    return tmp_path


def stored_rules(ledger):
    with ledger.begin() as txn:
        return ledger.tables(txn).rules.encode(), txn.get(RULES)


def test_its_compiled_policy_opens_with_the_defaults_of_the_later_keys(state):
    published = Subscription(state).current()
    pool, peer = published.pools["trunk"], published.peers.at_address(CORE)
    assert (pool.capacity, pool.preempt, pool.emergency, pool.overflow) == (1, "any", "wait", 0)
    assert (peer.asserts_identity, peer.forwards_identity) == (True, False)
    assert (published.routes[-1].pools, published.routes[-1].match.carries) == (("trunk",), None)
    assert (pool.per, pool.refuse, pool.queue.timeouts, peer.capacity) == (None, None, (), None)
    assert (published.dscp, published.repeat_marks) == ((), False)
    assert not published.users.has_capacities


@pytest.mark.parametrize("signs", [False, True])
def test_its_compiled_passport_section_opens(release, tmp_path, signs):
    (tmp_path / "policy.yaml").write_text(signing.policy(tmp_path, sign=signs))
    publish = _RUN.partition("ledger, now")[0]
    subprocess.run([sys.executable, "-c", publish, tmp_path], cwd=release, check=True)
    published = Subscription(tmp_path).current()
    passport = published.passport
    assert [each.key for each in passport.sign] == [signing.SIGNER.key_pem] * signs
    assert (passport.verstat, passport.reasons, passport.warnings) == (False, False, ())
    assert (passport.authorities[0].crls, published.emergency.identifiers) == ((), None)
    assert not published.peers.at_address(signing.CORE).emergency_only
    assert not published.peers.at_address(signing.CORE).overload_control


def test_its_ledger_goes_on_by_its_own_rules_and_times(state):
    # Of no generation, so the stored rules stay in force.
    with closing(open_ledger(state, load_policy(state / "policy.yaml"))) as ledger:
        understood, stored = stored_rules(ledger)
        assert understood in stored
        now = ledger.now()
        assert now == pytest.approx(time.time(), abs=0.5)
        assert ledger.get("up").claim.data == b"dialog"
        assert ledger.had_emergency_call(["alice"], now)
        assert ledger.admit(claim("x", "dsn.flash"), now, now + 9).admission is Admission.PREEMPT
        stories = [story(ledger, now + seconds) for seconds in (10, 20, 30, 100)]
        assert stories == [[], ["REMIND sos"], ["TIMED_OUT sos"], ["DUE up"]]
    assert not (state / "ledger/set-aside.mdb").exists()


def test_a_released_node_and_a_new_one_queue_and_preempt_together(start_proxy, release, redis):
    def node(name, **options):
        cluster = {"redis": redis.url, "node": name}
        text = policy(cluster=cluster, capacity=1, preempt=True, queue={})
        return make_patient(start_proxy(text, started=False, way="native", **options)).start()

    with tempfile.TemporaryDirectory(prefix="rp-") as directory:
        config = (release / HOST / "examples/native.cfg").read_text()
        old = node("old", rpctl_path=Installation(Path(directory), release).rpctl, config=config)
        new = node("new")
        joined(old, new)
        for one, other in ((old, new), (new, old)):
            victim = one.connect(one.phone())
            other.phone().send().response(488)
            flash, its_callee = other.connect(other.phone(CORE), "dsn.flash")
            told(*victim)
            waiting = queued(one.phone(), None, **SOS)
            other.settles(1, 1)
            flash.hang_up(its_callee)
            psap = one.callee.incoming(waiting)
            psap.pick_up(waiting)
            waiting.hang_up(psap)
            other.settles(0)
        assert not redis.client.keys("*:protected:*")
        old.stop()
