"""The dialog record: a dialog as the ledger stores it, after its format's number and a NUL.

Format 2 holds the fields of `Dialog` and `Party` by position, so add new ones last, with defaults.
"""

import marshal

from msgspec import convert, to_builtins

from rp_module.calls.dialog import Ack, Dialog, Invite, Party
from rp_module.sip.message import decode

_FORMAT_2, _MARSHAL_VERSION = b"2\0", 4


def pack(dialog: Dialog) -> bytes:
    # msgspec's own encoders refuse the bytes in a header that are not UTF-8.
    return _FORMAT_2 + marshal.dumps(to_builtins(dialog), _MARSHAL_VERSION)


def unpack(record: bytes) -> Dialog:
    if record.startswith(_FORMAT_2):
        return convert(marshal.loads(record[2:]), Dialog)
    return _of_format_1(decode(record).split("\0"))


def _of_format_1(fields: list[str]) -> Dialog:
    _, call_id, request_uri, invites, caller, callee, invite_cseq = fields[:7]
    answered_at, ack, probes = fields[17:]
    pairs = (invite.split(" ", 1) for invite in invites.split("\1") if invite)
    return Dialog(
        call_id=call_id,
        caller=convert([caller, *fields[7:12], probes[0]], Party, strict=False),
        callee=convert([callee, *fields[12:17], probes[1]], Party, strict=False),
        invite_cseq=int(invite_cseq),
        request_uri=request_uri,
        invites=tuple(Invite(handle=handle, via=via) for handle, via in pairs),
        answered_at=int(answered_at),
        ack=Ack(ack),
    )
