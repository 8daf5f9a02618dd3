"""Who is calling. From is never believed."""

from typing import NamedTuple

from rp_module.decision.request import Request, Sender
from rp_module.policy.model import Peer, Policy
from rp_module.sip.priority import asserted_uris
from rp_module.sip.uri import Uri, parse_uri


class Caller(NamedTuple):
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


def verified_identities(request: Request, peer: Peer | None) -> tuple[Uri, ...]:
    believed = request.asserted if peer and peer.asserts_identity else None
    identities = asserted_uris(believed) if believed else ()
    user = parse_uri(request.sender.user)
    return (user, *identities) if user.scheme else identities


def identify(request: Request, policy: Policy) -> Caller:
    peer = find_peer(request.sender, policy)
    return Caller(peer, verified_identities(request, peer))
