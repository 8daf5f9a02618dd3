"""Whether a request really belongs to a dialog, and so may carry values that only that call has.

The caller knows the tags, and can forge both a response and a request as if from the callee. So a
message counts for a party only if it comes from there, and the values go only towards the other.
"""

from msgspec.structs import replace

from rp_module.calls.dialog import Ack, Dialog, destination
from rp_module.sip.message import Message
from rp_module.sip.uri import address_tag, address_uri, split_addresses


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
    ours = dialog.request("OPTIONS", to_caller)
    flow, route_set = destination(ours.flow), set(map(destination, dialog.route_set(to_caller)))
    target = {destination(ours.uri), flow}
    # An answer from anywhere else may be the caller's own, who would then have written both
    # parties' Contacts and routes. So neither is taken.
    answered_from = destination(dialog.request("OPTIONS", to_caller=False).flow)
    asked = answered_from in map(destination, dialog.next_hops)
    believed = asked or (is_peer and dialog.callee.source != dialog.caller.source)
    routes = list(map(address_uri, split_addresses(request.joined("route"))))
    # The first are this proxy's own: two, where the call changes its socket here.
    onward = [route for route in routes[:2] if ";rpriority=" not in route.lower()] + routes[2:]
    return (
        destination(uri) in target
        and destination(next_hop) in (target | route_set if believed else {flow})
        and route_set.issuperset(map(destination, onward))
    )
