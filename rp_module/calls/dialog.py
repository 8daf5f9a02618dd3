"""A call's dialog as the proxy sees it, from the middle (RFC 3261 section 12)."""

from enum import StrEnum
from hashlib import blake2s
from typing import Self

from msgspec import Struct
from msgspec.structs import replace

from rp_module.sip.message import Message, encode
from rp_module.sip.uri import address_tag, address_uri, parse_uri, split_addresses, uri_parameter


class Ack(StrEnum):
    """How far the ACK of the 2xx has come. The values are those that are stored."""

    NOT_DUE = "ringing"
    AWAITED = "answered"
    AWAITED_BY_CFG = "expecting"  # which may have seen it since
    RECEIVED = "confirmed"


class Path(StrEnum):
    """Where the script has been seen to send a party's requests."""

    UNKNOWN = ""
    ROUTE_SET = "uri"  # to the first route or the target, as RFC 3261 has it
    FLOW = "flow"  # to where its messages come from, as for a party behind NAT
    RECONNECT = "reconnect"  # to where it listens, since its connection has closed; never stored


class Invite(Struct, frozen=True, kw_only=True, array_like=True):
    """An INVITE transaction that has no final response yet."""

    handle: str  # the host's name for it
    via: str  # the topmost
    has_failure_route: bool = False  # of the script's own, which must run when the proxy ends it


class Party(Struct, frozen=True, kw_only=True, array_like=True):
    """The caller or the callee. Fields stay as they came, and are parsed only when needed."""

    address: str  # From or To; the callee's has its tag once it has answered
    cseq: int = 0  # of its latest request
    target: str = ""  # its Contact
    record_route: str = ""  # of the caller's INVITE, or of the callee's response
    source: str = ""  # transport:address:port
    socket: str = ""  # ours, at which its messages arrive
    unanswered_probes: int = 0
    has_answered_a_probe: bool = False
    path: Path = Path.UNKNOWN
    known_as: str = ""  # the Request-URI that the other party uses, if that has another host
    other_address: str = ""  # the other's From or To as this one has it, if the script changed it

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

    @property
    def flow(self) -> str:
        """A URI for where its messages come from."""
        transport, _, address = self.source.partition(":")
        return f"sip:{address};transport={transport}"

    @property
    def is_at_its_target(self) -> bool:
        """Whether its messages come from its Contact, so that no script has cause to change it."""
        if self.target.endswith(f"@{self.source.partition(':')[2]}>"):  # the usual case, cheaply
            return True
        return destination(address_uri(self.target)) == destination(self.flow)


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
    own_span: tuple[int, int] | None = None  # see `own_routes`; None leaves it to the tokens
    has_token: bool = True  # False if the script has kept it from both parties
    granted: tuple[str, ...] = ()  # all its r-values, for a dialog without the token
    proven: tuple[Party, Party] | None = None  # see `membership.proven`
    user: str = ""  # the caller's verified identity, if the policy has `records`

    @classmethod
    def of_invite(
        cls, invite: Message, flow: tuple[str, str], handle: str, has_failure_route: bool = False
    ) -> Self:
        cseq, via = invite.cseq, _top_via(invite)
        return cls(
            call_id=invite.first("call-id"),
            caller=Party.of(invite, "from", cseq, flow),
            callee=Party(address=invite.first("to")),
            invite_cseq=cseq,
            request_uri=invite.uri,
            invites=(Invite(handle=handle, via=via, has_failure_route=has_failure_route),),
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
        caller, callee = self.caller, Party.of(response, "to", self.callee.cseq, flow)
        if (seen_by_callee := response.first("from")) != caller.address:
            callee = replace(callee, other_address=seen_by_callee)
        if not callee.address.startswith(self.callee.address):
            caller = replace(caller, other_address=self.callee.address)
        return replace(self, caller=caller, callee=callee, answered_at=int(now), ack=ack)

    def after(self, request: Message, from_caller: bool) -> Self:
        """With the CSeq of a request within it. Two workers may see two in either order."""
        party = self.party(from_caller)
        return self.with_party(from_caller, replace(party, cseq=max(party.cseq, request.cseq)))

    def refreshed_by(self, message: Message, from_caller: bool, flow: tuple[str, str]) -> Self:
        """With the target and the flow of a target refresh, or of its 2xx (section 12.2)."""
        party = self.party(from_caller)
        target = message.first("contact") or party.target
        if address_uri(target) != address_uri(party.target):
            party = replace(party, path=Path.UNKNOWN, known_as="")
        elif flow[0] != party.source:
            party = replace(party, known_as="")
        party = replace(party, target=target, source=flow[0], socket=flow[1])
        return self.with_party(from_caller, party)

    def routed(self, request: Message, to_caller: bool, uri: str, next_hop: str) -> Self:
        """With what a request tells of the way to a party, by where the script is sending it.

        Its sender could have it sent anywhere, so only the party's own addresses are believed.
        """
        party, hop = self.party(to_caller), destination(next_hop)
        target, flow = address_uri(party.target), destination(party.flow)
        first = destination((*self.route_set(to_caller), target)[0])
        if hop not in (first, flow):
            return self
        if hop != first:
            party = replace(party, path=Path.FLOW)
        elif party.path is Path.FLOW:
            return self
        elif request.method == "ACK":  # a call is not up unless that one gets through
            party = replace(party, path=Path.ROUTE_SET)
        # Not one with an alias parameter, which nathelper overwrites as it reads it.
        is_rewritten = destination(request.uri) != destination(target)
        is_route = ";rpriority=" in request.uri
        if is_rewritten and not is_route and destination(uri) in (destination(target), flow):
            party = replace(party, known_as=request.uri)
        return self.with_party(to_caller, party)

    def probed(self) -> Self:
        caller, callee = (
            replace(party, unanswered_probes=party.unanswered_probes + 1)
            for party in (self.caller, self.callee)
        )
        return replace(self, caller=caller, callee=callee)

    @property
    def routes(self) -> list[str]:
        """The URIs in the Record-Route of the callee's response, the callee's side first."""
        return list(map(address_uri, split_addresses(self.callee.record_route)))

    @property
    def own_routes(self) -> range:
        """Which of `routes` run from this proxy's first to its last. Empty if it has none."""
        if self.own_span is not None:
            return range(*self.own_span)
        uris, own = self.routes, parse_uri(f"sip:{self.callee.socket.partition(':')[2]}")
        tokens = [at for at, uri in enumerate(uris) if ";rpriority=" in parse_uri(uri).parameters]
        # Another proxy like this one also leaves a token, so the address decides where it can.
        here = [at for at in tokens if destination(uris[at]) == (own.host, own.port)]
        if not (start := (here or tokens)[:1]):
            return range(0)
        return range(start[0], start[0] + (2 if ";r2=on" in uris[start[0]] else 1))

    @property
    def leads_to_callees_flow(self) -> bool:
        """Whether its route set and target lead to where the callee's response came from."""
        if "," in self.callee.record_route and (routes := self.route_set(to_caller=False)):
            return destination(routes[0]) == destination(self.callee.flow)
        return self.callee.is_at_its_target

    def route_set(self, to_caller: bool) -> list[str]:
        """The URIs of the proxies between here and that party, nearest first."""
        if to_caller:
            return list(map(address_uri, split_addresses(self.caller.record_route)))
        return self.routes[: self.own_routes.start][::-1]


def call_key_of(message: Message, callers_field: str = "from") -> str:
    """The same for all messages of a call: a digest of its Call-ID and its caller's tag."""
    return call_key(message.first("call-id"), address_tag(message.first(callers_field)))


def call_key(call_id: str, callers_tag: str) -> str:
    return blake2s(encode(f"{call_id}\n{callers_tag}"), digest_size=12).hexdigest()


def short_call_id(call_id: str) -> str:
    """As the ledger has it, for people to read: printable ASCII of a bounded length."""
    return ascii(call_id[:100])[1:-1][:200]


def destination(uri: str) -> tuple[str, int]:
    """The host and port that a request to this URI is sent to."""
    parsed = parse_uri(uri)
    return uri_parameter(parsed.parameters, "maddr") or parsed.host, parsed.port or 5060


def _top_via(request: Message) -> str:
    return request.first("via").partition(",")[0]
