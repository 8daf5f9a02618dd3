"""Tells the keeper what happens to each call, for its record. It neither raises nor waits."""

import time
from collections.abc import Callable
from functools import cached_property, wraps
from typing import TYPE_CHECKING, Concatenate, ParamSpec

from rp_module.admission.ledger import Notification
from rp_module.calls.call import Call, Step
from rp_module.calls.dialog import call_key_of
from rp_module.calls.states import Action, CallEvent, CallState
from rp_module.decision.decision import Decision
from rp_module.decision.grants import up_to
from rp_module.decision.request import Request
from rp_module.processes.locks import KeyedLocks
from rp_module.proxy.host import TimerHost
from rp_module.proxy.plan import Plan
from rp_module.proxy.replies import no_room
from rp_module.records import drafts, events
from rp_module.records.event_queue import EventQueue
from rp_module.records.record import wire_text
from rp_module.sip.message import Message, encode
from rp_module.telemetry import series

if TYPE_CHECKING:
    from rp_module.proxy.runtime import Runtime

_P = ParamSpec("_P")
_LONGEST_UNJUDGED = 4000  # bytes, as in the cfg
# How much of the queue each may fill, so that no flood of refusals costs a granted call its record.
_REFUSALS, _NEW_CALLS, _LATER_EVENTS = 0.5, 0.9, 1.0
_NO_NEW_USE = ("ACK", "BYE", "CANCEL", "PRACK")  # they only finish what another request began
_ENDS = {
    CallEvent.BYE: ("bye", ""),
    CallEvent.HANG_UP: ("hangup", ""),
    CallEvent.FAILURE: ("unanswered", ""),
    CallEvent.DUE: ("unanswered", ""),
    CallEvent.SUPERSEDED: ("unknown", "another INVITE with its Call-ID took its place"),
    CallEvent.RING_TIMEOUT: ("timeout", "it rang for sessions.ring_timeout"),
    CallEvent.ACK_TIMEOUT: ("timeout", "its 2xx was never acknowledged"),
    CallEvent.MAX_DURATION: ("timeout", "it lasted sessions.max_duration"),
    CallEvent.PROBE_TIMEOUT: ("timeout", "one end no longer answered"),
    CallEvent.PROBES_IGNORED: ("unknown", "one end never answered a probe"),
    CallEvent.PARTY_GONE: ("timeout", "one end no longer knew the call"),
}
_UNPLACED = {  # the reason, and any new outcome and response
    CallEvent.TIMED_OUT: ("no place came free in pool {pool}", "timeout", 408),
    CallEvent.DUPLICATE: ("another call has its Call-ID and From tag", "blocked", 482),
    CallEvent.CANCELLED: ("it was cancelled while it waited", "cancelled", 487),
    CallEvent.ABANDONED: ("no process was free to relay it", "shed", 503),
    CallEvent.REDIAL: ("it goes on uncounted, as another call has its Call-ID", "", None),
}


def _guarded(
    report: Callable[Concatenate["Recorder", _P], None],
) -> Callable[Concatenate["Recorder", _P], None]:
    @wraps(report)
    def guarded(recorder: "Recorder", /, *arguments: _P.args, **options: _P.kwargs) -> None:
        try:
            report(recorder, *arguments, **options)
        except Exception as error:
            recorder.runtime.fail("records", error)

    return guarded


class Recorder:
    """Make it before the fork. `Runtime.recorder` is None unless the policy has `records`."""

    def __init__(self, runtime: "Runtime") -> None:
        self.runtime = runtime
        self._lock = KeyedLocks()("records")

    @_guarded
    def judged(
        self,
        message: Message,
        request: Request,
        decision: Decision,
        plan: Plan,
        again: bool = False,
    ) -> None:
        if not drafts.concerns_priority(request, decision):
            return
        record = drafts.of_decision(message, request, decision, self.runtime.judge, time.time())
        if plan.missing_certificate:  # in case it is never resumed
            record.outcome = "cancelled"
            record.grant_only(None)
            record.reasons = ["it was waiting for a certificate"]
        event = events.Judged(
            *_names(message),
            record,
            for_ledger=bool(plan.reservation),
            provisional=bool(plan.missing_certificate or plan.refusal_deferred),
            again=again,
        )
        self._put(event, _NEW_CALLS if decision.granted or decision.protected else _REFUSALS)

    @_guarded
    def judged_in_dialog(self, message: Message, request: Request, decision: Decision) -> None:
        """Or a call could begin unmarked, and use its caller's priority without a trace."""
        covered = up_to(request.dialog_values or (), self.runtime.policy)
        if request.method not in _NO_NEW_USE and not covered.issuperset(decision.granted):
            record = drafts.of_decision(message, request, decision, self.runtime.judge, time.time())
            record.in_dialog, record.pools = True, []
            self._put(events.Judged(*_names(message), record), _NEW_CALLS)

    @_guarded
    def admitted(self, message: Message, plan: Plan, event: CallEvent, full_pool: str) -> None:
        """What has come of an INVITE's claim, on its arrival or after its wait."""
        policy = self.runtime.policy
        if event is CallEvent.MUST_WAIT and policy.monitor:
            self.settled(message, f"it would wait or preempt in pool {full_pool}")
        elif event in (CallEvent.ADMITTED, CallEvent.RESUME, CallEvent.MUST_WAIT):
            waits = event is CallEvent.MUST_WAIT
            self._put(events.Placed(*_names(message), time.time(), waits), _LATER_EVENTS)
        elif event is CallEvent.REFUSED:
            code = no_room(policy.pools.get(full_pool)).code
            self.settled(message, f"no room in pool {full_pool}", "blocked", code)
        elif event is CallEvent.LEDGER_ERROR:
            keeps = plan.priority.emergency_kind == "emergency" or plan.state is CallState.RINGING
            outcome = "" if keeps or policy.monitor else "stripped"
            self.settled(message, "the ledger failed, so it has no place", outcome)
        elif event in _UNPLACED:
            reason, outcome, response = _UNPLACED[event]
            self.settled(message, reason.format(pool=full_pool), outcome, response)

    @_guarded
    def settled(
        self, message: Message, reason: str, outcome: str = "", response: int | None = None
    ) -> None:
        event = events.Settled(*_names(message), time.time(), reason, outcome, response)
        self._put(event, _LATER_EVENTS)

    @_guarded
    def stepped(self, call: Call, taken: Step) -> None:
        """The ledger has done its part of this step."""
        if taken.event is CallEvent.ANSWER:
            self._put(events.Answered(call.key, time.time()), _LATER_EVENTS)
        elif Action.RELEASE in taken.actions and Action.KEEP_TRACKING not in taken.actions:
            end, reason = _ENDS.get(taken.event, ("unknown", ""))
            if Action.STOP_COUNTING in taken.actions and taken.event is not CallEvent.PARTY_GONE:
                end = "unknown"  # it may well go on
            event = events.Ended(call.key, time.time(), end, reason)
            # One that was up before there were records has none yet.
            if (call.value or call.protected) and call.dialog.answered_at:
                self._describe(event, call)
            self._put(event, _LATER_EVENTS)

    @_guarded
    def cancelled(self, call: Call) -> None:
        """While it was suspended."""
        self._put(events.Ended(call.key, time.time(), "unanswered"), _LATER_EVENTS)

    @_guarded
    def preempted(self, victim: Call, notification: Notification) -> None:
        event = events.Ended(victim.key, time.time(), "preempted")
        event.reason = f"its place in pool {notification.pool} was needed"
        event.by_call_id, event.by_value = notification.by_call_id, notification.by_value
        self._describe(event, victim)
        self._put(event, _LATER_EVENTS)

    @_guarded
    def failed(self) -> None:
        """The request in hand goes on without priority, since the module has failed on it."""
        host = self.runtime.host
        self._unjudged("stripped", host.sender().address, host.message().text)

    @_guarded
    def collect(self, host: TimerHost) -> None:
        """In the timer: the claims to priority that the cfg has turned away by itself."""
        requests, lost = host.take_unjudged()
        for details, text in requests:
            outcome, _, source = details.partition(" ")
            self._unjudged(outcome, source, text)
        if lost:
            self.runtime.counters.add((series.RECORDS_LOST, "queue"), lost)

    def _unjudged(self, outcome: str, source: str, text: str) -> None:
        head, blank_line, _ = encode(text)[:_LONGEST_UNJUDGED].partition(b"\r\n\r\n")
        event = events.Unjudged(time.time(), outcome, wire_text(source), head + blank_line)
        self._put(event, _REFUSALS)

    def _describe(self, event: events.Ended, call: Call) -> None:
        lag = event.time - self.runtime.ledger.now()
        event.record = drafts.of_call(call, self.runtime.policy, lag)

    def _put(self, event: events.Event, share: float) -> None:
        is_put = False
        try:
            queue = self._queue
            with self._lock:
                is_put = queue.put(event, share)
        finally:
            is_victim = isinstance(event, events.Ended) and event.by_call_id
            if not is_put and (share < _LATER_EVENTS or is_victim):
                self.runtime.counters.add((series.RECORDS_LOST, "queue"))

    @cached_property
    def _queue(self) -> EventQueue:
        return EventQueue(self.runtime.state_dir)


def _names(request: Message) -> tuple[str, str]:
    return call_key_of(request), events.transaction_of(request)
