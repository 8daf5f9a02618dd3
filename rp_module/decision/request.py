"""What a decision is made from."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

from rp_module.sip.applied_headers import senders_identity
from rp_module.sip.message import Message
from rp_module.sip.priority import claims_callback, has_callback_mark, requires_priority

if TYPE_CHECKING:  # a worker that verifies nothing need not load the cryptography
    from rp_module.passport.verifier import Verification


class Sender(NamedTuple):
    """What the host knows of the caller, as opposed to what the message claims."""

    address: str
    tls_names: tuple[str, ...] = ()  # from a verified client certificate
    user: str = ""  # a SIP URI, once the host has verified the credentials
    can_be_challenged: bool = False


class Attestation(NamedTuple):
    """What the request's rph PASSporTs amount to."""

    values: frozenset[str] = frozenset()  # of the valid ones
    callback: bool = False
    failed: bool = False  # at least one is not valid


class Request(NamedTuple):
    """What a SIP request says about its priority, and what the proxy knows beside it."""

    method: str
    uri: str  # as it came
    sender: Sender
    marks: str = ""  # the Resource-Priority lines, joined by commas
    requires: bool = False
    callback_mark: bool = False  # in any spelling that a next hop might honour
    asserted: str | None = None  # the P-Asserted-Identity lines, believed or not
    in_dialog: bool = False
    dialog_values: tuple[str, ...] | None = None  # None: no proof of a dialog through here
    attestation: Attestation = Attestation()
    callee_called_emergency: bool = False
    over_rate: bool = False
    callback_misspelt: bool = False  # it has the mark, but not as RFC 7090 spells it
    verstat: bool = False  # it has Priority-Verstat
    hides_marks: bool = False
    rewritten_uris: tuple[str, ...] = ()  # what the script has since made of `uri`
    stripped_uri: str = ""  # the last of those, if it is what is left without an access prefix


def attest(tokens: Sequence["Verification"]) -> Attestation:
    valid = [token for token in tokens if not token.failure]
    return Attestation(
        frozenset().union(*(token.values for token in valid)),
        any(token.callback for token in valid),
        len(valid) < len(tokens),
    )


def read_request(
    message: Message, sender: Sender, in_dialog: bool = False, rewritten_uris: tuple[str, ...] = ()
) -> Request:
    callback_mark = has_callback_mark(message)
    return Request(
        method=message.method,
        uri=message.uri,
        sender=sender,
        marks=message.joined("resource-priority"),
        requires=requires_priority(message),
        callback_mark=callback_mark,
        asserted=senders_identity(message),
        in_dialog=in_dialog,
        callback_misspelt=callback_mark and not claims_callback(message),
        verstat="priority-verstat" in message.fields,
        hides_marks=message.hides_marks,
        rewritten_uris=rewritten_uris,
    )
