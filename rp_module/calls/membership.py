"""Whether a request really belongs to a dialog, and so may carry values that only that call has.

The caller knows the tags, and can forge both a response and a request as if from the callee. So a
message counts for a party only if it comes from there, and the values go only towards the other.
"""

from msgspec.structs import replace

from rp_module.calls.dialog import Ack, Dialog, destination
from rp_module.sip.message import Message
from rp_module.sip.uri import address_tag, address_uri, split_addresses


def proven(dialog: Dialog) -> Dialog:
    """With its parties where messages that came from them have put them.

    The proxy's own requests follow every target refresh, as the other party's do.
    """
    if not dialog.proven:
        return dialog
    return replace(dialog, caller=dialog.proven[0], callee=dialog.proven[1])


def refreshed(dialog: Dialog, message: Message, from_caller: bool, flow: tuple[str, str]) -> Dialog:
    """After a target refresh, or its 2xx."""
    moved = dialog.refreshed_by(message, from_caller, flow)
    if not dialog.per_call_values or moved == dialog == proven(dialog):
        return moved
    sure = proven(dialog)
    if comes_from(sure, from_caller, flow[0]):
        sure = sure.refreshed_by(message, from_caller, flow)
    return replace(moved, proven=(sure.caller, sure.callee))


def refresh_refused(dialog: Dialog, before: Dialog, from_caller: bool) -> Dialog:
    """With that party back at the target that it had (RFC 6141 section 4.6)."""
    now, then = dialog.party(from_caller), before.party(from_caller)
    party = replace(
        now,
        target=then.target,
        source=then.source,
        socket=then.socket,
        path=then.path,
        known_as=then.known_as,
    )
    dialog = dialog.with_party(from_caller, party)
    if not dialog.proven:
        return dialog
    sure = proven(dialog).with_party(from_caller, proven(before).party(from_caller))
    return replace(dialog, proven=(sure.caller, sure.callee))


def comes_from(dialog: Dialog, from_caller: bool, source: str) -> bool:
    """Whether a message from this transport:address:port can be that party's."""
    party = dialog.party(from_caller)
    same_address = replace(party, source=source).source_address == party.source_address
    if from_caller:
        # Its NAT may give it another port, and an emergency caller may change networks.
        return same_address or dialog.emergency_kind == "emergency"
    new_connection = not source.startswith("udp:") and same_address
    return source == party.source or (
        new_connection and party.source_address != dialog.caller.source_address
    )


def comes_from_callees_target(dialog: Dialog, source: str, is_peer: bool) -> bool:
    """A balancer may have passed the answer on, and then left the dialog to the callee itself."""
    first = (*dialog.route_set(to_caller=False), address_uri(dialog.callee.target))[0]
    sender = destination(replace(dialog.callee, source=source).flow)
    return _is_answer_believed(dialog, is_peer) and sender == destination(first)


def _is_answer_believed(dialog: Dialog, is_peer: bool) -> bool:
    """One from anywhere else may be the caller's own, who would then have written both parties'
    Contacts and routes."""
    asked = destination(dialog.callee.flow) in map(destination, dialog.next_hops)
    return asked or (is_peer and dialog.callee.source != dialog.caller.source)


def has_tags(dialog: Dialog, request: Message, from_caller: bool) -> bool:
    early = dialog.ack is Ack.NOT_DUE
    if early and request.method == "INVITE":  # RFC 3261 section 14.1
        return False
    tag = address_tag(dialog.early_callee if early else dialog.callee.address)
    return bool(tag) and tag == address_tag(request.first("to" if from_caller else "from"))


def goes_to(
    dialog: Dialog, request: Message, to_caller: bool, uri: str, next_hop: str, is_peer: bool
) -> bool:
    """`uri` and `next_hop` are where the script is about to send it. `is_peer` says whether the
    answer came from a peer."""
    party = dialog.party(to_caller)
    flow, route_set = destination(party.flow), set(map(destination, dialog.route_set(to_caller)))
    target = {destination(address_uri(party.target or party.address)), flow}
    believed = _is_answer_believed(dialog, is_peer)
    routes = list(map(address_uri, split_addresses(request.joined("route"))))
    # The first are this proxy's own: two, where the call changes its socket here.
    onward = [route for route in routes[:2] if ";rpriority=" not in route.lower()] + routes[2:]
    # For a strict router, the first route and the target change places.
    return (
        destination(uri) in target | route_set
        and destination(next_hop) in (target | route_set if believed else {flow})
        and (target | route_set).issuperset(map(destination, onward))
    )
