"""A call's dialog as the proxy sees it, from the middle (RFC 3261 section 12)."""

import ipaddress
from enum import StrEnum
from hashlib import blake2s
from typing import Self

from msgspec import Struct
from msgspec.structs import replace

from rp_module.sip.message import Message, encode
from rp_module.sip.uri import address_tag, address_uri, parse_uri, split_addresses, uri_parameter

# Room for requests that were sent but not yet seen here (RFC 3261 section 12.2.2 allows gaps).
_CSEQ_GAP = 10


class Ack(StrEnum):
    """How far the ACK of the 2xx has come. The values are those that are stored."""

    NOT_DUE = "ringing"
    AWAITED = "answered"
    AWAITED_BY_CFG = "expecting"  # which may have seen it since
    RECEIVED = "confirmed"


class LocalRequest(Struct, frozen=True, kw_only=True):
    """A request of the proxy's own, within a dialog."""

    method: str
    uri: str
    next_hop: str
    socket: str
    headers: str
    flow: str  # a URI for where that party's messages came from


class Invite(Struct, frozen=True, kw_only=True, array_like=True):
    """An INVITE transaction that has no final response yet."""

    handle: str  # the host's name for it
    via: str  # the topmost


class Party(Struct, frozen=True, kw_only=True, array_like=True):
    """The caller or the callee. Fields stay as they came, and are parsed only when needed."""

    address: str  # From or To; the callee's has its tag once it has answered
    cseq: int = 0  # of its latest request
    target: str = ""  # its Contact
    record_route: str = ""  # of the caller's INVITE, or of the callee's response
    source: str = ""  # transport:address:port
    socket: str = ""  # ours, at which its messages arrive
    unanswered_probes: int = 0

    @classmethod
    def of(cls, message: Message, field: str, cseq: int, flow: tuple[str, str]) -> Self:
        return cls(
            address=message.first(field),
            cseq=cseq,
            target=message.first("contact"),
            record_route=message.joined("record-route"),
            source=flow[0],
            socket=flow[1],
        )

    @property
    def source_address(self) -> str:
        return self.source.partition(":")[2].rpartition(":")[0]


class Dialog(Struct, frozen=True, kw_only=True, array_like=True):
    """What it takes to end a call from the middle, and to tell its requests from forged ones."""

    call_id: str
    caller: Party
    callee: Party
    invite_cseq: int
    request_uri: str = ""
    invites: tuple[Invite, ...] = ()  # a call may fork or spiral
    early_callee: str = ""  # To of the latest provisional response
    answered_at: int = 0
    ack: Ack = Ack.NOT_DUE
    per_call_values: tuple[str, ...] = ()  # r-values that it has only while it is up
    emergency_kind: str = ""  # emergency or callback, if it is one of them
    next_hops: tuple[str, ...] = ()  # to which its INVITEs were sent, if it has such values

    @classmethod
    def of_invite(cls, invite: Message, flow: tuple[str, str], handle: str) -> Self:
        cseq = invite.cseq
        return cls(
            call_id=invite.first("call-id"),
            caller=Party.of(invite, "from", cseq, flow),
            callee=Party(address=invite.first("to")),
            invite_cseq=cseq,
            request_uri=invite.uri,
            invites=(Invite(handle=handle, via=_top_via(invite)),),
        )

    @classmethod
    def of_stray_answer(cls, response: Message, flow: tuple[str, str]) -> Self:
        """Enough to reach the callee."""
        return cls(
            call_id=response.first("call-id"),
            caller=Party(address=response.first("from"), cseq=response.cseq),
            callee=Party.of(response, "to", 0, flow),
            invite_cseq=response.cseq,
        )

    def party(self, is_caller: bool) -> Party:
        return self.caller if is_caller else self.callee

    def with_party(self, is_caller: bool, party: Party) -> Self:
        return replace(self, caller=party) if is_caller else replace(self, callee=party)

    def joined_by(self, other: Self) -> Self:
        """With another INVITE of the same call. One with a new CSeq starts the dialog anew."""
        values = self.per_call_values if self.per_call_values == other.per_call_values else ()
        if self.invite_cseq != other.invite_cseq:
            return replace(other, per_call_values=values)
        invites = tuple(dict.fromkeys(self.invites + other.invites))
        next_hops = tuple(dict.fromkeys(self.next_hops + other.next_hops))
        return replace(self, invites=invites, per_call_values=values, next_hops=next_hops)

    def without(self, request: Message) -> Self:
        """Less the INVITE that this request is, or cancels."""
        branch = uri_parameter(_top_via(request), "branch")
        others = (one for one in self.invites if uri_parameter(one.via, "branch") != branch)
        return replace(self, invites=tuple(others))

    def rung_by(self, response: Message, flow: tuple[str, str]) -> Self:
        """With the early dialog of a provisional response, in place of any earlier one."""
        early = Party.of(response, "to", self.callee.cseq, flow)
        callee = replace(early, address=self.callee.address)
        return replace(self, callee=callee, early_callee=early.address)

    def answered_by(self, response: Message, flow: tuple[str, str], now: float, ack: Ack) -> Self:
        callee = Party.of(response, "to", self.callee.cseq, flow)
        return replace(self, callee=callee, answered_at=int(now), ack=ack)

    def after(self, request: Message, from_caller: bool) -> Self:
        """With the CSeq of a request within it, and its target if that is a target refresh."""
        party = self.party(from_caller)
        target = request.first("contact") if request.method in ("INVITE", "UPDATE") else ""
        party = replace(party, cseq=request.cseq, target=target or party.target)
        return self.with_party(from_caller, party)

    def refreshed_by(self, message: Message, from_caller: bool, flow: tuple[str, str]) -> Self:
        """With the target and the flow of a target refresh, or of its 2xx (section 12.2)."""
        party = self.party(from_caller)
        target = message.first("contact") or party.target
        return self.with_party(
            from_caller, replace(party, target=target, source=flow[0], socket=flow[1])
        )

    def probed(self) -> Self:
        caller, callee = (
            replace(party, unanswered_probes=party.unanswered_probes + 1)
            for party in (self.caller, self.callee)
        )
        return replace(self, caller=caller, callee=callee)

    def request(self, method: str, to_caller: bool, headers: str = "") -> LocalRequest:
        """As if from the other party (RFC 3261 section 12.2.1.1)."""
        local, remote = self.party(not to_caller), self.party(to_caller)
        # A probe repeats the last number, so that the real party's next request is still in order.
        cseq = {"ACK": self.invite_cseq, "BYE": min(local.cseq + _CSEQ_GAP, 2**31 - 1)}
        target, routes = address_uri(remote.target or remote.address), self.route_set(to_caller)
        lines = [
            *(f"Route: <{uri}>" for uri in routes),
            f"From: <{address_uri(local.address)}>;tag={address_tag(local.address)}",
            f"To: <{address_uri(remote.address)}>;tag={address_tag(remote.address)}",
            f"Call-ID: {self.call_id}",
            f"CSeq: {cseq.get(method, local.cseq)} {method}",
        ]
        transport, _, address = remote.source.partition(":")
        flow, next_hop = f"sip:{address};transport={transport}", routes[0] if routes else target
        return LocalRequest(
            method=method,
            uri=target,
            next_hop=next_hop if _is_reachable(next_hop, remote) else flow,
            socket=remote.socket,
            headers="\r\n".join([*lines, headers]),
            flow=flow,
        )

    def cancel(self, invite: Invite, headers: str) -> str:
        """The CANCEL that the caller might have sent (RFC 3261 section 9.1)."""
        return (
            f"CANCEL {self.request_uri} SIP/2.0\r\nVia: {invite.via};rport\r\n"
            f"From: {self.caller.address}\r\nTo: {self.callee.address}\r\n"
            f"Call-ID: {self.call_id}\r\nCSeq: {self.invite_cseq} CANCEL\r\n"
            f"Max-Forwards: 70\r\n{headers}Content-Length: 0\r\n\r\n"
        )

    def route_set(self, to_caller: bool) -> list[str]:
        """The URIs of the proxies between here and that party, nearest first."""
        uris = list(map(address_uri, split_addresses(self.party(to_caller).record_route)))
        if to_caller:
            return uris
        own = parse_uri(f"sip:{self.callee.socket.partition(':')[2]}")
        tokens = [at for at, uri in enumerate(uris) if ";rpriority=" in parse_uri(uri).parameters]
        # Another proxy like this one also leaves a token, so the address decides where it can.
        here = [at for at in tokens if destination(uris[at]) == (own.host, own.port)]
        return uris[: (here or tokens or [0])[0]][::-1]


def call_key_of(message: Message, callers_field: str = "from") -> str:
    """The same for all messages of a call: a digest of its Call-ID and its caller's tag."""
    names = f"{message.first('call-id')}\n{address_tag(message.first(callers_field))}"
    return blake2s(encode(names), digest_size=12).hexdigest()


def destination(uri: str) -> tuple[str, int]:
    """The host and port that a request to this URI is sent to."""
    parsed = parse_uri(uri)
    return uri_parameter(parsed.parameters, "maddr") or parsed.host, parsed.port or 5060


def _top_via(request: Message) -> str:
    return request.first("via").partition(",")[0]


def _is_reachable(uri: str, party: Party) -> bool:
    """Not behind NAT, nor over a connection that only the other side can open."""
    host = parse_uri(uri).host
    if host == party.source_address.lower():
        return party.source.startswith("udp:")
    try:
        return not ipaddress.ip_address(host.strip("[]")).is_private
    except ValueError:
        return bool(host) and not host.endswith(".invalid")
