"""A request within a dialog arrives, or a CANCEL."""

from collections.abc import Callable

from msgspec.structs import replace

from rp_module.calls import membership
from rp_module.calls.call import Call
from rp_module.calls.dialog import Dialog, call_key_of
from rp_module.calls.record import unpack
from rp_module.calls.states import CallEvent, CallState
from rp_module.decision.egress import repeating, towards
from rp_module.decision.request import read_request
from rp_module.proxy import accounting, call_store, handed_in, marks, route_sets, suspension
from rp_module.proxy.credentials import believed_sender
from rp_module.proxy.dialog_token import Token, read_token, routes_of
from rp_module.proxy.guard import entry_point
from rp_module.proxy.host import Next
from rp_module.proxy.places import units_of
from rp_module.proxy.plan import Plan, dump_plan
from rp_module.proxy.replies import UNAVAILABLE, no_room
from rp_module.proxy.runtime import Runtime
from rp_module.proxy.transactions import TransactionRecord, transaction_key
from rp_module.sip.message import Message
from rp_module.sip.uri import address_uri


@entry_point("request")
def handle(runtime: Runtime, message: Message) -> Next:
    host, method = runtime.host, message.method
    runtime.backlog.settle(message.first("call-id"))
    if message.hides_marks:
        accounting.log_hidden_marks(runtime, message)
        # tm copies a CANCEL's Reason as it came, whatever has been erased in it.
        copied = method == "CANCEL" and "reason" in message.fields
        if not runtime.policy.monitor and (copied or not marks.erase_hidden_marks(host, message)):
            if method != "ACK":
                host.reply(400, "Ambiguous Header", "", stateful=False)
            return Next.STOP
    if method == "CANCEL" and _cancel_in_queue(runtime, message):
        return Next.STOP
    if handed_in.FIELD in message.fields and handed_in.relay(runtime, message):
        return Next.STOP
    repeats = runtime.policy.repeat_marks and method != "CANCEL"  # tm writes a CANCEL itself
    is_judged = method == "INVITE" or repeats or marks.has_marks(message)
    if is_judged and not _authorize(runtime, message):
        return _refuse(runtime, message)
    if method == "NOTIFY" and (token := read_token(runtime.secret, message)):
        # A NOTIFY may be what gives the subscriber its route set (RFC 6665 section 4.3).
        host.add_record_route_parameters(token.text)
    routes = routes_of(message)
    if ";rpriority=" in routes and ";rpg=s" not in routes and method != "BYE":
        return Next.GO_ON  # its call is not in the ledger
    try:
        return Next.GO_ON if method == "CANCEL" else _advance_call(runtime, message)
    except Exception as error:
        runtime.fail("admission", error)
        return Next.GO_ON


def _cancel_in_queue(runtime: Runtime, cancel: Message) -> bool:
    """True if it has been answered, and the timer is to end the INVITE."""
    session = runtime.ledger.get(call_key_of(cancel))
    # tm would end a suspended request without running its failure route.
    if not (
        session
        and session.state is CallState.WAITING
        and session.handle
        and call_store.end_invite(runtime, cancel, CallEvent.FAILURE)
    ):
        suspension.await_resumption(runtime, cancel)
        return False
    invites = unpack(session.claim.data).invites
    by_timer = any(invite.has_failure_route for invite in invites) and runtime.timer_queue.post(
        CallEvent.CANCELLED, session.handle
    )
    if by_timer:
        runtime.host.reply(200, "OK", "", stateful=False)  # or tm would absorb the timer's CANCEL
    else:
        suspension.note_resumed(runtime, cancel)  # the timer will not see it again
    return by_timer


def _authorize(runtime: Runtime, message: Message) -> bool:
    """Remove what it may not carry. False for an INVITE that would slip past a pool."""
    host = runtime.host
    request = read_request(message, believed_sender(host, message), in_dialog=True)
    if token := read_token(runtime.secret, message) or _withheld_token(runtime, message):
        request = request._replace(dialog_values=_dialog_values(runtime, message, token))
    decision = runtime.judge.decide(request)
    record = TransactionRecord(
        granted=",".join(dict.fromkeys((*decision.granted, *(request.dialog_values or ())))),
        peer=decision.peer.name if decision.peer and decision.peer.egress else "",
    )
    if runtime.transactions.put(transaction_key(message), record):
        accounting.log_decision(runtime, message, request, decision)
        if runtime.recorder:
            runtime.recorder.judged_in_dialog(message, request, decision)
    if not runtime.policy.monitor:
        values = decision.values
        if runtime.policy.repeat_marks:
            values = repeating(request.dialog_values or (), values, runtime.policy)
        if values and runtime.egress_peers:
            values = towards(marks.peer_behind(host.next_hop(), runtime.policy), values)
        if decision.rewrites or values != decision.values:
            host.remove_header(marks.HEADER)
            marks.write_marks(host, values)
        marks.remove_unbelieved(host, message, decision)
    return not (request.method == "INVITE" and decision.route and decision.route.pools)


def _withheld_token(runtime: Runtime, request: Message) -> Token | None:
    """What the token would say, for a call in the ledger whose parties were never given it."""
    found = call_store.find(runtime, request)
    if not found or (dialog := found.call.dialog).has_token:
        return None
    values = () if dialog.per_call_values else dialog.granted
    return Token(values=values, in_ledger=True, format_1=False, text="")


def _dialog_values(runtime: Runtime, request: Message, token: Token) -> tuple[str, ...]:
    """What a request may carry for the sake of the dialog that its token names."""
    doubtful = runtime.per_call_values.intersection(token.values) if token.format_1 else set()
    values = tuple(value for value in token.values if value not in doubtful)
    if not token.in_ledger:
        return values
    if not (found := call_store.find(runtime, request)):
        return ()
    host, (call, from_caller) = runtime.host, found
    per_call = (*call.dialog.per_call_values, *(doubtful if call.value in doubtful else ()))
    dialog, source = membership.proven(call.dialog), host.flow()[0]
    if not (per_call and membership.has_tags(dialog, request, from_caller)):
        return values
    is_peer = bool(runtime.policy.peers.at_address(dialog.callee.source_address))
    is_from_party = membership.comes_from(dialog, from_caller, source) or (
        not from_caller and membership.comes_from_callees_target(dialog, source, is_peer)
    )
    uri, next_hop = host.request_uri(), host.next_hop()
    is_on_its_way = membership.goes_to(dialog, request, not from_caller, uri, next_hop, is_peer)
    return values + per_call if is_from_party and is_on_its_way else values


def _advance_call(runtime: Runtime, request: Message) -> Next:
    host, method = runtime.host, request.method
    if method == "BYE":
        record_bye(runtime, request)
        return Next.GO_ON
    found = _record(runtime, request, host.request_uri(), host.next_hop())
    if not found or method == "ACK":
        return Next.GO_ON
    undo = Plan(state=CallState.RINGING, dialog_before=_dialog_if_retargeted(request, found))
    if more := _more_units(runtime, found.call, request):
        if not runtime.ledger.resize(found.call.key, more, runtime.ledger.now()):
            call_store.undo(runtime, request, undo)
            return _refuse(runtime, request)
        undo = replace(undo, units_before=tuple(found.call.pools.items()))
    if undo.is_for_undoing:  # if the request fails, the call goes back to what it had
        host.store_plan(dump_plan(undo))
        host.arm_routes(branches=False, failure=True)
    if method in ("INVITE", "UPDATE") and (check := route_sets.alias_check(runtime, request)):
        if not host.relay(then=check):
            host.reply(*UNAVAILABLE, stateful=True)
        return Next.STOP
    return Next.GO_ON


def record_bye(runtime: Runtime, bye: Message) -> None:
    if found := call_store.find(runtime, bye):
        call_store.advance(runtime, found.call, CallEvent.BYE)


def record_deferred_ack(
    runtime: Runtime, call_id: str, read: Callable[[], Message], uri: str, next_hop: str
) -> None:
    """It has no body. Most came before their answer was on record, and need not even be read."""
    if (cfg := runtime.shortcut_host) and call_id.isprintable() and cfg.awaits_ack(call_id):
        cfg.forget_ack(call_id)
    else:
        _record(runtime, read(), uri, next_hop)


def _record(runtime: Runtime, request: Message, uri: str, next_hop: str) -> call_store.Found | None:
    """Returns its call as it was. `uri` and `next_hop` are where the script sends it."""
    with call_store.held(runtime, request) as found:
        if not found:
            return None
        call, from_caller = found
        dialog = call.dialog.after(request, from_caller)
        dialog = dialog.routed(request, not from_caller, uri, next_hop)
        if request.method in ("INVITE", "UPDATE"):
            dialog = membership.refreshed(dialog, request, from_caller, runtime.host.flow())
        if request.method == "ACK" and call.state is CallState.ANSWERED:
            call_store.advance(runtime, replace(call, dialog=dialog), CallEvent.ACK)
            call_store.resize_to_answer(runtime, call, request)
        else:
            call_store.save(runtime, call, dialog)
    return found


def _dialog_if_retargeted(request: Message, found: call_store.Found) -> Dialog | None:
    dialog = found.call.dialog
    old, new = map(address_uri, (dialog.party(found.from_caller).target, request.first("contact")))
    return dialog if request.method in ("INVITE", "UPDATE") and new not in ("", old) else None


def _more_units(runtime: Runtime, call: Call, request: Message) -> dict[str, int]:
    """By pool, the units of its offer where they are more than the call holds."""
    offered = units_of(request, call.pools, runtime.policy)
    return {pool: units for pool, units in offered.items() if units > call.pools[pool]}


def _refuse(runtime: Runtime, message: Message) -> Next:
    """The call itself goes on, as it was (RFC 3261 section 14.1)."""
    runtime.log.write(
        "notice",
        accounting.log_event(runtime, "blocked"),
        call_id=message.first("call-id"),
        reason="a request within a dialog needs units that it does not hold",
    )
    if runtime.policy.monitor:
        return Next.GO_ON
    runtime.host.reply(*no_room(None), stateful=True)
    return Next.STOP
