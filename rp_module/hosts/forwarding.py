"""Carries out a plan: finds the call its place, then writes its marks and sends it on."""

import time

from rp_module import series
from rp_module.admission.ledger import Claim, State, Verdict
from rp_module.decision.egress import towards
from rp_module.hosts.answers import no_room, preempted
from rp_module.hosts.dialog import Dialog, call_key_of
from rp_module.hosts.dialog_token import make_token
from rp_module.hosts.host import Next
from rp_module.hosts.marks import HEADER, peer_behind, write_marks
from rp_module.hosts.passports import Passports
from rp_module.hosts.places import Places, units_of
from rp_module.hosts.plan import Plan, dump_plan
from rp_module.hosts.runtime import Runtime
from rp_module.hosts.transactions import Note, transaction_key
from rp_module.sip.message import Message
from rp_module.sip.priority import CALLBACK_MARK
from rp_module.sip.rvalue import parse_marking

SILENCE_SECONDS = 1.8  # leaves room, within 2 s, for the hosts' coarse timers
_SPARE_SECONDS = 10.0  # our own limits end a wait first; the host's is the safety net


class Forwarding:
    def __init__(self, runtime: Runtime, passports: Passports, places: Places) -> None:
        self._runtime = runtime
        self._host = runtime.host
        self._passports = passports
        self._places = places

    def forward(self, message: Message, plan: Plan) -> Next:
        if plan.awaits:
            return self._await_certificate(message, plan)
        if plan.needs_ledger:
            try:
                return self._admit(message, plan)
            except Exception as error:
                self._runtime.fail("admission", error)
                plan = self._without_priority(plan)
        return self.send(message, plan)

    def send(self, message: Message, plan: Plan) -> Next:
        host = self._host
        if plan.labels:
            plan = self.count(plan, plan.labels[-1])
        if plan.stage == "judged":
            self._write_token(message, plan)
        if (
            plan.per_branch
            and plan.stage != "sent"
            and not plan.hops[1:]
            and host.may_miss_branch()
        ):
            plan = plan._replace(marks=self._for_next_hop(plan), per_branch=False)
        if plan.stage != "sent" and not plan.per_branch:
            self._write(message, plan, plan.marks)
        ours = bool(plan.hops) or plan.needs_ledger or plan.stage == "waited"
        if plan.stage == "judged" and not (ours or plan.per_branch):
            return Next.GO_ON
        # Where what a resumed request is given lasts for one attempt, it stays at "waited".
        if plan.stage == "judged" or host.resumed_changes_last:
            plan = plan._replace(stage="sent")
        host.remember(dump_plan(plan))
        if not ours:
            host.watch(plan.per_branch, failure=False)
            return Next.GO_ON
        return self._relay(message, plan)

    def _relay(self, message: Message, plan: Plan) -> Next:
        """Relayed from here, since a failure to send never reaches a failure route."""
        host = self._host
        if plan.hops:
            host.set_next_hop(plan.hops[0])
            host.limit_silence(SILENCE_SECONDS if plan.hops[1:] else None)
        host.watch(plan.per_branch, failure=True)
        return Next.STOP if host.relay() else self.unsent(message, plan)

    def unsent(self, message: Message, plan: Plan) -> Next:
        host = self._host
        if plan.hops[1:]:
            plan = plan._replace(hops=plan.hops[1:])
            host.remember(dump_plan(plan))
            return self._relay(message, plan)
        if plan.needs_ledger:
            self._places.failed(message, linger=False)
        answer = (
            (487, "Request Terminated") if host.is_cancelled() else (503, "Service Unavailable")
        )
        host.reply(*answer, "", stateful=True)
        return Next.STOP

    def branch(self, message: Message, plan: Plan) -> None:
        if plan.per_branch and plan.marks is not None:
            self._write(message, plan, self._for_next_hop(plan))

    def _for_next_hop(self, plan: Plan) -> tuple[str, ...]:
        return towards(peer_behind(self._host.next_hop(), self._runtime.policy), plan.marks or ())

    def failure(self, message: Message, plan: Plan, script_goes_on: bool) -> Next:
        """ROUTED if there is another next hop to try."""
        runtime, host = self._runtime, self._host
        if plan.units_before:
            self._places.restore(message, plan.units_before)
            return Next.GO_ON
        if plan.needs_ledger and self._places.was_taken(message) and not runtime.policy.monitor:
            # The callee's 487 has overtaken the final response that the timer is about to send.
            self._places.failed(message, linger=False)
            host.reply(*preempted(runtime.policy.pools.get(plan.pool)), stateful=True)
            return Next.STOP
        if plan.hops[1:] and host.failure_is_the_hops():
            host.remember(dump_plan(plan._replace(hops=plan.hops[1:])))
            host.set_next_hop(plan.hops[1])
            return Next.ROUTED
        if plan.needs_ledger:
            self._places.failed(message, linger=script_goes_on)
        if script_goes_on:
            # Wherever the script tries next is its own choice.
            host.remember(dump_plan(plan._replace(hops=(), labels=())))
            if plan.hops:
                host.set_next_hop(None)
        return Next.GO_ON

    def count(self, plan: Plan, outcome: str) -> Plan:
        if plan.labels:
            self._runtime.counters.withdraw()
            self._runtime.counters.add((series.REQUESTS, *plan.labels[:2], outcome))
        return plan._replace(labels=())

    def refuse(self, message: Message, plan: Plan, outcome: str) -> Next:
        runtime = self._runtime
        plan = self.count(plan, outcome)
        runtime.journal.write(
            "notice",
            f"would be {outcome}" if runtime.policy.monitor else outcome,
            call_id=message.first("call-id"),
            asked=message.joined("resource-priority"),
            given=plan.value,
            reason=f"no room in pool {plan.pool}",
        )
        if runtime.policy.monitor:
            return self.send(message, plan._replace(pool="", callers=()))
        answer = no_room(runtime.policy.pools.get(plan.pool))
        if outcome == "timeout":
            answer = 408, "Request Timeout", ""
        self._host.reply(*answer, stateful=True)
        return Next.STOP

    def _admit(self, message: Message, plan: Plan) -> Next:
        runtime, host, policy = self._runtime, self._host, self._runtime.policy
        pool = policy.pools.get(plan.pool)
        dialog = Dialog.of_invite(message, host.flow(), host.transaction())
        claim = Claim(
            call_key_of(message),
            ascii(dialog.call_id[:100])[1:-1][:200],
            plan.pool if pool else "",
            plan.callee,
            plan.value,
            units_of(message, pool) or units_of(None, pool),
            plan.emergency or plan.callback,
            plan.callers,
            dialog.pack(),
        )
        now = time.time()
        deadline = now + policy.sessions.ring_timeout
        verdict = runtime.ledger.admit(
            claim, now, deadline, may_wait=plan.stage == "judged" or bool(plan.labels)
        )
        if verdict is Verdict.KNOWN:
            state = self._places.join(claim, dialog, deadline)
            if state is None:
                return self._admit(message, plan)
            if state is not State.RINGING and not policy.monitor:
                # Its call is answered or waiting already: two calls must not share one place.
                self.count(plan, "blocked")
                host.reply(482, "Loop Detected", "", stateful=True)
                return Next.STOP
        elif verdict is Verdict.FULL:
            if plan.callers:  # it never got through, which is all the more reason to call back
                runtime.ledger.note_emergency_contact(plan.callers, now)
            return self.refuse(message, plan, "blocked")
        elif verdict is not Verdict.ADMITTED:
            if policy.monitor:
                what = "would be queued" if verdict is Verdict.QUEUE else "would preempt"
                runtime.journal.write("notice", what, call_id=dialog.call_id, given=plan.value)
                return self.send(message, plan._replace(pool="", callers=()))
            seconds = pool.queue.timeout if pool and pool.queue else 0.0
            if handle := self._hold(message, plan, seconds, verdict is Verdict.QUEUE):
                self._wait(claim, handle, now)
            return Next.STOP
        self.note_place(message, plan)
        return self.send(message, plan)

    def _wait(self, claim: Claim, handle: str, now: float) -> None:
        try:
            self._runtime.ledger.wait(claim, handle, now)
        except Exception as error:
            self._runtime.fail("admission", error)
            self._runtime.inbox.post("unplaced", handle)

    def note_place(self, message: Message, plan: Plan) -> None:
        if plan.pool:
            key = transaction_key(message)
            note = self._runtime.transactions.get(key) or Note()
            self._runtime.transactions.put(key, Note(note.granted, note.peer, plan.pool))

    def _hold(self, message: Message, plan: Plan, seconds: float, queued: bool) -> str | None:
        host = self._host
        if plan.stage == "judged":
            self._write_token(message, plan)
        self._runtime.counters.withdraw()
        host.remember(dump_plan(plan._replace(stage="waited")))
        host.watch(plan.per_branch, failure=True)
        handle = host.suspend(seconds + _SPARE_SECONDS, queued)
        if handle is None:
            self.count(plan, "cancelled")
        return handle

    def _await_certificate(self, message: Message, plan: Plan) -> Next:
        if handle := self._hold(message, plan, 0.0, queued=False):
            self._runtime.inbox.post("certificate", handle, plan.awaits)
        return Next.STOP

    def without_place(self, message: Message, plan: Plan) -> Next:
        return self.send(message, self._without_priority(plan))

    def _without_priority(self, plan: Plan) -> Plan:
        plan = plan._replace(pool="", callers=())
        if plan.emergency or plan.stage == "sent" or self._runtime.policy.monitor:
            return plan
        self._host.remove_header(HEADER)
        count = (*plan.labels[:2], "stripped") if plan.labels and plan.granted else plan.labels
        return plan._replace(granted=(), marks=(), per_branch=False, signs=False, labels=count)

    def _write_token(self, message: Message, plan: Plan) -> None:
        in_ledger = plan.needs_ledger or bool(plan.awaits)
        token = make_token(self._runtime.secret, message.first("call-id"), plan.granted, in_ledger)
        self._host.add_record_route_parameters(token)

    def _write(self, message: Message, plan: Plan, marks: tuple[str, ...] | None) -> None:
        if marks:
            write_marks(self._host, marks)
        if plan.restores_callback_mark:
            self._host.add_header("Priority", CALLBACK_MARK)
        if plan.tokens or plan.signs:
            if marks is None:
                marks = tuple(parse_marking(message.joined("resource-priority"), ()).spellings)
            self._passports.send_on(message, plan, marks)
