"""`passport.reasons`: tells upstream of its failed PASSporTs, and hears of our own (RFC 9410)."""

from collections.abc import Mapping

from rp_module.calls.states import CallState
from rp_module.passport.reason_header import named_signatures, reason_for, signature_of
from rp_module.passport.verifier import Verification
from rp_module.proxy.plan import Plan
from rp_module.proxy.runtime import LONGEST_REPORT, Runtime
from rp_module.proxy.transactions import transaction_key
from rp_module.sip.message import Message
from rp_module.telemetry import series

_MOST_VALUES = 32  # of one Reason line; each may cost a search among our signatures
_SIGNED, _REPORTED = b"s", b"r"


def note_failures(runtime: Runtime, request: Message, tokens: Mapping[int, Verification]) -> str:
    """Keeps their Reason lines for the next response, and returns them."""
    lines = ""
    for place, token in tokens.items():
        if token.failure and runtime.reports_passports:
            line = f"Reason: {reason_for(token.failure, request.fields['identity'][place])}\r\n"
            lines += line if len(lines + line) <= LONGEST_REPORT else ""
    key = transaction_key(request)
    if lines and runtime.unsent_reports.get(key) is None:
        runtime.unsent_reports.add(key, lines.encode())
    return lines


def unsent(runtime: Runtime, message: Message, via_depth: int = 0) -> str:
    """The header lines that the next response of this transaction is to have."""
    return (runtime.unsent_reports.get(transaction_key(message, via_depth)) or b"").decode()


def add_to_own_responses(runtime: Runtime, request: Message, plan: Plan) -> None:
    """That takes a transaction, so it is not done where the script may want to make its own."""
    ours = runtime.whole_proxy or plan.next_hops or plan.places or plan.state is CallState.WAITING
    if ours and plan.state is not CallState.RINGING and (lines := unsent(runtime, request)):
        runtime.host.add_to_replies(lines)


def note_sent(runtime: Runtime, message: Message, via_depth: int = 0) -> None:
    """In a provisional response. A final one may be repeated, or give way to another branch's."""
    runtime.unsent_reports.replace(transaction_key(message, via_depth), b"")


def note_signed(runtime: Runtime, identity_header: str) -> None:
    runtime.own_signatures.add(hash(signature_of(identity_header)), _SIGNED)


def edit_response(runtime: Runtime, response: Message) -> None:
    if response.status == 100:
        return
    for line in response.fields.get("reason", ()):
        _remove_our_own(runtime, response, line)
    if lines := unsent(runtime, response, 1):
        for line in lines.splitlines():
            runtime.host.add_header("Reason", line.removeprefix("Reason: "))
        if response.status < 200:
            note_sent(runtime, response, 1)


def _remove_our_own(runtime: Runtime, response: Message, line: str) -> None:
    values, others = named_signatures(line), []
    for place, (value, signature) in enumerate(values):
        searched = signature and place < _MOST_VALUES
        state = runtime.own_signatures.get(hash(signature)) if searched else None
        if state is None:
            others.append(" ".join(value.split()))
        elif state == _SIGNED:  # and not a retransmission
            runtime.own_signatures.replace(hash(signature), _REPORTED)
            runtime.counters.add((series.PASSPORTS, "reported"))
            call_id, reason = response.first("call-id"), value.partition(";ppi")[0][:100]
            runtime.log.write("warning", "passport reported", call_id=call_id, reason=reason)
    if len(others) < len(values):
        runtime.host.remove_header_line("Reason", line)
        if rest := ", ".join(filter(str.isprintable, others)):
            runtime.host.add_header("Reason", rest)
