"""Finds peers by address and by certificate name."""

import socket
from collections.abc import Mapping, Sequence
from ipaddress import IPv4Network, IPv6Network

from rp_module.policy.model import Peer

CACHED_ADDRESSES = 16384
_LONGEST_ADDRESS = 64
_MAPPED = bytes(10) + b"\xff\xff"


class PeerIndex:
    """A policy's peers, by address and by certificate name."""

    # Part of the compiled policy's format.
    __slots__ = ("_by_name", "_cache", "_prefixes", "all", "networks")

    def __init__(
        self,
        peers: Sequence[Peer],
        by_network: Mapping[IPv4Network | IPv6Network, Peer],
        by_name: Mapping[str, Peer],
    ) -> None:
        self.all = tuple(peers)
        self.networks = tuple(map(str, by_network))  # in CIDR form
        self._by_name = dict(by_name)
        self._cache: dict[str, Peer | None] = {}
        # By the address's size in bytes, then by the number of host bits, fewest first.
        self._prefixes: dict[int, dict[int, dict[int, Peer]]] = {4: {}, 16: {}}
        for network in sorted(by_network, key=lambda network: -network.prefixlen):
            host_bits = network.max_prefixlen - network.prefixlen
            table = self._prefixes[network.max_prefixlen // 8].setdefault(host_bits, {})
            table[int(network.network_address) >> host_bits] = by_network[network]

    def at_address(self, address: str) -> Peer | None:
        """By longest prefix. IPv6 may be in brackets or IPv4-mapped; a host name gives None."""
        try:
            return self._cache[address]
        except KeyError:
            if len(address) > _LONGEST_ADDRESS:
                return None
            if len(self._cache) >= CACHED_ADDRESSES:
                self._cache.clear()
            peer = self._cache[address] = self._search(address)
            return peer

    def named(self, tls_name: str) -> Peer | None:
        # Some other letters have an ASCII letter as their lower case.
        return self._by_name.get(tls_name.lower()) if tls_name.isascii() else None

    def emergency_networks(self) -> list[str]:
        """Those of the peers with `emergency_only`. Another peer may have a part of one."""
        return [
            str(kind((number << host_bits, 8 * size - host_bits)))
            for size, kind in ((4, IPv4Network), (16, IPv6Network))
            for host_bits, table in self._prefixes[size].items()
            for number, peer in table.items()
            if peer.emergency_only
        ]

    def has_named_emergency_peer(self) -> bool:
        """Whether a peer with `emergency_only` is known by a certificate."""
        return any(peer.emergency_only for peer in self._by_name.values())

    def _search(self, address: str) -> Peer | None:
        try:
            if ":" in address:
                packed = socket.inet_pton(socket.AF_INET6, address.strip("[]").partition("%")[0])
                packed = packed.removeprefix(_MAPPED)
            else:
                packed = socket.inet_pton(socket.AF_INET, address)
        except (OSError, ValueError):
            return None
        number = int.from_bytes(packed)
        for host_bits, table in self._prefixes[len(packed)].items():
            if peer := table.get(number >> host_bits):
                return peer
        return None
