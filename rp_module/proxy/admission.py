"""Asks the ledger for a call's place, and has it relayed, held or refused accordingly."""

from rp_module.admission.ledger import Admission, Claim
from rp_module.calls.dialog import Dialog, call_key_of
from rp_module.calls.states import CallState
from rp_module.proxy.call_store import Places, units_of
from rp_module.proxy.holding import Holding
from rp_module.proxy.host import Next
from rp_module.proxy.marks import HEADER
from rp_module.proxy.plan import Plan
from rp_module.proxy.relay import Relaying
from rp_module.proxy.responses import no_room
from rp_module.proxy.runtime import Runtime
from rp_module.proxy.transactions import Note, transaction_key
from rp_module.sip.message import Message


class Admitting:
    def __init__(
        self, runtime: Runtime, places: Places, holding: Holding, relaying: Relaying
    ) -> None:
        self._runtime = runtime
        self._host = runtime.host
        self._places = places
        self._holding = holding
        self._relaying = relaying

    def admit(self, message: Message, plan: Plan) -> Next:
        try:
            return self._admit(message, plan)
        except Exception as error:
            self._runtime.fail("admission", error)
            return self.without_place(message, plan)

    def _admit(self, message: Message, plan: Plan) -> Next:
        runtime, host, policy = self._runtime, self._host, self._runtime.policy
        pool = policy.pools.get(plan.pool)
        dialog = Dialog.of_invite(message, host.flow(), host.transaction())._replace(
            per_call_values=",".join(plan.granted) if plan.per_call else "",
            protection=plan.protection,
        )
        claim = Claim(
            call_key_of(message),
            ascii(dialog.call_id[:100])[1:-1][:200],
            plan.pool if pool else "",
            plan.callee,
            plan.value,
            (units_of(message, pool) or pool.cost.get("audio", 1)) if pool else 1,
            plan.emergency or plan.callback,
            plan.callers,
            dialog.pack(),
        )
        now = runtime.ledger.now()
        deadline = now + policy.sessions.ring_timeout
        verdict = runtime.ledger.admit(
            claim, now, deadline, may_wait=plan.stage == "judged" or bool(plan.labels)
        )
        if verdict is Admission.KNOWN:
            state = self._places.join(claim, dialog, deadline)
            if state is None:
                return self._admit(message, plan)
            if state is not CallState.RINGING and not policy.monitor:
                # Two calls must not share one place.
                runtime.count_settled(plan, "blocked")
                host.reply(482, "Loop Detected", "", stateful=True)
                return Next.STOP
        elif verdict is Admission.FULL:
            if plan.callers:  # it never got through, which is all the more reason to call back
                runtime.ledger.note_emergency_contact(plan.callers, now)
            return self.refuse(message, plan, "blocked")
        elif verdict is not Admission.ADMITTED:
            if policy.monitor:
                what = "would be queued" if verdict is Admission.QUEUE else "would preempt"
                runtime.log.write("notice", what, call_id=dialog.call_id, given=plan.value)
                return self._relaying.send(message, plan.outside_the_ledger())
            return self._holding.for_place(message, plan, claim, now)
        self.note_place(message, plan)
        return self._relaying.send(message, plan)

    def refuse(self, message: Message, plan: Plan, outcome: str) -> Next:
        runtime = self._runtime
        runtime.count_settled(plan, outcome)
        runtime.log.write(
            "warning" if plan.protection else "notice",
            f"would be {outcome}" if runtime.policy.monitor else outcome,
            call_id=message.first("call-id"),
            asked=message.joined("resource-priority"),
            given=plan.value,
            reason=f"no room in pool {plan.pool}",
            **({"kind": plan.protection} if plan.protection else {}),
        )
        if runtime.policy.monitor:
            return self._relaying.send(message, plan.outside_the_ledger()._replace(labels=()))
        answer = no_room(runtime.policy.pools.get(plan.pool))
        if outcome == "timeout":
            answer = 408, "Request Timeout", ""
        self._host.reply(*answer, stateful=True)
        return Next.STOP

    def note_place(self, message: Message, plan: Plan) -> None:
        if plan.pool:
            note = Note(",".join(plan.granted), plan.peer, plan.pool)
            self._runtime.transactions.put(transaction_key(message), note)

    def without_place(self, message: Message, plan: Plan) -> Next:
        return self._relaying.send(message, self._without_priority(plan))

    def _without_priority(self, plan: Plan) -> Plan:
        plan = plan.outside_the_ledger()
        if plan.emergency or plan.stage == "sent" or self._runtime.policy.monitor:
            return plan
        self._host.remove_header(HEADER)
        count = (*plan.labels[:2], "stripped") if plan.labels and plan.granted else plan.labels
        return plan._replace(granted=(), marks=(), per_branch=False, signs=False, labels=count)
