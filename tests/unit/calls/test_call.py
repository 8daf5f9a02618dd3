"""The table of a call's life, driven with no server: seeded walks, and what must always hold."""

import random
import re

import pytest
from msgspec.structs import replace

from rp_module.calls.call import LONGEST_RINGING, Call, state_of, step
from rp_module.calls.dialog import Ack, Dialog, Invite, Party
from rp_module.calls.record import pack, unpack
from rp_module.calls.states import TRANSITIONS, Action, CallEvent, CallState
from rp_module.policy.model import SessionTimers
from rp_module.shipped import SHIPPED

S, E, A = CallState, CallEvent, Action
TIMERS = SessionTimers(ring_timeout=200, ack_timeout=32, probe=60, max_duration=600)
TIMEOUTS = {E.RING_TIMEOUT, E.ACK_TIMEOUT, E.PROBE_DUE, E.PROBE_TIMEOUT, E.MAX_DURATION}
TIMEOUTS |= {E.PROBES_IGNORED}
HANG_UPS = {A.CANCEL, A.BYE_TO_CALLEE, A.BYE_TO_CALLER}
ENDED_BY_THE_LEDGER = {E.PREEMPTED, E.REFUSED, E.TIMED_OUT}
NEVER_IN_THE_LEDGER = {E.CANCELLED, E.ABANDONED, E.LEDGER_ERROR}
IN_LEDGER = {S.FAILED: S.RINGING, S.CONFIRMED: S.ANSWERED}
INVITE = Invite(handle="1:2", via="SIP/2.0/UDP a;branch=z")


class Walk:
    """One call, with the clock and the deadline that the ledger would keep for it."""

    def __init__(self, generator):
        self.generator, self.now, self.deadline = generator, 1000.0, None
        self.monitor, self.heard = generator.random() < 0.1, {True: 0, False: 0}
        dialog = Dialog(
            call_id="c",
            caller=Party(address="<sip:a@h>;tag=x"),
            callee=Party(address="<sip:b@h>"),
            invite_cseq=1,
            invites=(INVITE,),
            per_call_values=generator.choice([(), ("esnet.1",)]),
        )
        self.call = Call(
            key="k",
            state=S.ARRIVED,
            dialog=dialog,
            since=self.now,
            pools=generator.choice([{"trunk": 1}, {"trunk": 1}, {}]),
            protected=generator.random() < 0.3,
            opens_window=generator.random() < 0.2,
        )

    def next_event(self):
        """Mostly one that the state lists, or the passing of time, so that walks are long."""
        generator, state = self.generator, self.call.state
        if self.deadline and generator.random() < 0.6:
            return E.DUE
        listed = [e for e, to in TRANSITIONS[state].items() if to.state is not S.ENDED]
        pool = generator.choice([listed] * 6 + [list(TRANSITIONS[state]), list(E)])
        events = [event for event in pool if event not in TIMEOUTS | {E.DUE}]
        spared = self.call.protected or self.monitor or not self.call.pools
        return generator.choice([e for e in events if not (e is E.PREEMPTED and spared)] or [E.ACK])

    def take(self, event):
        """What the proxy does around `step`."""
        call, dialog = self.call, self.call.dialog
        if event is E.DUE:
            self.now, self.deadline = max(self.now, self.deadline), None
        elif event is E.ANSWER:
            dialog = replace(dialog, answered_at=int(self.now), ack=Ack.AWAITED)
        elif event in (E.ATTEMPT_FAILED, E.INVITE):
            dialog = replace(dialog, invites=(INVITE,) if event is E.INVITE else ())
        elif event is E.PROVISIONAL:
            dialog = replace(dialog, early_callee="<sip:b@h>;tag=y")
        elif event is E.PROBE_ANSWERED:
            side = self.generator.random() < 0.5
            party = replace(dialog.party(side), unanswered_probes=0, has_answered_a_probe=True)
            dialog = dialog.with_party(side, party)
        taken = step(replace(call, dialog=dialog), event, self.now, TIMERS, self.monitor)
        dialog = unpack(pack(taken.call.dialog)) if A.SAVE in taken.actions else call.dialog
        self.call = replace(taken.call, dialog=dialog)
        if taken.call.state is S.RINGING and call.state in (S.ARRIVED, S.WAITING):
            self.deadline = self.now + TIMERS.ring_timeout
        self.deadline = taken.deadline or self.deadline
        return taken


def check(walk, before, taken):
    call, event, actions, now = taken.call, taken.event, set(taken.actions), walk.now
    if call.state in (S.RINGING, S.FAILED, S.ANSWERED, S.CONFIRMED):
        assert walk.deadline >= now, "it would keep its place for ever"
        assert state_of(IN_LEDGER.get(call.state, call.state), walk.call.dialog) is call.state
    ends = call.state is S.ENDED and before.state is not S.ARRIVED
    assert (A.RELEASE in actions) == (
        ends and event not in ENDED_BY_THE_LEDGER | NEVER_IN_THE_LEDGER
    )
    if actions & HANG_UPS:
        if event is not E.HANG_UP:  # only the operator may end any call
            assert before.pools and not before.protected and not walk.monitor
            assert event in {E.PREEMPTED, E.PARTY_GONE} | TIMEOUTS - {E.PROBE_DUE, E.PROBES_IGNORED}
        answered = before.state in (S.ANSWERED, S.CONFIRMED)
        assert actions & HANG_UPS == (
            {A.BYE_TO_CALLEE, A.BYE_TO_CALLER} if answered else {A.CANCEL}
        )
        assert (A.SEND_ACK in actions) == (before.state is S.ANSWERED)
    dialog = before.dialog
    match event:
        case E.RING_TIMEOUT:
            rings_on = dialog.early_callee and not before.pools
            assert now - before.since >= (LONGEST_RINGING if rings_on else TIMERS.ring_timeout)
        case E.ACK_TIMEOUT:
            assert now - dialog.answered_at >= TIMERS.ack_timeout
        case E.MAX_DURATION:
            assert now - before.since >= TIMERS.max_duration
        case E.PROBE_TIMEOUT | E.PROBES_IGNORED:
            silent = [end for end in (dialog.caller, dialog.callee) if end.unanswered_probes == 2]
            assert silent
            assert any(end.has_answered_a_probe for end in silent) == (event is E.PROBE_TIMEOUT)
        case E.PROBE_DUE:
            assert not (walk.monitor or before.is_only_tracked)


def test_seeded_walks_take_every_transition_and_break_no_rule():
    generator, taken_so_far = random.Random(4412), set()
    for _ in range(20_000):
        walk = Walk(generator)
        for _ in range(5000):
            before = walk.call
            taken = walk.take(walk.next_event())
            check(walk, before, taken)
            if taken.event in TRANSITIONS[before.state]:
                taken_so_far.add((before.state, taken.event))
            else:
                assert (taken.call.state, taken.actions) == (before.state, ())
            if walk.call.state is S.ENDED:
                break
        assert walk.call.state is S.ENDED
    every = {(state, event) for state in S if state is not S.ENDED for event in TRANSITIONS[state]}
    assert taken_so_far == every


@pytest.mark.parametrize("kind", [CallEvent, Action])
def test_the_table_uses_every_name(kind):
    used = {
        name for row in TRANSITIONS.values() for e, to in row.items() for name in (e, *to.actions)
    }
    assert set(kind) - used <= {A.STOP_COUNTING, A.KEEP_TRACKING}  # which `step` puts in


def test_the_architecture_doc_draws_the_table():
    page = (SHIPPED / "docs/internals/architecture.md").read_text()
    drawn = {}
    for state, events, after, actions in re.findall(
        r"^\| ([A-Z]+) \| (.*) \| ([A-Z]+) \|(.*)\|$", page, re.M
    ):
        for event in events.split(", "):
            names = actions.replace(",", " ").split()
            drawn.setdefault(S[state], {})[E[event]] = S[after], tuple(A[name] for name in names)
    assert drawn == TRANSITIONS
