"""From a SIP message to the verification of each of its rph PASSporTs."""

from rp_module.passport.identity import is_rph
from rp_module.passport.parties import Call
from rp_module.passport.verifier import Verification, Verifier
from rp_module.sip.message import Message
from rp_module.sip.priority import asserted_uris, claims_callback
from rp_module.sip.rvalue import parse_marking
from rp_module.sip.uri import address_uri, parse_uri

_MOST_TOKENS = 4  # each costs a signature check


def read_call(message: Message, emergency: bool, with_asserted: bool = True) -> Call:
    asserted = asserted_uris(message.joined("p-asserted-identity")) if with_asserted else ()
    to = address_uri(message.first("to"))
    return Call(
        origins=(*asserted, parse_uri(address_uri(message.first("from")))),
        to=parse_uri(to),
        to_text=to,
        request_uri=message.uri,
        emergency=emergency,
        values=frozenset(parse_marking(message.joined("resource-priority"), ()).spellings),
        callback_mark=claims_callback(message),
    )


def examine(
    message: Message, call: Call, verifier: Verifier, now: float
) -> dict[int, Verification]:
    """By the token's place among the Identity lines."""
    found: dict[int, Verification] = {}
    for line, header in enumerate(message.fields.get("identity", ())):
        if not is_rph(header):
            continue
        if len(found) < _MOST_TOKENS:
            found[line] = verifier.verify(header, call, now)
        else:
            found[line] = Verification("malformed", "The request has too many rph PASSporTs.")
    return found
