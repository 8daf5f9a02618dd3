"""A busy server records answers, ACKs and BYEs in batches, and nobody can tell."""

import signal
import time

import pytest

from tests.live.phones import AUDIO, until
from tests.soak.memory import inspectable_kamailio, kamcmd

pytestmark = pytest.mark.kamailio

CORE = "127.0.0.2"
POLICY = """
    version: 1
    namespaces: [dsn, ets]
    order: [dsn.flash, ets.0]
    peers:
      core: {{addresses: [127.0.0.2], allow: [dsn.flash, ets.0]}}
    emergency: {{numbers: ["911"]}}
    routes: [{{pool: trunk}}]
    pools:
      trunk: {{capacity: {capacity}, preempt: true, queue: {{length: 5}}, emergency: preempt}}
    sessions: {{{sessions}}}
"""
ALWAYS_BUSY = """
from rp_module.proxy import backlog
backlog.BUSY = 0
"""
BUSY_AT_TEN = ALWAYS_BUSY + "backlog.BUSY = 10\n"
# What is deferred then stays so until somebody needs it, which is the worst case of every race.
NO_BATCHES = ALWAYS_BUSY + "backlog.Backlog.tick = lambda self: None\n"


@pytest.fixture
def start(start_proxy):
    def start(capacity, addition=NO_BATCHES, sessions="", **options):
        policy = POLICY.format(capacity=capacity, sessions=sessions)
        proxy = start_proxy(policy, started=False, **options)
        proxy.script_addition = addition
        return proxy.start()

    return start


def states(proxy):
    return [holder["state"] for holder in proxy.pool()["holders"]]


def was_preempted(*ends):
    return all("preemption" in end.expect("BYE").first("reason") for end in ends)


def test_a_deferred_bye_frees_its_place_for_the_next_call_and_for_no_more(start, way):
    proxy = start(1, way=way)
    phone = proxy.phone()
    caller, callee = proxy.connect(phone)
    caller.hang_up(callee)
    assert states(proxy) == ["ringing"]  # the ledger has heard of none of it
    for _ in range(5):
        caller, callee = proxy.connect(phone)
        callee.hang_up(caller)
    proxy.connect(phone)
    phone.send().response(488)


@pytest.mark.parametrize("dialled", [{"marks": "dsn.flash"}, {"uri": "sip:911@example.com"}])
def test_a_call_whose_answer_is_deferred_is_preempted_as_an_answered_one(start, dialled):
    proxy = start(1)
    caller, callee = proxy.connect(proxy.phone())
    assert states(proxy) == ["ringing"]
    preemptor = proxy.phone(CORE).send(**dialled)
    assert was_preempted(caller, callee)
    proxy.callee.incoming(preemptor)
    assert len(proxy.callee.requests("ACK", caller)) == 1
    assert not proxy.callee.requests("CANCEL")


def test_a_call_whose_bye_is_deferred_spares_another_its_preemption(start):
    proxy = start(2)
    caller, callee = proxy.connect(proxy.phone())
    proxy.connect(proxy.phone())
    caller.hang_up(callee)
    proxy.connect(proxy.phone(CORE), "dsn.flash")
    assert proxy.metric("rp_preemptions_total") == 0


def test_a_victims_late_answer_is_stopped_though_deferring_has_begun_again(start):
    proxy = start(2)
    other = proxy.connect(proxy.phone())
    caller = proxy.phone().send()
    callee = proxy.callee.incoming(caller).reply("180 Ringing")
    invite = callee.request
    caller.response(180)
    proxy.connect(proxy.phone(CORE), "dsn.flash")
    callee.expect("CANCEL")
    other[0].hang_up(other[1])
    proxy.connect(proxy.phone())
    callee.reply("200 OK", body=AUDIO, to=invite)
    assert was_preempted(callee)
    caller.phone.catch_up()
    assert 200 not in [message.status for message in caller.phone.heard]


def test_an_answer_after_the_ring_timeout_is_stopped(start):
    proxy = start(1, sessions="ring_timeout: 1s")
    caller = proxy.phone().send()
    callee = proxy.callee.incoming(caller).reply("180 Ringing")
    invite = callee.request
    callee.expect("CANCEL")
    callee.reply("200 OK", body=AUDIO, to=invite).expect("BYE")
    caller.phone.catch_up()
    assert 200 not in [message.status for message in caller.phone.heard]


def test_no_timer_ends_a_call_for_want_of_what_is_deferred(start):
    proxy = start(2, sessions="ring_timeout: 1s, ack_timeout: 1s")
    caller, callee = proxy.connect(proxy.phone())
    silent = proxy.phone().send()
    unacknowledged = proxy.callee.incoming(silent).reply("200 OK", body=AUDIO)
    unacknowledged.expect("BYE")
    assert not proxy.callee.requests("CANCEL") + proxy.callee.requests("BYE", caller)
    caller.hang_up(callee)


def test_a_second_fork_and_a_repeated_invite_find_the_deferred_answer(start):
    proxy = start(5)
    phone = proxy.phone()
    caller, callee = proxy.connect(phone)
    answer = callee.leg.response(callee.invite, "200 OK", (), AUDIO)
    proxy.callee.line.send(answer.replace(callee.leg.tag, "second-fork"))
    assert "second-fork" in callee.expect("BYE").first("to")

    caller, _ = proxy.connect(phone)
    phone.send(call_id=caller.id, tag=caller.leg.tag, cseq=7).response(482)


def test_nothing_is_deferred_while_a_call_waits(start):
    proxy = start(2)
    first, second = proxy.connect(proxy.phone()), proxy.connect(proxy.phone())
    waiting = proxy.phone(CORE).send("ets.0")
    waiting.response(182)
    proxy.phone().send().response(488)  # which would let the cfg defer again
    first[0].hang_up(first[1])
    proxy.callee.incoming(waiting, seconds=1)
    second[0].hang_up(second[1])


def test_the_backlog_has_a_bound_though_no_batch_is_recorded(start):
    proxy = start(1000)
    phone = proxy.phone()
    for _ in range(150):
        caller, callee = proxy.connect(phone)
        caller.hang_up(callee)
        phone.heard.clear()
    assert 0 < proxy.pool()["units"] <= 256 / 3 + 1


def test_status_and_metrics_miss_nothing_that_came_before_them(start):
    proxy = start(5, ALWAYS_BUSY)
    for number in range(1, 6):
        caller, callee = proxy.connect(proxy.phone())
        assert states(proxy) == ["answered"]
        caller.hang_up(callee)
        assert proxy.metric("rp_pool_units") == 0
        assert proxy.counted("accepted") == number


def test_a_call_answered_a_tenth_of_a_second_ago_survives_kill_9(start):
    proxy = start(1, ALWAYS_BUSY)
    caller, callee = proxy.connect(proxy.phone())
    time.sleep(0.1)  # the promise itself; asking for the status would wait for the batch
    proxy.restart(signal.SIGKILL)
    assert states(proxy) == ["answered"]
    proxy.phone(CORE).send("dsn.flash")
    assert was_preempted(caller, callee)


def test_only_a_busy_server_defers(start):
    proxy = start(1000, BUSY_AT_TEN, **inspectable_kamailio())
    phone = proxy.phone()

    def defers():
        return "value: 1" in kamcmd(proxy, "pv.shvGet", "rp_defers")

    proxy.connect(phone)
    assert not defers()
    until(lambda: [proxy.connect(phone) for _ in range(20)] and defers())
    until(lambda: not defers())
    assert set(states(proxy)) == {"answered"}
