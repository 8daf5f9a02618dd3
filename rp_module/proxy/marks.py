"""Takes a message's marks out, and writes in those that it may have."""

import socket
import time
from itertools import filterfalse

from rp_module.decision.caller import may_assert, may_forward_identity
from rp_module.decision.decision import Decision
from rp_module.policy.model import Peer, Policy
from rp_module.proxy.host import Host
from rp_module.sip.applied_headers import scripts_lines
from rp_module.sip.hidden import MARK_FIELDS, POSIX_PATTERN, REPLACEMENT, can_be_erased
from rp_module.sip.message import Message
from rp_module.sip.priority import has_callback_mark, is_callback_mark
from rp_module.sip.uri import parse_uri, uri_parameter

HEADER = "Resource-Priority"
_SCRIPTS_FIELDS = ("p-asserted-identity", "priority", "priority-verstat")  # it may write its own
_MOST_NAMES, _NAME_SECONDS = 1024, 60.0
_resolved: dict[str, tuple[float, list[str]]] = {}


def write_marks(host: Host, values: tuple[str, ...]) -> None:
    if values:
        host.add_header(HEADER, ", ".join(values))


def remove_callback_mark(host: Host, message: Message) -> None:
    host.remove_header("Priority")
    others = filterfalse(is_callback_mark, message.fields.get("priority", ()))
    for line in (*others, *filter(is_callback_mark, scripts_lines(message, "priority"))):
        if line.isascii() and line.isprintable():
            host.add_header("Priority", line)


def remove_unbelieved(host: Host, message: Message, decision: Decision) -> None:
    if decision.drops_callback_mark:
        remove_callback_mark(host, message)
    if decision.drops_asserted_identity:
        _remove_senders_lines(host, message, "P-Asserted-Identity")
    if decision.drops_verstat:
        _remove_senders_lines(host, message, "Priority-Verstat")


def _remove_senders_lines(host: Host, message: Message, name: str) -> None:
    own = scripts_lines(message, name.lower())
    if own and own == message.fields[name.lower()]:
        return
    host.remove_header(name)
    for line in own:
        if (unfolded := " ".join(line.split())).isprintable():
            host.add_header(name, unfolded)


def remove_unbelieved_from_response(host: Host, message: Message, sender: Peer | None) -> None:
    """RFC 3325 section 5 holds for responses too, and no response is a callback."""
    if has_callback_mark(message):
        remove_callback_mark(host, message)
    if "p-asserted-identity" in message.fields and not may_forward_identity(sender):
        host.remove_header("P-Asserted-Identity")
    if "priority-verstat" in message.fields and not may_assert(sender):
        host.remove_header("Priority-Verstat")


def has_marks(message: Message) -> bool:
    return not message.fields.keys().isdisjoint(MARK_FIELDS)


def read_message(host: Host) -> Message:
    """The message in hand. Marks that the host cannot remove by name count as hidden."""
    message = host.message()
    for name in MARK_FIELDS:
        if name in message.fields and host.count_header(name) != len(message.fields[name]):
            message.hide_marks()
    if not message.fields.keys().isdisjoint(_SCRIPTS_FIELDS) and not message.status:
        arrived = host.arrived()
        message.arrived = Message(arrived) if arrived and arrived != message.text else None
    return message


def erase_hidden_marks(host: Host, message: Message) -> bool:
    """False if the message cannot go on."""
    if not message.hides_marks:
        return True
    if not can_be_erased(message.text):
        if message.status:
            host.void_response()
        return False
    host.replace_text(POSIX_PATTERN, REPLACEMENT)
    return True


def peer_behind(uri: str, policy: Policy) -> Peer | None:
    """The peer that a next hop's URI leads to."""
    parsed = parse_uri(uri)
    name = uri_parameter(parsed.parameters, "maddr") or parsed.host
    peer = policy.peers.at_address(name) or policy.peers.named(name)
    if peer or not name[-1:].isalpha():
        return peer
    return next(filter(None, map(policy.peers.at_address, _addresses(name))), None)


def _addresses(name: str) -> list[str]:
    # The host is about to make the same look-up, and to wait for it just as long.
    now = time.monotonic()
    until, addresses = _resolved.get(name, (0.0, []))
    if now > until:
        try:
            addresses = [str(entry[4][0]) for entry in socket.getaddrinfo(name, None)]
        except (OSError, UnicodeError):
            addresses = []
        if len(_resolved) >= _MOST_NAMES:
            _resolved.clear()
        _resolved[name] = now + _NAME_SECONDS, addresses
    return addresses
