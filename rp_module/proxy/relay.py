"""Writes a request's marks and sends it on, to one next hop after another."""

from rp_module.decision.egress import towards
from rp_module.proxy.call_store import Places
from rp_module.proxy.dialog_token import grant_text, make_token
from rp_module.proxy.host import Next
from rp_module.proxy.marks import peer_behind, write_marks
from rp_module.proxy.passports import Passports
from rp_module.proxy.plan import Plan, dump_plan
from rp_module.proxy.responses import preempted
from rp_module.proxy.runtime import Runtime
from rp_module.sip.message import Message
from rp_module.sip.priority import CALLBACK_MARK
from rp_module.sip.rvalue import parse_marking

SILENCE_SECONDS = 1.8  # leaves room, within 2 s, for the hosts' coarse timers
# A PSAP may keep a caller waiting for half an hour and more, with nothing but a 180 or a 182.
LONGEST_RINGING = 2 * 3600.0
# Kamailio's timers jump when the wall clock does, so they get out of the way of our own.
OUT_OF_THE_WAY = 24 * 3600.0


class Relaying:
    def __init__(self, runtime: Runtime, passports: Passports, places: Places) -> None:
        self._runtime = runtime
        self._host = runtime.host
        self._passports = passports
        self._places = places

    def send(self, message: Message, plan: Plan) -> Next:
        host = self._host
        if plan.labels:
            self._runtime.count_settled(plan, plan.labels[-1])
        if plan.stage == "judged":
            self.write_token(message, plan)
        if (
            plan.per_branch
            and plan.stage != "sent"
            and not plan.hops[1:]
            and host.may_miss_branch()
        ):
            plan = plan._replace(marks=self._for_next_hop(plan), per_branch=False)
        if plan.stage != "sent" and not plan.per_branch:
            self._write(message, plan, plan.marks)
        if plan.stage != "sent" and message.method == "INVITE":
            self._allow_ringing(plan)
        ours = bool(plan.hops or plan.pool or plan.callers) or plan.stage == "waited"
        if plan.stage == "judged" and not (ours or plan.per_branch or plan.followed):
            return Next.GO_ON
        # Where what a resumed request is given lasts for one attempt, it stays at "waited".
        lasts = plan.stage == "judged" or host.resumed_changes_last
        plan = plan._replace(labels=(), stage="sent" if lasts else plan.stage)
        host.remember(dump_plan(plan))
        if not ours:
            host.watch(plan.per_branch, failure=plan.followed)
            return Next.GO_ON
        return self._relay(message, plan)

    def _allow_ringing(self, plan: Plan) -> None:
        policy = self._runtime.policy
        if policy.monitor:
            return
        if plan.protection:
            self._host.allow_ringing(max(LONGEST_RINGING, policy.sessions.ring_timeout))
        elif plan.pool and self._runtime.whole_proxy:
            self._host.allow_ringing(policy.sessions.ring_timeout + OUT_OF_THE_WAY)

    def _relay(self, message: Message, plan: Plan) -> Next:
        """Relayed from here, since a failure to send never reaches a failure route."""
        host = self._host
        if plan.hops:
            host.set_next_hop(plan.hops[0])
        if plan.hops[1:]:
            host.limit_silence(SILENCE_SECONDS)
        host.watch(plan.per_branch, failure=True)
        return Next.STOP if host.relay() else self.unsent(message, plan)

    def unsent(self, message: Message, plan: Plan) -> Next:
        host = self._host
        if plan.hops[1:]:
            return self._relay(message, self._pass_over_hop(plan))
        if plan.needs_ledger:
            self._places.failed(message, linger=False)
        answer = (
            (487, "Request Terminated") if host.is_cancelled() else (503, "Service Unavailable")
        )
        host.reply(*answer, "", stateful=True)
        return Next.STOP

    def _pass_over_hop(self, plan: Plan) -> Plan:
        plan = plan._replace(hops=plan.hops[1:])
        self._host.remember(dump_plan(plan))
        if not plan.hops[1:]:
            self._host.limit_silence(None)  # there is nothing to gain by giving up on the last
        return plan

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
            host.set_next_hop(self._pass_over_hop(plan).hops[0])
            return Next.ROUTED
        if plan.needs_ledger:
            self._places.failed(message, linger=script_goes_on)
        if script_goes_on:
            # Wherever the script tries next is its own choice.
            host.remember(dump_plan(plan._replace(hops=(), labels=())))
            if plan.hops:
                host.set_next_hop(None)
            if plan.hops[1:]:
                host.limit_silence(None)
        return Next.GO_ON

    def write_token(self, message: Message, plan: Plan) -> None:
        pending = bool(plan.awaits)
        grant = grant_text(plan.granted, plan.needs_ledger or pending, plan.per_call or pending)
        token = make_token(self._runtime.secret, message.first("call-id"), grant)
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
