"""What a decision is made from."""

from typing import NamedTuple

from rp_module.sip.message import Message
from rp_module.sip.uri import Uri, address_tag, address_uri, parse_uri, split_addresses

CALLBACK_MARK = "psap-callback"
OPTION_TAG = "resource-priority"
_MOST_ASSERTED = 2  # one SIP URI and one tel URI (RFC 3325 section 9.1)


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

    @property
    def asserted_uris(self) -> tuple[Uri, ...]:
        addresses = split_addresses(self.asserted or "")[:_MOST_ASSERTED]
        return tuple(uri for entry in addresses if (uri := parse_uri(address_uri(entry))).scheme)


def claims_callback(priority_line: str) -> bool:
    # As lenient as any next hop might be, so that no spelling of the mark slips through.
    return CALLBACK_MARK in priority_line.lower()


def read_request(message: Message, sender: Sender) -> Request:
    fields = message.fields
    return Request(
        message.method,
        message.uri,
        sender,
        message.joined("resource-priority"),
        "require" in fields
        and OPTION_TAG in map(str.strip, message.joined("require").lower().split(",")),
        "priority" in fields and any(map(claims_callback, fields["priority"])),
        message.joined("p-asserted-identity") if "p-asserted-identity" in fields else None,
        bool(address_tag(message.first("to"))),
    )
