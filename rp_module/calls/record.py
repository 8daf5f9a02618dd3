"""The dialog record: a dialog as the ledger stores it, in fields that NULs separate."""

from rp_module.calls.dialog import Ack, Dialog, Invite, Party
from rp_module.sip.message import decode, encode

_FORMAT = "2"
_ADDED_SINCE_FORMAT_1 = ["", "", "", ""]


def pack(dialog: Dialog) -> bytes:
    caller, callee = dialog.caller, dialog.callee
    fields = (
        *(_FORMAT, dialog.call_id, dialog.request_uri, "\1".join(map(" ".join, dialog.invites))),
        *(caller.address, callee.address, str(dialog.invite_cseq)),
        *(str(caller.cseq), caller.target, caller.record_route, caller.source, caller.socket),
        *(str(callee.cseq), callee.target, callee.record_route, callee.source, callee.socket),
        *(str(dialog.answered_at), dialog.ack),
        f"{caller.unanswered_probes}{callee.unanswered_probes}",
        *(",".join(dialog.per_call_values), dialog.early_callee, dialog.emergency_kind),
        " ".join(dialog.next_hops),
    )
    return encode("\0".join([field.replace("\0", " ") for field in fields]))


def unpack(record: bytes) -> Dialog:
    fields = decode(record).split("\0") + _ADDED_SINCE_FORMAT_1
    _, call_id, request_uri, invites, caller, callee, invite_cseq = fields[:7]
    answered_at, ack, probes, values, early_callee, emergency_kind, next_hops = fields[17:24]
    return Dialog(
        call_id=call_id,
        caller=_party(caller, fields[7:12], probes[0]),
        callee=_party(callee, fields[12:17], probes[1]),
        invite_cseq=int(invite_cseq),
        request_uri=request_uri,
        invites=tuple(Invite(*one.split(" ", 1)) for one in invites.split("\1") if one),
        early_callee=early_callee,
        answered_at=int(answered_at),
        ack=Ack(ack),
        per_call_values=tuple(values.split(",")) if values else (),
        emergency_kind=emergency_kind,
        next_hops=tuple(next_hops.split()),
    )


def _party(address: str, fields: list[str], unanswered_probes: str) -> Party:
    cseq, target, record_route, source, socket = fields
    return Party(
        address=address,
        cseq=int(cseq),
        target=target,
        record_route=record_route,
        source=source,
        socket=socket,
        unanswered_probes=int(unanswered_probes),
    )
