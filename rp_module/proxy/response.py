"""A response arrives."""

from msgspec.structs import replace

from rp_module.calls import membership
from rp_module.calls.dialog import Ack, Dialog, call_key_of
from rp_module.calls.record import pack
from rp_module.calls.states import CallEvent, CallState
from rp_module.decision.caller import find_peer
from rp_module.decision.egress import response_values
from rp_module.policy.model import Peer
from rp_module.proxy import accounting, call_store, marks
from rp_module.proxy.guard import entry_point
from rp_module.proxy.host import Next
from rp_module.proxy.runtime import Runtime
from rp_module.proxy.transactions import TransactionRecord, transaction_key
from rp_module.sip.message import Message
from rp_module.sip.uri import address_tag, uri_parameter


@entry_point("response")
def handle(runtime: Runtime, response: Message) -> Next:
    """STOP if it is to be dropped."""
    monitor = runtime.policy.monitor
    if response.hides_marks:
        accounting.log_hidden_marks(runtime, response)
        if not (monitor or marks.erase_hidden_marks(runtime.host, response)):
            return Next.STOP
    if marks.has_marks(response) and not monitor:
        _authorize(runtime, response)
    record_route, status = response.joined("record-route").lower(), response.status
    if ";rpriority=" in record_route and ";rpg=s" not in record_route:
        return Next.GO_ON  # its call is not in the ledger
    method = response.first("cseq").upper()
    if method.endswith("INVITE") and status < 200 and ";rpg=sx" in record_route:
        _record_early_dialog(runtime, response)
    elif method.endswith(("INVITE", "UPDATE")) and 200 <= status < 300:
        return _record_answer(runtime, response, to_invite=method.endswith("INVITE"))
    elif method.endswith("OPTIONS") and status >= 200:
        _report_probe(runtime, response)
    return Next.GO_ON


def _authorize(runtime: Runtime, response: Message) -> None:
    """It keeps no more than its request was granted, and what its sender may assert."""
    host, policy = runtime.host, runtime.policy
    marks.remove_unbelieved_from_response(host, response, find_peer(host.sender(), policy))
    if "resource-priority" not in response.fields:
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


def _record_early_dialog(runtime: Runtime, response: Message) -> None:
    """Its requests may carry the call's values too."""
    key = call_key_of(response)
    with runtime.call_lock(key):
        call = call_store.get(runtime, key)
        if call and call.dialog.per_call_values and address_tag(response.first("to")):
            dialog = call.dialog.rung_by(response, runtime.host.flow())
            call_store.advance(runtime, replace(call, dialog=dialog), CallEvent.PROVISIONAL)


def _record_answer(runtime: Runtime, response: Message, to_invite: bool) -> Next:
    key, cfg = call_key_of(response), runtime.shortcut_host
    with runtime.call_lock(key):
        call = call_store.get(runtime, key)
        if call and to_invite and call.state in (CallState.RINGING, CallState.FAILED):
            ack = Ack.AWAITED
            if cfg and call.dialog.call_id.isprintable():
                cfg.expect_ack(call.dialog.call_id)
                ack = Ack.AWAITED_BY_CFG
            flow, now = runtime.host.flow(), runtime.ledger.now()
            call = replace(call, dialog=call.dialog.answered_by(response, flow, now, ack))
            if call_store.advance(runtime, call, CallEvent.ANSWER).actions:
                call_store.resize_to_answer(runtime, call, response)
                return Next.GO_ON
            call = None
    if found := call_store.find(runtime, response):
        _record_target_refresh(runtime, response, found)
        call_store.resize_to_answer(runtime, found.call, response)
        return Next.GO_ON
    record = runtime.transactions.get(transaction_key(response, 1))
    if not to_invite or not record or not record.pool or runtime.policy.monitor:
        return Next.GO_ON
    # It has crossed our CANCEL, or it is a fork's second answer. Its end is the timer's job.
    stray = pack(Dialog.of_stray_answer(response, runtime.host.flow())).hex()
    preempted_in = "" if call or record.state is CallState.FAILED else record.pool
    posted = runtime.timer_queue.post(CallEvent.STRAY_ANSWER, stray, preempted_in)
    return Next.STOP if posted else Next.GO_ON


def _record_target_refresh(runtime: Runtime, response: Message, found: call_store.Found) -> None:
    """The call's values follow a party to the Contact in its 2xx."""
    dialog, by_caller, flow = found.call.dialog, not found.from_caller, runtime.host.flow()
    repeated = found.from_caller and response.cseq <= dialog.invite_cseq
    if (
        dialog.per_call_values
        and not repeated
        and membership.comes_from(dialog, by_caller, flow[0])
    ):
        refreshed = dialog.refreshed_by(response, by_caller, flow)
        if refreshed != dialog:
            call_store.advance(runtime, replace(found.call, dialog=refreshed), CallEvent.REQUEST)


def _report_probe(runtime: Runtime, response: Message) -> None:
    if found := call_store.find(runtime, response):
        event = CallEvent.PARTY_GONE if response.status in (408, 481) else CallEvent.PROBE_ANSWERED
        runtime.timer_queue.post(event, found.call.key, "callee" if found.from_caller else "caller")
