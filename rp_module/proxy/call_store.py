"""Reads calls from the ledger, and writes back what an event has made of them."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from msgspec.structs import replace

from rp_module.admission.ledger import Claim
from rp_module.calls.call import Call, Step, state_of, step
from rp_module.calls.dialog import Ack, Dialog, call_key_of
from rp_module.calls.membership import refresh_refused
from rp_module.calls.record import pack, unpack
from rp_module.calls.states import Action, CallEvent, CallState
from rp_module.proxy import accounting
from rp_module.proxy.places import units_of
from rp_module.proxy.plan import Plan
from rp_module.proxy.runtime import Runtime
from rp_module.proxy.transactions import transaction_key
from rp_module.sip.message import Message
from rp_module.sip.uri import address_tag


class Found(NamedTuple):
    """The call that a message belongs to."""

    call: Call
    from_caller: bool  # whether the message's From is the caller


def call_of(claim: Claim, state: CallState, since: float = 0.0) -> Call:
    dialog = unpack(claim.data)
    return Call(
        key=claim.key,
        state=state_of(state, dialog),
        dialog=dialog,
        since=since,
        pools=claim.units,
        value=claim.value,
        protected=claim.protected,
        opens_window=bool(claim.callers),
    )


def get(runtime: Runtime, key: str) -> Call | None:
    session = runtime.ledger.get(key)
    return call_of(session.claim, session.state, session.since) if session else None


def find(runtime: Runtime, message: Message) -> Found | None:
    return _find(runtime, message, from_caller=True) or _find(runtime, message, from_caller=False)


@contextmanager
def held(runtime: Runtime, message: Message) -> Iterator[Found | None]:
    """As `find`, while no other process changes the call."""
    for from_caller in (True, False):
        with runtime.call_lock(call_key_of(message, "from" if from_caller else "to")):
            if found := _find(runtime, message, from_caller):
                yield found
                return
    yield None


def _find(runtime: Runtime, message: Message, from_caller: bool) -> Found | None:
    callers_field, callees_field = ("from", "to") if from_caller else ("to", "from")
    if call := get(runtime, call_key_of(message, callers_field)):
        callee, known = message.first(callees_field), call.dialog.callee.address
        early = call.dialog.ack is Ack.NOT_DUE
        if early or callee == known or address_tag(callee) == address_tag(known):
            return Found(call=call, from_caller=from_caller)
    return None


def save(runtime: Runtime, call: Call, dialog: Dialog) -> None:
    """The call's dialog, if a message has changed it."""
    if dialog != call.dialog:
        advance(runtime, replace(call, dialog=dialog), CallEvent.REQUEST)


def advance(runtime: Runtime, call: Call, event: CallEvent) -> Step:
    """Take the table's step, and do the ledger's part. No action is left if the call is gone."""
    ledger, policy = runtime.ledger, runtime.policy
    now = ledger.now()
    taken = step(call, event, now, policy.sessions, policy.monitor)
    actions, in_ledger = taken.actions, True
    if Action.SAVE in actions:
        record, answered = pack(taken.call.dialog), event is CallEvent.ANSWER
        in_ledger = ledger.update(call.key, taken.deadline, record, answered)
    elif Action.SET_TIMER in actions:
        ledger.update(call.key, taken.deadline)
    elif Action.RELEASE in actions:
        # If its turn has come since it was read, the timer relays it, so it must keep its place.
        leaves_queue = Action.COUNT_CANCELLED in actions
        ended = ledger.release(call.key, now, leaves_queue)
        in_ledger = ended is not None
        if ended and leaves_queue:
            accounting.count_cancelled(runtime, call)
        if ended and Action.KEEP_TRACKING in actions:
            answered = ended.state is CallState.ANSWERED
            callers = () if answered else ended.claim.callers
            ledger.admit(ended.claim._replace(places=(), callers=callers), now, deadline=now)
            ledger.update(call.key, None, answered=answered)
    if runtime.recorder and in_ledger and actions:
        runtime.recorder.stepped(call, taken)
    awaits_ack = in_ledger and taken.call.state is CallState.ANSWERED
    if call.dialog.ack is Ack.AWAITED_BY_CFG and not awaits_ack and runtime.shortcut_host:
        runtime.shortcut_host.forget_ack(call.dialog.call_id)
    return taken if in_ledger else replace(taken, actions=())


def end_invite(runtime: Runtime, request: Message, event: CallEvent) -> bool:
    """The INVITE that this request is, or cancels, is over. `event` applies if it was the last.

    True if that has taken a call from its queue.
    """
    runtime.backlog.settle(request.first("call-id"))
    key, transaction = call_key_of(request), transaction_key(request)
    if record := runtime.transactions.get(transaction):
        runtime.transactions.put(transaction, record._replace(state=CallState.FAILED))
    with runtime.call_lock(key):
        if not (call := get(runtime, key)):
            return False
        if call.state is CallState.WAITING:
            event = CallEvent.FAILURE
        elif request.method == "CANCEL":
            return False  # its turn has come, and the callee may yet answer
        call = replace(call, dialog=call.dialog.without(request))
        taken = advance(runtime, call, CallEvent.FORK_FAILED if call.dialog.invites else event)
        return Action.COUNT_CANCELLED in taken.actions


def undo(runtime: Runtime, request: Message, plan: Plan) -> None:
    """Take back what a re-INVITE or UPDATE has changed, since it has failed."""
    with held(runtime, request) as found:
        # A later request of that party's may have been accepted with the same target.
        is_latest = found and found.call.dialog.party(found.from_caller).cseq == request.cseq
        if found and is_latest and plan.dialog_before:
            dialog = refresh_refused(found.call.dialog, plan.dialog_before, found.from_caller)
            save(runtime, found.call, dialog)
    if found and plan.units_before:
        runtime.ledger.resize(found.call.key, dict(plan.units_before), runtime.ledger.now())


def resize_to_answer(runtime: Runtime, call: Call, answer: Message) -> None:
    """An SDP answer settles what the call costs."""
    units = units_of(answer, call.pools, runtime.policy)
    if not units.items() <= call.pools.items():
        runtime.ledger.resize(call.key, units, runtime.ledger.now())
