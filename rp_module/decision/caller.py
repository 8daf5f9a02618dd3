"""Who is calling. From is never believed."""

from typing import NamedTuple

from rp_module.decision.request import Request, Sender
from rp_module.policy.model import Peer, Policy
from rp_module.sip.message import Message
from rp_module.sip.priority import asserted_uris
from rp_module.sip.uri import Uri, address_uri, parse_uri


class Caller(NamedTuple):
    """The peer that a request came from, and the user behind it."""

    peer: Peer | None
    identities: tuple[Uri, ...]  # verified by the host, or asserted by a peer that may

    @property
    def name(self) -> str:
        """For people to read. It may hold text from the wire."""
        names = [uri.identity for uri in self.identities[:1]]
        if self.peer:
            names.append(f"peer {self.peer.name}")
        return " via ".join(names)


def find_peer(sender: Sender, policy: Policy) -> Peer | None:
    for name in sender.tls_names:
        if peer := policy.peers.named(name):
            return peer
    return policy.peers.at_address(sender.address)


def may_assert(peer: Peer | None) -> bool:
    """Whether its P-Asserted-Identity is believed, and its Priority-Verstat goes on."""
    return bool(peer and peer.asserts_identity)


def may_forward_identity(peer: Peer | None) -> bool:
    """Whether its P-Asserted-Identity goes on."""
    return bool(peer and (peer.asserts_identity or peer.forwards_identity))


def verified_identities(request: Request, peer: Peer | None) -> tuple[Uri, ...]:
    believed = request.asserted if may_assert(peer) else None
    identities = asserted_uris(believed) if believed else ()
    if request.sender.user and (user := parse_uri(request.sender.user)).scheme:
        return user, *identities
    return identities


def identify(request: Request, policy: Policy) -> Caller:
    peer = find_peer(request.sender, policy)
    return Caller(peer, verified_identities(request, peer))


def callback_names(*identities: Uri) -> tuple[str, ...]:
    """Every form under which these might be called back."""
    names = (name for uri in identities for name in (uri.identity, uri.global_number))
    return tuple(dict.fromkeys(filter(None, names)))


def emergency_callers(message: Message, request: Request, policy: Policy) -> tuple[str, ...]:
    # An emergency caller is never challenged, so From may be all there is. It grants
    # nothing: it only lets a PSAP that is verified anyway call that address back.
    sender, contact = (parse_uri(address_uri(message.first(name))) for name in ("from", "contact"))
    peer, identities = identify(request, policy)
    if request.asserted and not may_assert(peer) and may_forward_identity(peer):
        identities = (*(identities or (sender,)), *asserted_uris(request.asserted))
    return callback_names(*identities or (sender,), contact)
