"""Writes a request's marks and sends it on, to one next hop after another."""

from msgspec.structs import replace

from rp_module.calls.call import LONGEST_RINGING
from rp_module.calls.states import CallEvent, CallState
from rp_module.decision.egress import towards
from rp_module.proxy import accounting, call_store, ingress, passports, route_sets, signals
from rp_module.proxy.dialog_token import grant_text, make_token
from rp_module.proxy.guard import entry_point
from rp_module.proxy.host import Next
from rp_module.proxy.marks import peer_behind, write_marks
from rp_module.proxy.plan import Plan, dump_plan, load_plan
from rp_module.proxy.replies import TERMINATED, UNAVAILABLE
from rp_module.proxy.runtime import Runtime
from rp_module.sip.message import Message
from rp_module.sip.priority import CALLBACK_MARK

# Kamailio's timers jump when the wall clock does, so they get out of the way of our own.
BEYOND_OUR_TIMERS = 24 * 3600.0
_FAILOVER_SECONDS = 1.8  # leaves room, within 2 s, for the hosts' coarse timers


def relay(runtime: Runtime, message: Message, plan: Plan) -> Next:
    """GO_ON leaves the relaying itself to the script."""
    host, reservation = runtime.host, plan.reservation
    plan = accounting.count_settled(runtime, plan)
    if plan.marks.becomes_sos:
        ingress.address_to_sos(host)
    waited = plan.state is CallState.WAITING
    if plan.state is not CallState.RINGING:
        _add_token(runtime, message, plan)
        plan = _prepare(runtime, message, plan)
    # A failure to send never reaches a failure route, so what must know of one is sent from here.
    ours = plan.next_hops or waited or (reservation and (reservation.places or reservation.callers))
    if not ours:
        signals.offer(runtime, message.method)
    branches = _needs_branch_route(runtime, plan)
    if plan.state is CallState.ARRIVED and not (ours or reservation or branches):
        return Next.GO_ON
    plan = replace(plan, state=CallState.RINGING)
    host.store_plan(dump_plan(plan))
    if ours:
        return _send(runtime, message, plan)
    host.arm_routes(branches, failure=bool(reservation))
    return Next.GO_ON


@entry_point("branch")
def branch(runtime: Runtime, message: Message) -> Next:
    """RP_BRANCH: write the marks that this branch's next hop may have."""
    if plan := load_plan(runtime.host.stored_plan()):
        runtime.host.redo_changes()
        if plan.priority.emergency_kind:
            _set_timer_c(runtime, message, plan)
        if plan.marks.per_branch:
            _write(runtime, message, plan, _values_for_next_hop(runtime, plan))
    return Next.GO_ON


def _needs_branch_route(runtime: Runtime, plan: Plan) -> bool:
    """An emergency call's timers may have to wait until the script has made a transaction."""
    is_emergency = bool(plan.priority.emergency_kind)
    return plan.marks.per_branch or is_emergency or runtime.host.forgets_changes()


def _add_token(runtime: Runtime, message: Message, plan: Plan) -> None:
    priority, is_protected = plan.priority, bool(plan.priority.emergency_kind)
    grant = grant_text(priority.values, bool(plan.reservation), priority.per_call, is_protected)
    token = make_token(runtime.secret, message.first("call-id"), grant)
    runtime.host.add_record_route_parameters(token)


def try_next_hop(runtime: Runtime, message: Message, plan: Plan) -> Next:
    """After the host could not send the request."""
    if plan.next_hops[1:]:
        return _send(runtime, message, drop_next_hop(runtime, plan))
    if plan.reservation:
        call_store.end_invite(runtime, message, CallEvent.FAILURE)
    runtime.host.reply(*TERMINATED if runtime.host.is_cancelled() else UNAVAILABLE, stateful=True)
    return Next.STOP


def drop_next_hop(runtime: Runtime, plan: Plan) -> Plan:
    plan = replace(plan, next_hops=plan.next_hops[1:])
    runtime.host.store_plan(dump_plan(plan))
    if not plan.next_hops[1:]:
        runtime.host.set_fr_timeout(None)  # there is nothing to gain by giving up on the last
    return plan


def _prepare(runtime: Runtime, message: Message, plan: Plan) -> Plan:
    """Write the marks unless the branch route will, and set how long the call may ring."""
    host, marks = runtime.host, plan.marks
    if marks.per_branch and not plan.next_hops[1:] and host.may_miss_branch():
        marks = replace(marks, values=_values_for_next_hop(runtime, plan), per_branch=False)
        plan = replace(plan, marks=marks)
    if not marks.per_branch:
        _write(runtime, message, plan, marks.values)
    _set_timer_c(runtime, message, plan)
    return plan


def _set_timer_c(runtime: Runtime, message: Message, plan: Plan) -> None:
    if message.method == "INVITE" and (seconds := timer_c(runtime, plan)):
        runtime.host.set_timer_c(seconds)


def timer_c(runtime: Runtime, plan: Plan) -> float:
    """How long the host is to let the call ring. 0 leaves that to the script."""
    policy = runtime.policy
    if policy.monitor:
        return 0
    if plan.priority.emergency_kind:
        return max(LONGEST_RINGING, policy.sessions.ring_timeout)
    is_ours = plan.places and runtime.whole_proxy
    return policy.sessions.ring_timeout + BEYOND_OUR_TIMERS if is_ours else 0


def fr_timeout(plan: Plan) -> float:
    """How long the next hop may be silent. 0 leaves that to the script."""
    return _FAILOVER_SECONDS if plan.next_hops[1:] else 0


def _send(runtime: Runtime, message: Message, plan: Plan) -> Next:
    host = runtime.host
    if plan.next_hops:
        host.set_next_hop(plan.next_hops[0])
    if seconds := fr_timeout(plan):
        host.set_fr_timeout(seconds)
    signals.offer(runtime, message.method)
    host.arm_routes(_needs_branch_route(runtime, plan), failure=True)
    then = route_sets.alias_check(runtime, message) if plan.reservation else None
    return Next.STOP if host.relay(then) else try_next_hop(runtime, message, plan)


def _values_for_next_hop(runtime: Runtime, plan: Plan) -> tuple[str, ...]:
    return towards(peer_behind(runtime.host.next_hop(), runtime.policy), plan.marks.values or ())


def _write(runtime: Runtime, message: Message, plan: Plan, values: tuple[str, ...] | None) -> None:
    write_marks(runtime.host, values or ())
    if plan.marks.callback:
        runtime.host.add_header("Priority", CALLBACK_MARK)
    if plan.marks.identifiers:
        ingress.write_identifiers(runtime, message, plan.marks.identifiers)
    if plan.marks.passports or plan.marks.signs:
        passports.send_on(runtime, message, plan, values)
