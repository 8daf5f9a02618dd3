"""Finds the call whose place an INVITE with Replaces takes over (RFC 3891)."""

from rp_module.calls.dialog import Ack, call_key
from rp_module.proxy import call_store
from rp_module.proxy.runtime import Runtime
from rp_module.sip.message import Message
from rp_module.sip.uri import address_tag


def replaced_key(runtime: Runtime, invite: Message) -> str:
    """Empty unless it names a dialog in the ledger, by its Call-ID and both its tags."""
    if len(invite.fields.get("replaces", ())) != 1:
        return ""
    call_id, *parameters = (part.strip() for part in invite.first("replaces").split(";"))
    pairs = (parameter.partition("=") for parameter in parameters)
    values = {name.strip().lower(): value.strip() for name, _, value in pairs}
    tags = values.get("from-tag", ""), values.get("to-tag", "")
    for callers_tag, callees_tag in (tags, tags[::-1]):
        if call := call_store.get(runtime, call_key(call_id, callers_tag)):
            # The tags of early dialogs are not kept. Only their caller accepts a replacement.
            is_early = call.dialog.ack is Ack.NOT_DUE and callers_tag == tags[1]
            if callees_tag and (is_early or callees_tag == address_tag(call.dialog.callee.address)):
                return call.key
    return ""
