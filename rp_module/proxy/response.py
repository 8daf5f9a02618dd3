"""A response arrives."""

from msgspec.structs import replace

from rp_module.calls import membership
from rp_module.calls.dialog import Ack, Dialog, call_key_of
from rp_module.calls.record import pack
from rp_module.calls.states import CallEvent, CallState
from rp_module.decision.caller import find_peer
from rp_module.decision.egress import response_values
from rp_module.policy.model import Peer
from rp_module.proxy import accounting, call_store, marks, passport_reports, route_sets
from rp_module.proxy.guard import entry_point
from rp_module.proxy.host import Next
from rp_module.proxy.runtime import Runtime
from rp_module.proxy.self_request import OWN_BRANCH
from rp_module.proxy.transactions import TransactionRecord, transaction_key
from rp_module.sip.message import Message
from rp_module.sip.uri import address_tag, uri_parameter


@entry_point("response")
def handle(runtime: Runtime, response: Message) -> Next:
    """STOP if it is to be dropped."""
    monitor = runtime.policy.monitor
    runtime.backlog.settle(response.first("call-id"))
    if response.hides_marks:
        accounting.log_hidden_marks(runtime, response)
        if not (monitor or marks.erase_hidden_marks(runtime.host, response)):
            return Next.STOP
    if (marks.has_marks(response) or runtime.policy.repeat_marks) and not monitor:
        _authorize(runtime, response)
    if runtime.reports_passports:
        passport_reports.edit_response(runtime, response)
    return follow(runtime, response, runtime.host.flow())


def follow(runtime: Runtime, response: Message, flow: tuple[str, str]) -> Next:
    """Tell the ledger. The host may have sent it on already, and have another message in hand."""
    record_route, status = response.joined("record-route").lower(), response.status
    if ";rpriority=" in record_route and ";rpg=s" not in record_route:
        return Next.GO_ON  # its call is not in the ledger
    method = response.first("cseq").upper()
    if method.endswith("INVITE") and status < 200 and ";rpg=sx" in record_route:
        _record_early_dialog(runtime, response, flow)
    elif method.endswith(("INVITE", "UPDATE")) and 200 <= status < 300:
        return _record_answer(runtime, response, flow, to_invite=method.endswith("INVITE"))
    elif method.endswith("OPTIONS") and status >= 200:
        _report_probe(runtime, response)
    elif method.endswith("BYE") and status >= 200 and status not in (401, 407):
        _note_servers_bye(runtime, response)
    return Next.GO_ON


def _authorize(runtime: Runtime, response: Message) -> None:
    """It keeps no more than its request was granted, and what its sender may assert."""
    host, policy = runtime.host, runtime.policy
    marks.remove_unbelieved_from_response(host, response, find_peer(host.sender(), policy))
    if "resource-priority" not in response.fields and not policy.repeat_marks:
        return
    record = runtime.transactions.get(transaction_key(response, 1))
    if record is None:
        granted = runtime.shortcuts.granted() if runtime.shortcuts else ()
        record = TransactionRecord(granted=",".join(granted))
    upstream = runtime.egress_peers.get(record.peer) or _peer_in_via(runtime, response)
    field = response.joined("resource-priority")
    if (values := response_values(field, record.granted.split(","), upstream, policy)) is not None:
        host.remove_header(marks.HEADER)
        marks.write_marks(host, values)


def _peer_in_via(runtime: Runtime, response: Message) -> Peer | None:
    vias = response.joined("via").split(",")
    if len(vias) < 2 or not runtime.egress_peers:
        return None
    sent_by = "".join(vias[1].partition(";")[0].split()[-1:])
    host = sent_by if sent_by.endswith("]") else sent_by.rpartition(":")[0] or sent_by
    return runtime.policy.peers.at_address(uri_parameter(vias[1], "received") or host)


def _record_early_dialog(runtime: Runtime, response: Message, flow: tuple[str, str]) -> None:
    """Its requests may carry the call's values too."""
    key = call_key_of(response)
    with runtime.call_lock(key):
        call = call_store.get(runtime, key)
        is_followed = call and (call.dialog.per_call_values or call.protected)
        if call and is_followed and address_tag(response.first("to")):
            dialog = call.dialog.rung_by(response, flow)
            call_store.advance(runtime, replace(call, dialog=dialog), CallEvent.PROVISIONAL)


def _record_answer(
    runtime: Runtime, response: Message, flow: tuple[str, str], to_invite: bool
) -> Next:
    key = call_key_of(response)
    with runtime.call_lock(key):
        call = call_store.get(runtime, key)
        if call and to_invite and call.state in (CallState.RINGING, CallState.FAILED):
            call = replace(call, dialog=_answered(runtime, call.dialog, response, flow))
            if call_store.advance(runtime, call, CallEvent.ANSWER).actions:
                call_store.resize_to_answer(runtime, call, response)
                return Next.GO_ON
            call = None
    with call_store.held(runtime, response) as found:
        if found:
            _record_target_refresh(runtime, response, flow, found)
            call_store.resize_to_answer(runtime, found.call, response)
            return Next.GO_ON
    record = runtime.transactions.get(transaction_key(response, 1))
    if not to_invite or not record or not record.pool or runtime.policy.monitor:
        return Next.GO_ON
    # It has crossed our CANCEL, or it is a fork's second answer. Its end is the timer's job.
    dialog = Dialog.of_stray_answer(response, flow)
    stray = pack(route_sets.with_own_routes(runtime, dialog)).hex()
    preempted_in = "" if call or record.state is not CallState.RINGING else record.pool
    posted = runtime.timer_queue.post(CallEvent.STRAY_ANSWER, stray, preempted_in)
    return Next.STOP if posted else Next.GO_ON


def _answered(runtime: Runtime, dialog: Dialog, response: Message, flow: tuple[str, str]) -> Dialog:
    now, cfg = runtime.ledger.now(), runtime.shortcut_host
    answered = dialog.answered_by(response, flow, now, Ack.AWAITED_BY_CFG)
    answered = route_sets.with_own_routes(runtime, answered)
    # In any other case the ACK shows where the script sends the callee's requests.
    is_plain = answered.has_token and answered.leads_to_callees_flow
    if not (cfg and is_plain and dialog.call_id.isprintable()):
        return replace(answered, ack=Ack.AWAITED)
    cfg.expect_ack(dialog.call_id)
    return answered


def _record_target_refresh(
    runtime: Runtime, response: Message, flow: tuple[str, str], found: call_store.Found
) -> None:
    """Requests follow a party to the Contact in its 2xx (RFC 3261 section 12.2.1.2)."""
    dialog = found.call.dialog
    if not (found.from_caller and response.cseq <= dialog.invite_cseq):  # not the first again
        if _answers_the_server(response):
            dialog = dialog.after(response, found.from_caller)
        dialog = membership.refreshed(dialog, response, not found.from_caller, flow)
        call_store.save(runtime, found.call, dialog)


def _answers_the_server(response: Message) -> bool:
    """Whether its request began here, and was not another's that was only relayed."""
    beyond = response.joined("via").split(",")[1:]
    return not beyond or (len(beyond) == 1 and OWN_BRANCH in beyond[0])


def _report_probe(runtime: Runtime, response: Message) -> None:
    if not _answers_the_server(response):
        return
    with call_store.held(runtime, response) as found:
        if not found:
            return
        # A dialog module's own pings take numbers too, and a BYE must come after them.
        if response.cseq > found.call.dialog.party(found.from_caller).cseq:
            numbered = found.call.dialog.after(response, found.from_caller)
            call_store.save(runtime, found.call, numbered)
    dialog, by_caller, status = found.call.dialog, not found.from_caller, response.status
    # A proxy says 408 for an end that is silent. And one that the server has told another Call-ID
    # says 481, though it is well.
    is_doubtful = (status == 408 and dialog.route_set(by_caller)) or (
        status == 481 and not by_caller and runtime.host.may_mask_call_ids
    )
    if is_doubtful and not dialog.party(by_caller).has_answered_a_probe:
        return
    event = CallEvent.PARTY_GONE if status in (408, 481) else CallEvent.PROBE_ANSWERED
    runtime.timer_queue.post(event, found.call.key, "caller" if by_caller else "callee")


def _note_servers_bye(runtime: Runtime, response: Message) -> None:
    """No route of ours sees the BYEs of the dialog module, but their responses pass here."""
    if _answers_the_server(response) and (found := call_store.find(runtime, response)):
        call_store.advance(runtime, found.call, CallEvent.BYE)
