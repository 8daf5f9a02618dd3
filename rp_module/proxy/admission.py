"""Asks the ledger for a call's place, and has its INVITE relayed, suspended or refused."""

from functools import partial
from typing import NamedTuple

from msgspec.structs import replace

from rp_module.admission.ledger import Admission, Claim, Place
from rp_module.calls.call import join
from rp_module.calls.dialog import Dialog, call_key_of, short_call_id
from rp_module.calls.record import pack
from rp_module.calls.states import TRANSITIONS, Action, CallEvent, CallState
from rp_module.decision.request import Sender, read_request
from rp_module.proxy import accounting, call_store, loans, passport_reports, relay, suspension
from rp_module.proxy.credentials import believed_sender
from rp_module.proxy.host import Next
from rp_module.proxy.marks import HEADER
from rp_module.proxy.places import units_of
from rp_module.proxy.plan import Plan
from rp_module.proxy.refusal import refuse
from rp_module.proxy.replaces import replaced_key
from rp_module.proxy.replies import (
    LOOP_DETECTED,
    TERMINATED,
    TIMED_OUT,
    UNAVAILABLE,
    Reply,
    no_room,
)
from rp_module.proxy.runtime import Runtime
from rp_module.proxy.transactions import TransactionRecord, transaction_key
from rp_module.records.drafts import user_of
from rp_module.sip.message import Message
from rp_module.sip.uri import address_tag


class Arrival(NamedTuple):
    """What only the host knows of an INVITE."""

    flow: tuple[str, str]
    handle: str  # of its transaction
    has_failure_route: bool
    next_hop: str = ""
    sender: Sender | None = None  # None if its address is all that is known


def admit(runtime: Runtime, message: Message, plan: Plan) -> Next:
    if plan.missing_certificate:
        return act(runtime, message, plan, CallState.ARRIVED, CallEvent.CERTIFICATE_MISSING)
    if plan.marks.reports:
        passport_reports.add_to_own_responses(runtime, message, plan)
    if not plan.reservation:
        return relay.relay(runtime, message, plan)
    try:
        if "replaces" in message.fields:
            runtime.backlog.settle()
        claim = _claim(runtime, message, plan, _arrival(runtime, message, plan))
        if claim.places:
            _prepare_backlog(runtime, message, plan, claim)
        event, full_pool = _ask_ledger(runtime, claim, plan.state is not CallState.RINGING)
        if event is CallEvent.ADMITTED and claim.places:
            loans.offer(runtime, message, plan)
        return act(runtime, message, plan, CallState.ARRIVED, event, full_pool, claim)
    except Exception as error:
        runtime.fail("admission", error)
        return act(runtime, message, plan, CallState.ARRIVED, CallEvent.LEDGER_ERROR)


def record_borrower(runtime: Runtime, invite: Message, plan: Plan, arrival: Arrival) -> str:
    """The cfg has relayed it on a loan. Returns the Call-ID by which its answer may be expected."""
    ledger, claim = runtime.ledger, _claim(runtime, invite, plan, arrival)
    now, event = ledger.now(), None
    while not event:
        is_new = ledger.enter(claim, now, now + runtime.policy.sessions.ring_timeout)
        event = CallEvent.ADMITTED if is_new else _join(runtime, claim)
    _note_relayed(runtime, invite, plan)
    if event is CallEvent.ADMITTED:
        return claim.call_id
    accounting.recount_as_blocked(runtime)
    runtime.timer_queue.post(CallEvent.DUPLICATE, claim.data.hex())
    return ""


def act(
    runtime: Runtime,
    message: Message,
    plan: Plan,
    state: CallState,
    event: CallEvent,
    full_pool: str = "",
    claim: Claim | None = None,
) -> Next:
    """Do what the table says to an INVITE that is in hand, on its arrival or after its wait."""
    (action,) = TRANSITIONS[state][event].actions
    if runtime.recorder:
        runtime.recorder.admitted(message, plan, event, full_pool)
    if action is Action.RELAY:
        if plan.places:
            _note_relayed(runtime, message, plan)
        return relay.relay(runtime, message, plan)
    match action:
        case Action.RELAY_UNMARKED:
            return relay.relay(runtime, message, _unmarked(runtime, plan))
        case Action.SUSPEND if claim and not runtime.policy.monitor:
            suspension.wait_for_place(runtime, message, plan, claim)
        case Action.SUSPEND | Action.RELAY_UNCOUNTED:
            return relay.relay(runtime, message, replace(plan, reservation=None))
        case Action.FETCH_CERTIFICATE:
            suspension.wait_for_certificate(runtime, message, plan)
        case Action.REPLY_NO_ROOM:
            reply = no_room(runtime.policy.pools.get(full_pool))
            return _refuse(runtime, message, plan, "blocked", reply, full_pool)
        case Action.REPLY_408:
            return _refuse(runtime, message, plan, "timeout", TIMED_OUT, full_pool)
        case Action.REPLY_482:
            accounting.count_settled(runtime, plan, "blocked")
            # No failure route runs, since it would release the media of the call that is up.
            runtime.host.reply(*LOOP_DETECTED, stateful=True)
        case Action.REPLY_487 | Action.REPLY_503:
            if plan.reservation:
                call_store.end_invite(runtime, message, CallEvent.FAILURE)
            cancelled = action is Action.REPLY_487 or runtime.host.is_cancelled()
            return refuse(runtime, message, TERMINATED if cancelled else UNAVAILABLE)
    return Next.STOP


def _note_relayed(runtime: Runtime, invite: Message, plan: Plan) -> None:
    granted, pool = ",".join(plan.priority.values), _likely_to_preempt(runtime, plan.places)
    record = TransactionRecord(granted=granted, peer=plan.upstream_peer, pool=pool)
    runtime.transactions.put(transaction_key(invite), record)


def _likely_to_preempt(runtime: Runtime, places: tuple[Place, ...]) -> str:
    """Until the timer names the pool in which the call has lost its place, this one stands in."""
    for place in places[:-1]:
        if (pool := runtime.policy.pools.get(place.pool)) and pool.has_victims:
            return pool.name
    return places[-1].pool


def _arrival(runtime: Runtime, message: Message, plan: Plan) -> Arrival:
    host = runtime.host
    # Only a call in a pool is ever cancelled from here. For another, the script may yet want to
    # make the transaction itself.
    handle = host.transaction() if plan.places else ""
    next_hop = host.next_hop() if plan.priority.per_call else ""
    return Arrival(
        flow=host.flow(),
        handle=handle,
        has_failure_route=runtime.has_failure_route(),
        next_hop=next_hop,
        sender=believed_sender(host, message) if runtime.recorder else None,
    )


def _claim(runtime: Runtime, message: Message, plan: Plan, arrival: Arrival) -> Claim:
    priority, places = plan.priority, plan.places
    if units := units_of(message, [place.pool for place in places], runtime.policy):
        places = tuple(each._replace(units=units.get(each.pool, each.units)) for each in places)
    dialog = replace(
        Dialog.of_invite(message, arrival.flow, arrival.handle, arrival.has_failure_route),
        granted=priority.values,
        per_call_values=priority.values if priority.per_call else (),
        emergency_kind=priority.emergency_kind,
        next_hops=(plan.next_hops or (arrival.next_hop,)) if priority.per_call else (),
    )
    if runtime.recorder:  # an ordinary call has no record until it is preempted
        sender = arrival.sender or Sender(dialog.caller.source_address)
        dialog = replace(dialog, user=user_of(read_request(message, sender), runtime.policy) or "")
    return Claim(
        key=call_key_of(message),
        call_id=short_call_id(dialog.call_id),
        places=places,
        value=priority.highest,
        protected=bool(priority.emergency_kind),
        callers=plan.reservation.callers if plan.reservation else (),
        data=pack(dialog),
        replaces=replaced_key(runtime, message) if "replaces" in message.fields else "",
    )


def _prepare_backlog(runtime: Runtime, invite: Message, plan: Plan, claim: Claim) -> None:
    """Let the cfg defer the call's answer, if that can neither cost units nor prove values."""
    runtime.backlog.note_admission(partial(_may_defer, runtime))
    runtime.backlog.check_cover()
    is_plain = invite.body and not (claim.protected or plan.priority.per_call)
    # The timer knows a call by the claim's Call-ID, which may have been cut or escaped.
    if runtime.backlog.is_open and is_plain and claim.call_id == invite.first("call-id"):
        runtime.backlog.expect_answer(claim.call_id, address_tag(invite.first("from")))


def _may_defer(runtime: Runtime) -> bool:
    ledger = runtime.ledger
    return not (ledger.cluster_state() or any(pool.waiting for pool in ledger.pools()))


def _ask_ledger(runtime: Runtime, claim: Claim, may_wait: bool) -> tuple[CallEvent, str]:
    """The event, and the first of the call's pools that is full."""
    ledger, policy = runtime.ledger, runtime.policy
    now = ledger.now()
    deadline, may_lag = now + policy.sessions.ring_timeout, runtime.backlog.is_open
    admission, full_pool = ledger.admit(claim, now, deadline, may_wait)
    if admission is not Admission.ADMITTED and (may_lag or runtime.backlog.is_open):
        runtime.backlog.settle(claim.call_id)  # a BYE in it may make room
        admission, full_pool = ledger.admit(claim, now, deadline, may_wait)
    if admission is Admission.ADMITTED:
        return CallEvent.ADMITTED, ""
    if admission is Admission.KNOWN:
        joined = _join(runtime, claim)
        return (joined, "") if joined else _ask_ledger(runtime, claim, may_wait)
    if admission is Admission.FULL:
        if claim.callers:  # it never got through, which is all the more reason to call back
            ledger.note_emergency_contact(claim.callers, now)
        return CallEvent.REFUSED, full_pool
    if policy.monitor:
        what = "would be queued" if admission is Admission.QUEUE else "would preempt"
        call_id = runtime.host.message().first("call-id")
        runtime.log.write("notice", what, call_id=call_id, given=claim.value)
    return CallEvent.MUST_WAIT, full_pool


def _join(runtime: Runtime, claim: Claim) -> CallEvent | None:
    """A further INVITE of a call in the ledger. None if it is to be admitted by itself."""
    with runtime.call_lock(claim.key):
        if not (known := call_store.get(runtime, claim.key)):
            return None
        known, event = join(known, call_store.call_of(claim, CallState.ARRIVED))
        if event in (CallEvent.DUPLICATE, CallEvent.REDIAL):  # two calls must not share a place
            return CallEvent.ADMITTED if runtime.policy.monitor else event
        shares = call_store.advance(runtime, known, event).actions and event is CallEvent.INVITE
        return CallEvent.ADMITTED if shares else None


def _refuse(
    runtime: Runtime, message: Message, plan: Plan, outcome: str, reply: Reply, pool: str
) -> Next:
    kind = plan.priority.emergency_kind
    plan = accounting.count_settled(runtime, plan, outcome)
    runtime.log.write(
        "warning" if kind else "notice",
        accounting.log_event(runtime, outcome),
        call_id=message.first("call-id"),
        asked=message.joined("resource-priority"),
        given=plan.priority.highest,
        reason=f"no room in pool {pool}",
        **({"kind": kind} if kind else {}),
    )
    if runtime.policy.monitor:
        return relay.relay(runtime, message, replace(plan, reservation=None))
    return refuse(runtime, message, reply)


def _unmarked(runtime: Runtime, plan: Plan) -> Plan:
    """Outside the pools, and without priority unless it is an emergency call."""
    plan = replace(plan, reservation=None)
    written = plan.state is CallState.RINGING
    if plan.priority.emergency_kind == "emergency" or written or runtime.policy.monitor:
        return plan
    runtime.host.remove_header(HEADER)
    plan = accounting.count_settled(runtime, plan, "stripped" if plan.priority.values else "")
    return replace(
        plan,
        priority=replace(plan.priority, values=()),
        marks=replace(plan.marks, values=(), per_branch=False, signs=False),
    )
