"""What the timer does to calls: resume, remind, preempt, probe and hang up."""

from collections import deque
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from msgspec.structs import replace

from rp_module.admission.ledger import Claim, Notification
from rp_module.calls.call import Call
from rp_module.calls.dialog import Ack, Dialog
from rp_module.calls.states import TRANSITIONS, Action, CallEvent, CallState
from rp_module.proxy import accounting, call_store
from rp_module.proxy.host import TimerHost
from rp_module.proxy.own_requests import OwnRequests, Step
from rp_module.proxy.replies import HUNG_UP, TIMED_OUT, Reply, preempted
from rp_module.proxy.runtime import Runtime
from rp_module.proxy.suspension import NEEDS_DNS
from rp_module.proxy.transactions import BY_OPERATOR, invite_key
from rp_module.telemetry import series

_RELAYING = {Action.RELAY, Action.RELAY_UNMARKED, Action.JUDGE}
_RESUMING_SECONDS = 0.1
_TIMEOUTS = {
    CallEvent.RING_TIMEOUT: "no answer, or no failure route calls RP_FAILURE",
    CallEvent.ACK_TIMEOUT: "its 2xx was never acknowledged",
    CallEvent.MAX_DURATION: "it has lasted sessions.max_duration",
    CallEvent.PROBE_TIMEOUT: "one end no longer answers",
    CallEvent.PROBES_IGNORED: "one end has never answered a probe; the call goes on uncounted",
    CallEvent.PARTY_GONE: "one end no longer knows the call",
}


class Resumption(NamedTuple):
    """A suspended request, and the event that ends its wait."""

    handle: str
    event: CallEvent
    call: Call | None = None
    full_pool: str = ""  # the first that had no room for it


class TimerActions:
    """A queue of steps, taken in order, so that a victim is told before its preemptor goes on.

    `hand_over` has another process call `do_job`, where this one would wait for DNS.
    """

    def __init__(
        self, runtime: Runtime, host: TimerHost, hand_over: Callable[[object], bool] | None = None
    ) -> None:
        self._runtime = runtime
        self._host = host
        self._hand_over = hand_over
        self._steps: deque[Step] = deque()
        self._resuming = ""
        self.requests = OwnRequests(runtime, host, self._steps, hand_over)

    def run(self) -> bool:
        """True if some steps are left."""
        while self._steps and not self._host.is_spent():
            step = self._steps.popleft()
            try:
                self._runtime.begin_request()
                if step():
                    self._steps.appendleft(step)
                    break
            except Exception as error:
                self._runtime.fail("timer", error)
        return bool(self._steps)

    def notified(self, notification: Notification) -> None:
        """The ledger reports an event."""
        event, session = notification.event, notification.session
        if event is CallEvent.DUE:
            self._steps.append(partial(self._check_deadline, session.claim))
            return
        if event is CallEvent.HANG_UP:
            self._steps.append(partial(self._end_for_operator, session.claim, session.state))
            return
        call = call_store.call_of(session.claim, session.state, session.since)
        if event is CallEvent.PREEMPTED:
            self._preempt(call, notification)
        elif Action.SEND_182 in TRANSITIONS[CallState.WAITING][event].actions:
            handle = session.handle.removeprefix(NEEDS_DNS)
            self._steps.append(partial(self._host.answer, handle, 182, "Queued", "", muted=True))
        else:
            # One that found room after all has no full pool.
            pool = notification.pool or next(iter(call.pools), "")
            self._count_wait(call, event, pool)
            self.resume(Resumption(handle=session.handle, event=event, call=call, full_pool=pool))

    def resume(self, resumption: Resumption) -> None:
        self._steps.append(partial(self._resume, resumption))

    def take_resumed_event(self) -> str:
        """For the request that the host is resuming: the event, and after a space its full pool."""
        ending, self._resuming = self._resuming, ""
        return ending

    def end_stray(self, dialog: Dialog, preempted_in: str) -> None:
        pool = self._runtime.policy.pools.get(preempted_in)
        reply = preempted(pool) if preempted_in else TIMED_OUT
        self._advance(
            Call(key="", state=CallState.ENDED, dialog=dialog), CallEvent.STRAY_ANSWER, reply
        )
        if not self._host.drops_stray_answers:
            self.requests.note_passed(dialog)

    def probe_answered(self, key: str, event: CallEvent, by_caller: bool) -> None:
        self._runtime.backlog.settle()
        with self._runtime.call_lock(key):
            if call := call_store.get(self._runtime, key):
                party = call.dialog.party(by_caller)
                party = replace(party, unanswered_probes=0, has_answered_a_probe=True)
                self._advance(replace(call, dialog=call.dialog.with_party(by_caller, party)), event)

    def do_job(self, job: object) -> None:
        if isinstance(job, Resumption):
            self._resume_here(job)
        elif isinstance(job, list):
            self.requests.send_all(job)

    def _check_deadline(self, claim: Claim) -> None:
        self._runtime.backlog.settle(claim.call_id)
        with self._runtime.call_lock(claim.key):
            if call := call_store.get(self._runtime, claim.key):
                self._advance(call, CallEvent.DUE)

    def _end_for_operator(self, claim: Claim, state: CallState) -> None:
        """`state` is the one that it was in when the operator asked."""
        runtime = self._runtime
        runtime.backlog.settle(claim.call_id)
        with runtime.call_lock(claim.key):
            if not (session := runtime.ledger.get(claim.key)):
                return
            if state is CallState.WAITING and session.state is not state:
                # Its turn has just come, and it has no branch to cancel yet.
                again = partial(self._end_for_operator, claim, session.state)
                self.requests.after(_RESUMING_SECONDS, again)
                return
            call = call_store.call_of(session.claim, session.state, session.since)
            self._note_pool(call.dialog, BY_OPERATOR)
            actions = self._advance(call, CallEvent.HANG_UP, HUNG_UP)
        if Action.COUNT_CANCELLED in actions:
            self.resume(Resumption(handle=session.handle, event=CallEvent.CANCELLED))
        if actions:
            runtime.log.always("warning", "hung up by the operator", call_id=claim.call_id)

    def _preempt(self, victim: Call, notification: Notification) -> None:
        runtime, pool = self._runtime, notification.pool
        reply = preempted(runtime.policy.pools.get(pool))
        self._note_pool(victim.dialog, pool)
        if Action.REPORT_PREEMPTION in self._advance(victim, CallEvent.PREEMPTED, reply):
            if runtime.recorder:
                runtime.recorder.preempted(victim, notification)
            runtime.counters.add((series.PREEMPTIONS, pool, *series.value_labels(victim.value)))
            runtime.log.always(
                "notice",
                "preempted",
                call_id=notification.session.claim.call_id,
                value=victim.value,
                by_call_id=notification.by_call_id,
                by_value=notification.by_value,
                pool=pool,
            )

    def _advance(
        self, call: Call, event: CallEvent, reply: Reply = TIMED_OUT
    ) -> tuple[Action, ...]:
        """Take the table's step. A call that it ends gets `reply`, or a BYE with its headers."""
        runtime, cfg, dialog = self._runtime, self._runtime.shortcut_host, call.dialog
        if dialog.ack is Ack.AWAITED_BY_CFG and not (cfg and cfg.awaits_ack(dialog.call_id)):
            call = replace(
                call, state=CallState.CONFIRMED, dialog=replace(dialog, ack=Ack.RECEIVED)
            )
        taken = call_store.advance(runtime, call, event)
        # Each BYE is built from our own record, so no answer to one can take the other away.
        for action in taken.actions:
            match action:
                case Action.REPORT_TIMEOUT:
                    call_id, reason = ascii(dialog.call_id)[1:-1], _TIMEOUTS[taken.event]
                    runtime.log.write("notice", "given up", call_id=call_id, reason=reason)
                case Action.STOP_COUNTING:
                    self._note_pool(dialog, "")  # or its answer would be taken for a stray one
                case Action.SEND_PROBES:
                    self.requests.probe(dialog)
                case Action.CANCEL:
                    self.requests.cancel(dialog, reply)
                case Action.BYE_TO_CALLEE:
                    self._hang_up(dialog, reply.headers, taken.actions)
        return taken.actions

    def _hang_up(self, dialog: Dialog, reason: str, actions: tuple[Action, ...]) -> None:
        acknowledge, to_caller = Action.SEND_ACK in actions, Action.BYE_TO_CALLER in actions
        if to_caller or reason:
            self.requests.hang_up(dialog, reason, acknowledge, to_caller)
        else:  # it may be a second fork, whose BYE the script would take for the end of the call
            self.requests.hang_up_unseen(dialog, reason, acknowledge)

    def _note_pool(self, dialog: Dialog, pool: str) -> None:
        """For the workers that will see the responses to the call's open INVITEs."""
        transactions = self._runtime.transactions
        for key in (invite_key(dialog, invite) for invite in dialog.invites):
            if record := transactions.get(key):
                transactions.put(key, record._replace(pool=pool))

    def _count_wait(self, call: Call, event: CallEvent, pool: str) -> None:
        runtime = self._runtime
        level = runtime.policy.levels.get(call.value)
        if event is not CallEvent.REFUSED and (level is None or level.algorithm == "queue"):
            waited = max(0.0, runtime.ledger.now() - call.since)
            runtime.counters.add(series.queue_wait_bucket(pool, waited))
            runtime.counters.add((series.QUEUE_WAIT, pool, "sum"), waited)

    def _resume(self, resumption: Resumption) -> None:
        relays = _RELAYING.intersection(TRANSITIONS[CallState.WAITING][resumption.event].actions)
        if not (relays and self._hand_over and resumption.handle.startswith(NEEDS_DNS)):
            self._resume_here(resumption)
        elif not self._hand_over(resumption):
            self._resume_here(resumption._replace(event=CallEvent.ABANDONED))

    def _resume_here(self, resumption: Resumption) -> None:
        runtime, (handle, event, call, full_pool) = self._runtime, resumption
        if call:
            with runtime.call_lock(call.key):
                pass  # its worker has now suspended it
        self._resuming = f"{event} {full_pool}"
        self._host.resume(handle.removeprefix(NEEDS_DNS))
        if self._resuming and call:  # nothing took the event: it has been cancelled meanwhile
            accounting.count_cancelled(runtime, call)
            if runtime.recorder:
                runtime.recorder.cancelled(call)
            if event is CallEvent.RESUME:
                runtime.ledger.release(call.key, runtime.ledger.now())
        self._resuming = ""
