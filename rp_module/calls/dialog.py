"""What it takes to end a call from the middle: its dialog, as seen from the proxy."""

import ipaddress
from collections.abc import Iterable
from hashlib import blake2s
from typing import NamedTuple, Self

from rp_module.sip.message import Message, decode, encode
from rp_module.sip.uri import address_tag, address_uri, parse_uri, split_addresses, uri_parameter

_FORMAT = "2"  # format 1 ends before `per_call_values`
_BETWEEN_INVITES = "\1"
# Room for requests that were sent but not yet seen here (RFC 3261 section 12.2.2 allows gaps).
_CSEQ_GAP = 10


class LocalRequest(NamedTuple):
    method: str
    uri: str
    next_hop: str
    socket: str
    headers: str
    flow: str  # a URI for where that end's messages came from


class Invite(NamedTuple):
    handle: str  # the host's name for its transaction
    via: str  # the topmost


def call_key(call_id: str, callers_tag: str) -> str:
    return blake2s(encode(f"{call_id}\n{callers_tag}"), digest_size=12).hexdigest()


def call_key_of(message: Message, callers_field: str = "from") -> str:
    return call_key(message.first("call-id"), address_tag(message.first(callers_field)))


class Dialog(NamedTuple):
    """Fields stay as they came, and are parsed only for the few calls that we end or probe."""

    call_id: str
    uri: str
    pending: str  # the INVITEs that are still open: a call may fork or spiral
    caller: str  # From
    callee: str  # To, with its tag once answered
    invite_cseq: str
    caller_cseq: str
    caller_contact: str
    caller_record_route: str  # of the INVITE
    caller_source: str
    caller_socket: str
    callee_cseq: str = "0"
    callee_contact: str = ""
    callee_record_route: str = ""  # of the 2xx
    callee_source: str = ""
    callee_socket: str = ""
    answered_at: str = "0"
    stage: str = "ringing"  # then answered, or expecting if the cfg watches for the ACK; confirmed
    unanswered_probes: str = "00"  # a digit each for the caller and the callee
    per_call_values: str = ""  # r-values that it has only while it is up, joined by commas
    early_callee: str = ""  # To of the latest provisional response
    protection: str = ""  # emergency or callback, if it is one of them

    @classmethod
    def of_invite(cls, invite: Message, flow: tuple[str, str], handle: str) -> Self:
        cseq = str(invite.cseq)
        return cls(
            invite.first("call-id"),
            invite.uri,
            f"{handle} {_via_of(invite)}",
            invite.first("from"),
            invite.first("to"),
            cseq,
            cseq,
            invite.first("contact"),
            invite.joined("record-route"),
            *flow,
        )

    def answered_by(
        self, response: Message, flow: tuple[str, str], now: float, stage: str = "answered"
    ) -> Self:
        return self._replace(
            callee=response.first("to"),
            callee_contact=response.first("contact"),
            callee_record_route=response.joined("record-route"),
            callee_source=flow[0],
            callee_socket=flow[1],
            answered_at=str(int(now)),
            stage=stage,
        )

    def rung_by(self, response: Message, flow: tuple[str, str]) -> Self:
        """With the early dialog of a provisional response, in place of any earlier one."""
        early = self.answered_by(response, flow, 0, self.stage)
        return early._replace(callee=self.callee, early_callee=early.callee)

    def carries(self, request: Message, from_caller: bool, uri: str, next_hop: str) -> bool:
        """Whether a request has this dialog's tags, and is on its way to the other end.

        `uri` and `next_hop` are where the script is about to send it.
        """
        early = self.stage == "ringing"
        tag = address_tag(self.early_callee if early else self.callee)
        if not tag or tag != address_tag(request.first("to" if from_caller else "from")):
            return False
        if early and request.method == "INVITE":  # RFC 3261 section 14.1
            return False
        ours = self.to_callee("OPTIONS") if from_caller else self.to_caller("OPTIONS")
        target = {destination(ours.uri), destination(ours.flow)}
        route_set = set(map(_route_destination, self._route_set(from_caller)))
        routes = split_addresses(request.joined("route"))
        # The first are this proxy's own: two, where the call changes its socket here.
        onward = [route for route in routes[:2] if ";rpriority=" not in route.lower()] + routes[2:]
        return (
            destination(uri) in target
            and destination(next_hop) in target | route_set
            and route_set.issuperset(map(_route_destination, onward))
        )

    def _route_set(self, to_callee: bool) -> list[str]:
        if to_callee:
            return _above_ours(split_addresses(self.callee_record_route), self.callee_socket)[::-1]
        return split_addresses(self.caller_record_route)

    @property
    def invites(self) -> list[Invite]:
        entries = self.pending.split(_BETWEEN_INVITES) if self.pending else ()
        return [Invite(*entry.split(" ", 1)) for entry in entries]

    def joined_by(self, other: Self) -> Self:
        return self._with(dict.fromkeys(self.invites + other.invites))

    def without(self, request: Message) -> Self:
        """Less the INVITE that this request is, or cancels."""
        branch = uri_parameter(_via_of(request), "branch")
        return self._with(one for one in self.invites if uri_parameter(one.via, "branch") != branch)

    def _with(self, invites: Iterable[Invite]) -> Self:
        return self._replace(pending=_BETWEEN_INVITES.join(map(" ".join, invites)))

    def pack(self) -> bytes:
        text = "\0".join((_FORMAT, *self))
        if text.count("\0") != len(self):
            text = "\0".join((_FORMAT, *(field.replace("\0", " ") for field in self)))
        return encode(text)

    @classmethod
    def unpack(cls, data: bytes) -> Self:
        return cls(*decode(data).split("\0")[1:])

    def to_caller(self, method: str, headers: str = "") -> LocalRequest:
        routes = self._route_set(to_callee=False)
        ends = self._ends(method, self.callee, self.caller, int(self.callee_cseq))
        flow = self.caller_source, self.caller_socket
        return _outgoing(method, self.caller_contact or self.caller, routes, flow, ends + headers)

    def to_callee(self, method: str, headers: str = "") -> LocalRequest:
        routes = self._route_set(to_callee=True)
        ends = self._ends(method, self.caller, self.callee, int(self.caller_cseq))
        flow = self.callee_source, self.callee_socket
        target = self.callee_contact or self.callee
        return _outgoing(method, target, routes, flow, ends + headers)

    def cancel(self, invite: Invite, headers: str) -> str:
        """The CANCEL that the caller might have sent (RFC 3261 section 9.1)."""
        return (
            f"CANCEL {self.uri} SIP/2.0\r\nVia: {invite.via};rport\r\nFrom: {self.caller}\r\n"
            f"To: {self.callee}\r\nCall-ID: {self.call_id}\r\nCSeq: {self.invite_cseq} CANCEL\r\n"
            f"Max-Forwards: 70\r\n{headers}Content-Length: 0\r\n\r\n"
        )

    def _ends(self, method: str, local: str, remote: str, cseq: int) -> str:
        # A probe repeats the last number, so that the real party's next request is still in order.
        cseq = min(cseq + _CSEQ_GAP, 2**31 - 1) if method == "BYE" else cseq
        return (
            f"From: <{address_uri(local)}>;tag={address_tag(local)}\r\n"
            f"To: <{address_uri(remote)}>;tag={address_tag(remote)}\r\n"
            f"Call-ID: {self.call_id}\r\nCSeq: {cseq} {method}\r\n"
        )


def destination(uri: str) -> tuple[str, int | None]:
    """The host and port that a request to this URI is sent to."""
    parsed = parse_uri(uri)
    return uri_parameter(parsed.parameters, "maddr") or parsed.host, parsed.port or 5060


def _route_destination(route: str) -> tuple[str, int | None]:
    return destination(address_uri(route))


def _via_of(invite: Message) -> str:
    return invite.first("via").partition(",")[0].replace(_BETWEEN_INVITES, " ")


def _above_ours(routes: list[str], socket: str) -> list[str]:
    """The Record-Route entries that were added between here and the callee."""
    local = parse_uri(f"sip:{socket.partition(':')[2]}")
    uris = [parse_uri(address_uri(route)) for route in routes]
    tokens = [index for index, uri in enumerate(uris) if ";rpriority=" in uri.parameters]
    # Another proxy like this one also leaves a token, so the address decides where it can.
    here = [i for i in tokens if (uris[i].host, uris[i].port or 5060) == (local.host, local.port)]
    return routes[: (here or tokens or [0])[0]]


def _outgoing(
    method: str, contact: str, routes: list[str], flow: tuple[str, str], headers: str
) -> LocalRequest:
    target = address_uri(contact)
    uris = [address_uri(route) for route in routes]
    next_hop = _reachable(uris[0] if uris else target, flow[0])
    route = "".join(f"Route: <{uri}>\r\n" for uri in uris)
    return LocalRequest(method, target, next_hop, flow[1], route + headers, _uri_of(flow[0]))


def _reachable(uri: str, source: str) -> str:
    """The way back along the flow where the URI itself leads nowhere: behind NAT, or over a
    connection that only the other side can open."""
    transport, _, address = source.partition(":")
    host = parse_uri(uri).host
    if host == address.rpartition(":")[0].lower():
        use_flow = transport != "udp"
    else:
        try:
            use_flow = ipaddress.ip_address(host.strip("[]")).is_private
        except ValueError:
            use_flow = not host or host.endswith(".invalid")
    return _uri_of(source) if use_flow else uri


def _uri_of(source: str) -> str:
    transport, _, address = source.partition(":")
    return f"sip:{address};transport={transport}"
