"""What follows an initial request: its responses, and the requests within its dialog."""

from rp_module.decision.caller import find_peer
from rp_module.decision.egress import response_values, towards
from rp_module.decision.request import read_request
from rp_module.policy.model import Peer
from rp_module.proxy.call_store import Places
from rp_module.proxy.credentials import believed_sender
from rp_module.proxy.dialog_token import read_token
from rp_module.proxy.host import Next
from rp_module.proxy.marks import (
    HEADER,
    erase_hidden_marks,
    peer_behind,
    remove_unbelieved,
    remove_unbelieved_from_response,
    write_marks,
)
from rp_module.proxy.plan import Plan, dump_plan
from rp_module.proxy.report import report
from rp_module.proxy.responses import no_room
from rp_module.proxy.runtime import Runtime
from rp_module.proxy.transactions import Note, transaction_key
from rp_module.sip.hidden import MARK_FIELDS
from rp_module.sip.message import Message
from rp_module.sip.uri import uri_parameter

_JUDGED = frozenset(MARK_FIELDS)


class Sequels:
    def __init__(self, runtime: Runtime, places: Places) -> None:
        self._runtime = runtime
        self._host = runtime.host
        self._places = places

    def request(self, message: Message) -> Next:
        runtime, host = self._runtime, self._host
        method = message.method
        if method == "CANCEL":
            self._places.cancelled(message)
        if not self._erase_hidden_marks(message):
            if method != "ACK":
                host.reply(400, "Ambiguous Header", "", stateful=False)
            return Next.STOP
        marked = not _JUDGED.isdisjoint(message.fields)
        if (method == "INVITE" or marked) and not self._judge(message):
            return self._refuse(message)
        if method == "NOTIFY" and (proof := read_token(runtime.secret, message)):
            # A NOTIFY may be what gives the subscriber its route set (RFC 6665 section 4.3).
            host.add_record_route_parameters(proof.text)
        if ";rpg=s" not in message.joined("route").lower():
            return Next.GO_ON
        try:
            units_before = self._places.within_dialog(message)
        except Exception as error:
            runtime.fail("admission", error)
            return Next.GO_ON
        if units_before is None:
            return self._refuse(message)
        if units_before:
            host.remember(dump_plan(Plan(units_before=units_before, stage="sent")))
            host.watch(branches=False, failure=True)
        return Next.GO_ON

    def response(self, message: Message) -> Next:
        runtime = self._runtime
        if not self._erase_hidden_marks(message):
            return Next.STOP
        if not runtime.policy.monitor and not _JUDGED.isdisjoint(message.fields):
            sender = find_peer(self._host.sender(), runtime.policy)
            remove_unbelieved_from_response(self._host, message, sender)
        if "resource-priority" in message.fields and not runtime.policy.monitor:
            note = runtime.transactions.get(transaction_key(message, 1))
            if note is None:
                note = Note(",".join(runtime.shortcuts.granted()) if runtime.shortcuts else "")
            upstream = runtime.egress_peers.get(note.peer) or self._upstream(message)
            marks = message.joined("resource-priority")
            values = response_values(marks, note.granted.split(","), upstream, runtime.policy)
            if values is not None:
                self._host.remove_header(HEADER)
                write_marks(self._host, values)
        method = message.first("cseq").upper()
        record_route = message.joined("record-route").lower()
        if ";rpriority=" in record_route and ";rpg=s" not in record_route:
            return Next.GO_ON
        if method.endswith("INVITE") and message.status < 200 and ";rpg=sx" in record_route:
            self._places.rung(message)
        if method.endswith(("INVITE", "UPDATE")) and 200 <= message.status < 300:
            return Next.GO_ON if self._places.answered(message) else Next.STOP
        if method.endswith("OPTIONS"):
            self._places.probed(message)
        return Next.GO_ON

    def _erase_hidden_marks(self, message: Message) -> bool:
        runtime = self._runtime
        if not message.hides_marks:
            return True
        runtime.log.write(
            "notice",
            "would be malformed" if runtime.policy.monitor else "malformed",
            call_id=message.first("call-id"),
            reason="its line ends or header names are ambiguous, so all its marks are removed",
        )
        return runtime.policy.monitor or erase_hidden_marks(self._host, message)

    def _judge(self, message: Message) -> bool:
        """Remove what it may not carry. False for an INVITE that would slip past a pool."""
        runtime, host = self._runtime, self._host
        request = read_request(message, believed_sender(host, message), in_dialog=True)
        if proof := read_token(runtime.secret, message):
            request = request._replace(dialog_values=self._places.dialog_values(message, proof))
        decision = runtime.judge.decide(request)
        peer = decision.peer
        note = Note(
            ",".join(dict.fromkeys((*decision.granted, *(request.dialog_values or ())))),
            peer.name if peer and peer.egress else "",
        )
        if runtime.transactions.put(transaction_key(message), note):
            report(runtime, message, request, decision)
        if not runtime.policy.monitor:
            values = decision.values
            if values and runtime.egress_peers:
                values = towards(peer_behind(host.next_hop(), runtime.policy), values)
            if decision.rewrites or values != decision.values:
                host.remove_header(HEADER)
                write_marks(host, values)
            remove_unbelieved(host, message, decision)
        return not (request.method == "INVITE" and decision.route and decision.route.pool)

    def _refuse(self, message: Message) -> Next:
        """The call itself goes on, as it was (RFC 3261 section 14.1)."""
        runtime = self._runtime
        runtime.log.write(
            "notice",
            "would be blocked" if runtime.policy.monitor else "blocked",
            call_id=message.first("call-id"),
            reason="a request within a dialog needs units that it does not hold",
        )
        if runtime.policy.monitor:
            return Next.GO_ON
        self._host.reply(*no_room(None), stateful=True)
        return Next.STOP

    def _upstream(self, response: Message) -> Peer | None:
        vias = response.joined("via").split(",")
        if len(vias) < 2 or not self._runtime.egress_peers:
            return None
        sent_by = "".join(vias[1].partition(";")[0].split()[-1:])
        host = sent_by if sent_by.endswith("]") else sent_by.rpartition(":")[0] or sent_by
        return self._runtime.policy.peers.at_address(uri_parameter(vias[1], "received") or host)
