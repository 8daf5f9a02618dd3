"""What the timer process does to calls: resume, remind, preempt, probe and give up."""

from collections import deque
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from rp_module.admission.ledger import Claim, Notification, Session
from rp_module.calls.dialog import Dialog, Invite, LocalRequest
from rp_module.calls.states import CallEvent, CallState
from rp_module.proxy.holding import NAMED
from rp_module.proxy.host import TimerHost
from rp_module.proxy.name_checks import NameChecks, is_named
from rp_module.proxy.relay import LONGEST_RINGING
from rp_module.proxy.responses import preempted, preemption_reason
from rp_module.proxy.runtime import Runtime
from rp_module.proxy.self_request import SelfRequest
from rp_module.proxy.transactions import invite_key
from rp_module.telemetry import series

Errand = Callable[[], bool | None]  # True if it is not finished yet

_MOST_ANSWERS_PASSED = 64
_MOST_UNANSWERED_PROBES = 2
_PROBE_PATIENCE = 32.0  # a non-INVITE transaction's life
_RESUMPTIONS = {
    CallEvent.RESUME: "admitted",
    CallEvent.REFUSED: "blocked",
    CallEvent.TIMED_OUT: "timeout",
}
_TIMED_OUT = 408, "Request Timeout", ""


class Resumption(NamedTuple):
    handle: str
    how: str
    claim: Claim | None


class Errands:
    """They are run in the order given, so a victim is told before its preemptor goes on."""

    def __init__(
        self, runtime: Runtime, host: TimerHost, hand_over: Callable[[object], bool] | None = None
    ) -> None:
        """`hand_over` has another process call `do_job`, where this one would wait for DNS."""
        self._hand_over = hand_over
        self.names = NameChecks()
        self._runtime = runtime
        self._host = host
        self._waiting: deque[Errand] = deque()
        self._resumption = ""
        self._answers_passed: deque[Dialog] = deque(maxlen=_MOST_ANSWERS_PASSED)

    def run(self) -> bool:
        """True if some are left."""
        while self._waiting and not self._host.is_spent():
            errand = self._waiting.popleft()
            try:
                self._runtime.begin_request()
                if errand():
                    self._waiting.appendleft(errand)
                    break
            except Exception as error:
                self._runtime.fail("timer", error)
        return bool(self._waiting)

    def resume(self, handle: str, how: str, session: Session | None = None) -> None:
        resumption = Resumption(handle, how, session.claim if session else None)
        self._waiting.append(partial(self._resume, resumption))

    def do_job(self, job: object) -> None:
        if isinstance(job, Resumption):
            self._resume_here(job)
        elif isinstance(job, list):
            for request in job:
                self._host.send(request)

    def take_resumption(self) -> str:
        """What is to become of the request that is being resumed."""
        how, self._resumption = self._resumption, ""
        return how

    def take(self, event: Notification, now: float) -> None:
        session = event.session
        if how := _RESUMPTIONS.get(event.event):
            if how != "blocked" and self._was_queued(session):
                waited = max(0.0, now - session.since)
                counters, pool = self._runtime.counters, session.claim.pool
                counters.add(series.queue_wait_bucket(pool, waited))
                counters.add((series.QUEUE_WAIT, pool, "sum"), waited)
            self.resume(session.handle, how, session)
        elif event.event is CallEvent.PREEMPTED:
            self._preempt(event)
        elif event.event is CallEvent.REMIND:
            handle = session.handle.removeprefix(NAMED)
            self._waiting.append(partial(self._host.answer, handle, 182, "Queued", ""))
        else:
            self._waiting.append(partial(self._check, session.claim.key))

    def end_stray(self, dialog: Dialog, pool: str) -> None:
        """Accept a 2xx that has no place, and hang up at once (RFC 3261 section 15)."""
        reason = preemption_reason(self._runtime.policy.pools.get(pool)) if pool else ""
        self._send(dialog.to_callee("ACK"), dialog.to_callee("BYE", reason))
        if not self._host.drops_stray_answers:
            self._answers_passed.append(dialog)

    def heard(self, key: str, leg: int, alive: bool) -> None:
        """The caller (0) or the callee (1) has answered a probe."""
        session = self._runtime.ledger.get(key)
        if session is None or session.state is not CallState.ANSWERED:
            return
        dialog = Dialog.unpack(session.claim.data)
        if not alive:
            self._give_up(session, dialog, "one end no longer knows the call", is_over=True)
            return
        counts = (
            "0" + dialog.unanswered_probes[1] if leg == 0 else dialog.unanswered_probes[0] + "0"
        )
        self._runtime.ledger.update(key, None, dialog._replace(unanswered_probes=counts).pack())

    def _was_queued(self, session: Session) -> bool:
        level = self._runtime.policy.levels.get(session.claim.value)
        return level is None or level.algorithm == "queue"

    def _send(self, *requests: LocalRequest) -> None:
        """Requests to one end, in order. Where its name does not resolve, they follow its flow."""

        def send(resolves: bool) -> None:
            if not resolves:
                self.do_job([request._replace(next_hop=request.flow) for request in requests])
            elif not self._hand_over:
                self.do_job(list(requests))
            elif not self._hand_over(list(requests)):
                send(resolves=False)

        if is_named(requests[0].next_hop):
            self.names.check(
                requests[0].next_hop, lambda ok: self._waiting.append(partial(send, ok))
            )
        else:
            self.do_job(list(requests))

    def _resume(self, resumption: Resumption) -> None:
        relays = resumption.how in ("admitted", "unplaced", "judge")
        if not (relays and self._hand_over and resumption.handle.startswith(NAMED)):
            self._resume_here(resumption)
        elif not self._hand_over(resumption):
            self._resume_here(resumption._replace(how="cancelled"))

    def _resume_here(self, resumption: Resumption) -> None:
        runtime, (handle, how, claim) = self._runtime, resumption
        if claim:
            with runtime.call_lock(claim.key):
                pass  # its worker has now suspended it
        self._resumption = how
        self._host.resume(handle.removeprefix(NAMED))
        if self.take_resumption() and claim:
            # The request has been cancelled in the meantime.
            runtime.count_cancelled(claim)
            if how == "admitted":
                runtime.ledger.release(claim.key, runtime.ledger.now())

    def _preempt(self, event: Notification) -> None:
        runtime, session, claim = self._runtime, event.session, event.session.claim
        pool, dialog = runtime.policy.pools.get(claim.pool), Dialog.unpack(claim.data)
        if session.state is CallState.RINGING and not dialog.pending:
            return  # it had failed already, and only kept its place in case of another attempt
        runtime.counters.add((series.PREEMPTIONS, claim.pool, *series.value_labels(claim.value)))
        runtime.log.always(
            "notice",
            "preempted",
            call_id=claim.call_id,
            value=claim.value,
            by_call_id=event.by_call_id,
            by_value=event.by_value,
            pool=claim.pool,
        )
        if session.state is CallState.WAITING:
            self.resume(session.handle, "preempted", session)
        elif session.state is CallState.ANSWERED:
            self._waiting.append(partial(self._hang_up, dialog, preemption_reason(pool)))
        else:
            self._waiting.extend(self._cut_off(dialog, preempted(pool)))

    def _hang_up(self, dialog: Dialog, headers: str = "") -> None:
        # Each BYE is built from our own record, so no answer to one can take the other away.
        try:
            requests = [dialog.to_callee("BYE", headers)]
            if self._lacks_ack(dialog):
                self._runtime.stop_expecting_ack(dialog)
                requests.insert(0, dialog._replace(caller_cseq=dialog.invite_cseq).to_callee("ACK"))
            self._send(*requests)
        finally:
            self._send(dialog.to_caller("BYE", headers))

    def _cut_off(self, dialog: Dialog, answer: tuple[int, str, str]) -> list[Errand]:
        """End a ringing call. The callee's CANCEL gets the same headers as the caller's answer."""
        steps: list[Errand] = []
        for invite in dialog.invites:
            # tm words a CANCEL's Reason itself, unless it copies it from one that it received.
            cancel = SelfRequest(dialog.cancel(invite, answer[2]), dialog.caller_socket)
            steps += [cancel.progress] if answer[2] else []
            tell_caller = partial(self._answer_caller, dialog, invite, answer)
            steps.append(partial(self._host.after_cancel, tell_caller))
        return steps

    def _answer_caller(self, dialog: Dialog, invite: Invite, answer: tuple[int, str, str]) -> None:
        for stray in self._answers_passed:
            if (stray.call_id, stray.invite_cseq) == (dialog.call_id, dialog.invite_cseq):
                # The callee's 2xx has reached the caller, so only a BYE can end the call now.
                self._send(dialog._replace(callee=stray.callee).to_caller("BYE", answer[2]))
                return
        note = self._runtime.transactions.get(invite_key(dialog, invite))
        if not (note and note.failed):  # else a quick callee's 487 has already brought it about
            self._host.answer(invite.handle, *answer)

    def _check(self, key: str) -> None:
        """A session's deadline has passed."""
        runtime, now = self._runtime, self._runtime.ledger.now()
        timers = runtime.policy.sessions
        with runtime.call_lock(key):
            session = runtime.ledger.get(key)
            if session is None or session.state is CallState.WAITING:
                return
            dialog = Dialog.unpack(session.claim.data)
            if session.state is CallState.RINGING and not dialog.pending:
                runtime.ledger.release(key, now)
                return
        end = session.since + timers.max_duration
        only_followed = not (session.claim.pool or session.claim.callers)
        if session.state is CallState.RINGING:
            # One that was never heard to ring may be one that the script could not relay.
            rings_on = dialog.early_callee and not session.claim.pool
            limit = session.since + (LONGEST_RINGING if rings_on else timers.ring_timeout)
            if now >= limit:
                self._give_up(session, dialog, "no answer, or no failure route calls RP_FAILURE")
            else:
                runtime.ledger.update(key, min(limit, now + timers.first_check))
        elif self._lacks_ack(dialog) and not only_followed:
            limit = float(dialog.answered_at) + timers.ack_timeout
            if now >= limit:
                self._give_up(session, dialog, "its 2xx was never acknowledged")
            else:
                runtime.ledger.update(key, min(limit, now + timers.first_check))
        elif now >= end:
            self._give_up(session, dialog, "it has lasted sessions.max_duration", is_over=True)
        elif only_followed or not timers.probe or runtime.policy.monitor:
            runtime.ledger.update(key, end)
        elif now < float(dialog.answered_at) + timers.probe:
            runtime.ledger.update(key, min(end, float(dialog.answered_at) + timers.probe))
        elif int(max(dialog.unanswered_probes)) >= _MOST_UNANSWERED_PROBES:
            self._give_up(session, dialog, "one end does not answer")
        else:
            counts = "".join(str(int(count) + 1) for count in dialog.unanswered_probes)
            pause = timers.probe if counts == "11" else min(timers.probe, _PROBE_PATIENCE)
            data = dialog._replace(unanswered_probes=counts, stage="confirmed").pack()
            runtime.ledger.update(key, min(end, now + pause), data)
            self._send(dialog.to_caller("OPTIONS"))
            self._send(dialog.to_callee("OPTIONS"))

    def _lacks_ack(self, dialog: Dialog) -> bool:
        watcher = self._runtime.shortcut_host
        if dialog.stage == "expecting" and watcher:
            return watcher.awaits_ack(dialog.call_id)
        return dialog.stage == "answered"

    def _give_up(
        self, session: Session, dialog: Dialog, reason: str, is_over: bool = False
    ) -> None:
        runtime, claim = self._runtime, session.claim
        if runtime.ledger.release(claim.key, runtime.ledger.now()) is None:
            return
        runtime.log.write("notice", "given up", call_id=claim.call_id, reason=reason)
        # The proxy never ends an emergency call; it only stops counting it.
        if runtime.policy.monitor or claim.protected or not claim.pool:
            runtime.stop_expecting_ack(dialog)
            for invite in dialog.invites:  # or its answer would be taken for a stray one
                key = invite_key(dialog, invite)
                if note := runtime.transactions.get(key):
                    runtime.transactions.put(key, note._replace(place=""))
            if not is_over:
                self._follow_on(session, dialog)
            return
        if session.state is CallState.ANSWERED:
            self._hang_up(dialog)
        else:
            self._waiting.extend(self._cut_off(dialog, _TIMED_OUT))

    def _follow_on(self, session: Session, dialog: Dialog) -> None:
        """A call that is no longer counted keeps its values for as long as it may be up."""
        ledger, answered = self._runtime.ledger, session.state is CallState.ANSWERED
        claim = session.claim._replace(pool="", callers=() if answered else session.claim.callers)
        if claim != session.claim and dialog.per_call_values:
            ledger.admit(claim, ledger.now(), ledger.now())
            ledger.update(claim.key, None, answered=answered)
