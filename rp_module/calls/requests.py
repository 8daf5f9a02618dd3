"""Words the requests that the proxy sends in a call, each as if from one of its parties."""

import ipaddress

from msgspec import Struct

from rp_module.calls.dialog import Ack, Dialog, Invite, Party, Path, destination
from rp_module.sip.uri import address_tag, address_uri, parse_uri

# Room for requests that were sent but not yet seen here (RFC 3261 section 12.2.2 allows gaps).
_CSEQ_GAP = 10


class LocalRequest(Struct, frozen=True, kw_only=True):
    """A request within a dialog, without its Via."""

    method: str
    uri: str
    next_hop: str
    socket: str
    headers: str
    flow: str  # a URI for where that party's messages came from
    to_caller: bool


def as_received(dialog: Dialog, method: str, to_caller: bool, headers: str = "") -> LocalRequest:
    """As that party would get it from here (RFC 3261 section 12.2.1.1)."""
    local, remote = dialog.party(not to_caller), dialog.party(to_caller)
    uri, routes = _target(remote), dialog.route_set(to_caller)
    if remote.known_as and destination(remote.known_as) == destination(remote.flow):
        uri = remote.known_as
    next_hop = _next_hop(dialog, to_caller)
    if routes and "lr" not in _parameter_names(routes[0]):  # a strict router
        uri, routes = routes[0].partition("?")[0], [*routes[1:], uri]
    names = address_uri(remote.other_address or local.address), address_uri(remote.address)
    return LocalRequest(
        method=method,
        uri=uri,
        next_hop=next_hop,
        socket=remote.socket,
        headers=_headers(dialog, method, to_caller, routes, names) + headers,
        flow=remote.flow,
        to_caller=to_caller,
    )


def as_sent_by_caller(dialog: Dialog, method: str, headers: str = "") -> LocalRequest:
    """As it would arrive here from the caller, for the script to route.

    Its `next_hop` is empty unless the script could not tell from it where the callee is.
    """
    caller, callee, own = dialog.caller, dialog.callee, dialog.own_routes
    names = address_uri(caller.address), address_uri(caller.other_address or callee.address)
    # Where the script hides the topology, the caller knows none of the callee's routes.
    routes = dialog.routes[: own.stop][::-1] if own else []
    is_next = own.stop <= 2 and not own.start
    lacks_alias = is_next and not callee.known_as and not callee.is_at_its_target
    return LocalRequest(
        method=method,
        uri=callee.known_as or _target(callee),
        next_hop=callee.flow if lacks_alias and _next_hop(dialog, False) == callee.flow else "",
        socket=caller.socket,
        headers=_headers(dialog, method, False, routes, names) + headers,
        flow=callee.flow,
        to_caller=False,
    )


def cancel(dialog: Dialog, invite: Invite, headers: str) -> str:
    """The CANCEL that the caller might have sent (RFC 3261 section 9.1)."""
    return (
        f"CANCEL {dialog.request_uri} SIP/2.0\r\nVia: {invite.via};rport\r\n"
        f"From: {dialog.caller.address}\r\nTo: {dialog.callee.address}\r\n"
        f"Call-ID: {dialog.call_id}\r\nCSeq: {dialog.invite_cseq} CANCEL\r\n"
        f"Max-Forwards: 70\r\n{headers}Content-Length: 0\r\n\r\n"
    )


def _headers(
    dialog: Dialog, method: str, to_caller: bool, routes: list[str], names: tuple[str, str]
) -> str:
    local, remote = dialog.party(not to_caller), dialog.party(to_caller)
    # A probe repeats the last number, so that the real party's next request is still in order.
    cseq = {"ACK": dialog.invite_cseq, "BYE": min(local.cseq + _CSEQ_GAP, 2**31 - 1)}
    lines = [
        *(f"Route: <{uri}>" for uri in routes),
        f"From: <{names[0]}>;tag={address_tag(local.address)}",
        f"To: <{names[1]}>;tag={address_tag(remote.address)}",
        f"Call-ID: {dialog.call_id}",
        f"CSeq: {cseq.get(method, local.cseq)} {method}",
    ]
    return "".join(f"{line}\r\n" for line in lines)


def _target(party: Party) -> str:
    return address_uri(party.target or party.address)


def _parameter_names(uri: str) -> list[str]:
    return [each.partition("=")[0] for each in parse_uri(uri).parameters.lower().split(";")]


def new_connection(dialog: Dialog, to_caller: bool) -> str:
    """A URI for the port at which a party listens, if its connection comes from another port of
    that address. Empty behind NAT or a WebSocket, where no new connection could reach it."""
    party = dialog.party(to_caller)
    transport = party.source.partition(":")[0]
    if party.path is Path.FLOW or transport not in ("tcp", "tls"):
        return ""
    hop = parse_uri((*dialog.route_set(to_caller), _target(party))[0])
    port = hop.port or (5061 if transport == "tls" else 5060)
    uri = f"sip:{hop.host}:{port};transport={transport}"
    return uri if hop.host == party.source_address.lower() and uri != party.flow.lower() else ""


def _next_hop(dialog: Dialog, to_caller: bool) -> str:
    party, routes = dialog.party(to_caller), dialog.route_set(to_caller)
    uri = routes[0] if routes else _target(party)
    if party.path is Path.FLOW:
        return party.flow
    if party.path is Path.RECONNECT:
        return new_connection(dialog, to_caller)
    if parse_uri(uri).host == party.source_address.lower():
        # A connection may be one that only the other side can open. And until an ACK shows
        # whether the callee is behind NAT, the port that has just answered is the safer one.
        is_untried = not (to_caller or routes) and dialog.ack is not Ack.RECEIVED
        is_direct = party.path is Path.ROUTE_SET or not is_untried
        return uri if is_direct and party.source.startswith("udp:") else party.flow
    return uri if party.path is Path.ROUTE_SET or _is_public(uri) else party.flow


def _is_public(uri: str) -> bool:
    host = parse_uri(uri).host
    try:
        return ipaddress.ip_address(host.strip("[]")).is_global
    except ValueError:
        return bool(host) and not host.endswith(".invalid")
