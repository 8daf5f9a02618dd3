"""What a decision is made from."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from rp_module.sip.message import Message
from rp_module.sip.priority import has_callback_mark, requires_priority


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
    method: str
    uri: str
    sender: Sender
    marks: str = ""  # the Resource-Priority lines, joined by commas
    requires: bool = False
    callback_mark: bool = False
    asserted: str | None = None  # the P-Asserted-Identity lines, believed or not
    in_dialog: bool = False
    dialog_values: tuple[str, ...] | None = None  # None: no proof of a dialog through here
    attestation: Attestation = Attestation()
    callee_called_emergency: bool = False
    over_rate: bool = False


class _Token(Protocol):
    @property
    def failure(self) -> str: ...
    @property
    def values(self) -> frozenset[str]: ...
    @property
    def callback(self) -> bool: ...


def attest(tokens: Sequence[_Token]) -> Attestation:
    valid = [token for token in tokens if not token.failure]
    return Attestation(
        frozenset().union(*(token.values for token in valid)),
        any(token.callback for token in valid),
        len(valid) < len(tokens),
    )


def read_request(message: Message, sender: Sender, in_dialog: bool = False) -> Request:
    asserted = "p-asserted-identity"
    return Request(
        message.method,
        message.uri,
        sender,
        message.joined("resource-priority"),
        requires_priority(message),
        has_callback_mark(message),
        message.joined(asserted) if asserted in message.fields else None,
        in_dialog,
    )
