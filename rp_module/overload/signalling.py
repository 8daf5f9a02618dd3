"""A worker's part in overload signalling (RFC 7339), as a server and as a client."""

import socket
import time
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

from rp_module.overload import throttle
from rp_module.overload.neighbours import Client, Neighbours, Server, digest
from rp_module.overload.via import RATE, SEQUENCE_UNITS, Feedback, Via, offer_text, via_texts
from rp_module.policy.model import Peer, Policy

# Ours in the Via that we add. A response's source does not tell which next hop it is from.
HOP_PARAMETER = "rphop"
_VALIDITY_MS = 1000
_MOST_VIAS = 80  # beyond Max-Forwards

Edit = tuple[str, str]  # a Via's text, and what is to stand in its place


class NextHop(NamedTuple):
    """One that leads to a peer with `overload_control`."""

    address: str  # host:port
    peer: Peer


def signalling_peers(policy: Policy) -> dict[int, str]:
    """Their names, by `digest`."""
    peers = () if policy.monitor else policy.peers.all
    return {digest(peer.name): peer.name for peer in peers if peer.overload_control}


class Signalling:
    """Writes feedback for clients, and obeys that of next hops. Make it before the fork."""

    def __init__(self) -> None:
        self.clients = Neighbours(Client)
        self.servers = Neighbours(Server)
        self._epoch = time.time() - time.monotonic()  # so oc-seq grows even if the clock is set

    def meet_client(self, address: str, peer: Peer | None) -> int:
        """The number of its share. -1 if it gets none, and 0 if there is no room to note that."""
        owner = digest(peer.name) if peer and peer.overload_control else 0
        with self.clients.lock():
            number = self.clients.claim(_address_key(address), owner, time.monotonic())
        return number if owner or not number else -1

    def edit_request(self, request: str, source: str) -> Edit | None:
        """For a request whose top Via is about to be copied into a response of our own."""
        via = Via(next(via_texts(request), ""))
        feedback = self._feedback_for(via, source)
        return (via.text, via.with_feedback(feedback)) if feedback else None

    def edit_response(self, texts: Sequence[str]) -> list[Edit]:
        """Feedback for the client, and none from further downstream for anybody (section 5.4)."""
        edits = {}
        for position, text in enumerate(texts[1:_MOST_VIAS]):
            if "oc" in text.lower():
                via = Via(text)
                feedback = None if position else self._feedback_for(via, via.source)
                if feedback or via.has_feedback:
                    edits[text] = via.with_feedback(feedback)
        return list(edits.items())

    def _feedback_for(self, via: Via, address: str) -> Feedback | None:
        algorithm = via.algorithm
        number = self.clients.find(_address_key(address)) if algorithm else 0
        if not number or not (client := self.clients[number]).peer:
            return None
        now = time.monotonic()
        sequence = int((self._epoch + now) * SEQUENCE_UNITS)
        if now >= client.limited_until:
            return Feedback(algorithm, 0, 0, sequence)
        value = client.rate if algorithm == RATE else client.loss
        return Feedback(algorithm, value, _VALIDITY_MS, sequence)

    def hear(self, own_via: str, sender: Peer | None) -> None:
        """Take note of a response. Only the next hop's own peer can limit what it is sent."""
        via = Via(own_via)
        key = via.parameters.get(HOP_PARAMETER, "")
        with self.servers.lock():
            if number := self.servers.find(int(key)) if key.isdigit() else 0:
                server = self.servers[number]
                is_believed = sender is not None and digest(sender.name) == server.peer
                throttle.hear(server, via.feedback() if is_believed else None, time.monotonic())

    def choose(self, hops: Sequence[NextHop | None], rank: int, protected: bool) -> int | None:
        """The first that may be sent this initial request. None stands for one without a limit."""
        now, last_resort = time.monotonic(), None
        with self.servers.lock():
            for index, hop in enumerate(hops):
                if not hop or not (server := self._server(hop, now)):
                    return index
                if throttle.is_silent(server, now) and not throttle.take_probe(server, now):
                    if protected and last_resort is None:
                        last_resort = index  # it may be back, and has not asked for a pause
                elif throttle.take(server, rank, protected, now):
                    return index
        return last_resort

    def offer(self, hop: NextHop, is_answered: bool, is_counted: bool, may_list: bool) -> str:
        """The value of HOP_PARAMETER for a request that is about to go there, and our offer.

        `is_counted`: it has been through `choose`. `may_list`: the host can read its own Via
        back if that lists two algorithms.
        """
        now = time.monotonic()
        with self.servers.lock():
            if server := self._server(hop, now):
                if is_answered:
                    throttle.note_sent(server, now)
                if not is_counted:
                    throttle.take_regardless(server, now)
        return f"{digest(hop.address)};{offer_text(may_list and not hop.peer.overload_loss_only)}"

    def _server(self, hop: NextHop, now: float) -> Server | None:
        number = self.servers.claim(digest(hop.address), digest(hop.peer.name), now)
        return self.servers[number] if number else None


@lru_cache(1024)
def _address_key(address: str) -> int:
    """The same for every spelling."""
    try:
        return digest(socket.inet_pton(socket.AF_INET6, address.strip("[]")).hex())
    except (OSError, ValueError):
        return digest(address)
