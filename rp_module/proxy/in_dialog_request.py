"""A request within a dialog arrives, or a CANCEL."""

from msgspec.structs import replace

from rp_module.calls import membership
from rp_module.calls.dialog import call_key_of
from rp_module.calls.states import CallEvent, CallState
from rp_module.decision.egress import towards
from rp_module.decision.request import read_request
from rp_module.proxy import accounting, call_store, marks
from rp_module.proxy.credentials import believed_sender
from rp_module.proxy.dialog_token import Token, read_token
from rp_module.proxy.guard import entry_point
from rp_module.proxy.host import Next
from rp_module.proxy.places import units_of
from rp_module.proxy.plan import Plan, dump_plan
from rp_module.proxy.replies import no_room
from rp_module.proxy.runtime import Runtime
from rp_module.proxy.transactions import TransactionRecord, transaction_key
from rp_module.sip.message import Message


@entry_point("request")
def handle(runtime: Runtime, message: Message) -> Next:
    host, method = runtime.host, message.method
    if message.hides_marks:
        accounting.log_hidden_marks(runtime, message)
        # tm copies a CANCEL's Reason as it came, whatever has been erased in it.
        copied = method == "CANCEL" and "reason" in message.fields
        if not runtime.policy.monitor and (copied or not marks.erase_hidden_marks(host, message)):
            if method != "ACK":
                host.reply(400, "Ambiguous Header", "", stateful=False)
            return Next.STOP
    if method == "CANCEL":
        # A host may end a suspended request without running its failure route.
        session = runtime.ledger.get(call_key_of(message))
        if session and session.state is CallState.WAITING and session.handle:
            call_store.end_invite(runtime, message, CallEvent.FAILURE)
    if (method == "INVITE" or marks.has_marks(message)) and not _authorize(runtime, message):
        return _refuse(runtime, message)
    if method == "NOTIFY" and (token := read_token(runtime.secret, message)):
        # A NOTIFY may be what gives the subscriber its route set (RFC 6665 section 4.3).
        host.add_record_route_parameters(token.text)
    if ";rpg=s" not in message.joined("route").lower() and method != "BYE":
        return Next.GO_ON
    try:
        has_room = _advance_call(runtime, message)
    except Exception as error:
        runtime.fail("admission", error)
        return Next.GO_ON
    return Next.GO_ON if has_room else _refuse(runtime, message)


def _authorize(runtime: Runtime, message: Message) -> bool:
    """Remove what it may not carry. False for an INVITE that would slip past a pool."""
    host = runtime.host
    request = read_request(message, believed_sender(host, message), in_dialog=True)
    if token := read_token(runtime.secret, message):
        request = request._replace(dialog_values=_dialog_values(runtime, message, token))
    decision = runtime.judge.decide(request)
    record = TransactionRecord(
        granted=",".join(dict.fromkeys((*decision.granted, *(request.dialog_values or ())))),
        peer=decision.peer.name if decision.peer and decision.peer.egress else "",
    )
    if runtime.transactions.put(transaction_key(message), record):
        accounting.log_decision(runtime, message, request, decision)
    if not runtime.policy.monitor:
        values = decision.values
        if values and runtime.egress_peers:
            values = towards(marks.peer_behind(host.next_hop(), runtime.policy), values)
        if decision.rewrites or values != decision.values:
            host.remove_header(marks.HEADER)
            marks.write_marks(host, values)
        marks.remove_unbelieved(host, message, decision)
    return not (request.method == "INVITE" and decision.route and decision.route.pools)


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
    dialog, to_caller = call.dialog, not from_caller
    if not (
        per_call
        and membership.has_tags(dialog, request, from_caller)
        and membership.comes_from(dialog, from_caller, host.flow()[0])
    ):
        return values
    is_peer = bool(runtime.policy.peers.at_address(dialog.callee.source_address))
    uri, next_hop = host.request_uri(), host.next_hop()
    is_on_its_way = membership.goes_to(dialog, request, to_caller, uri, next_hop, is_peer)
    return values + per_call if is_on_its_way else values


def _advance_call(runtime: Runtime, request: Message) -> bool:
    """False if it asks for more units than one of the call's pools has free."""
    if not (found := call_store.find(runtime, request)):
        return True
    call, from_caller = found
    if request.method == "BYE":
        call_store.advance(runtime, call, CallEvent.BYE)
        return True
    if request.method == "ACK":
        if call_store.advance(runtime, call, CallEvent.ACK).actions:
            call_store.resize_to_answer(runtime, call, request)
        return True
    dialog, flow = call.dialog, runtime.host.flow()
    if not dialog.per_call_values:
        dialog = dialog.after(request, from_caller)
    elif membership.comes_from(dialog, from_caller, flow[0]):
        dialog = dialog.after(request, from_caller)
        if request.method in ("INVITE", "UPDATE"):
            dialog = dialog.refreshed_by(request, from_caller, flow)
    call_store.advance(runtime, replace(call, dialog=dialog), CallEvent.REQUEST)
    offered = units_of(request, call.pools, runtime.policy)
    if not (more := {pool: units for pool, units in offered.items() if units > call.pools[pool]}):
        return True
    if not runtime.ledger.resize(call.key, more, runtime.ledger.now()):
        return False
    # If the request fails, the call goes back to the units that it had.
    plan = Plan(state=CallState.RINGING, units_before=tuple(call.pools.items()))
    runtime.host.store_plan(dump_plan(plan))
    runtime.host.arm_routes(branches=False, failure=True)
    return True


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
