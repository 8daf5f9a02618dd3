"""What the cfg may settle by itself under a policy."""

import ipaddress
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from rp_module.decision.dialled import emergency_numbers
from rp_module.overload.filter_program import LONGEST_DIAL_PREFIX
from rp_module.policy.model import UNMARKED_RANK, Policy, Route, at_rank

_LONGEST_LIST = 2000  # characters; the cfg scans it for each request
_LARGEST_LISTED_NETWORK = 256  # addresses; up to here a network goes into the hash table
_MOST_LISTED = 50_000


class CfgSettings(NamedTuple):
    """What the cfg must know of the policy to settle plain requests without Python."""

    plain: bool  # an unmarked request to an ordinary number needs nothing but counting
    emergency_numbers: frozenset[str]
    access_prefixes: tuple[str, ...]  # cut short if there are many
    defaults: bool  # an unmarked request may be given priority for who sends it
    networks: Sequence[str]  # the peers'
    secret: str
    generation: int
    repeats_marks: bool
    emergency_networks: Sequence[str]  # those of the peers with `emergency_only`
    emergency_by_tls: bool  # one of them is known by its certificate
    reasons: bool  # Python may have a Reason to add to any response, or to remove
    records: bool  # a claim to priority that the cfg turns away is to be kept for its record

    @property
    def by_number(self) -> bool:
        """Whether only its Request-URI can make a request an emergency call."""
        return not (self.emergency_networks or self.emergency_by_tls)

    @property
    def longest_prefixed(self) -> int:
        """The length of the longest emergency number with a prefix such as an outside line's."""
        return max(map(len, self.emergency_numbers), default=0) + LONGEST_DIAL_PREFIX


def split_networks(networks: Iterable[str]) -> tuple[set[str], list[str]]:
    """The addresses for the cfg to look up, and the networks for it to try one by one."""
    listed: set[str] = set()
    large = []
    for network in map(ipaddress.ip_network, networks):
        small = network.version == 4 and network.num_addresses <= _LARGEST_LISTED_NETWORK
        if small and len(listed) < _MOST_LISTED:
            listed.update(map(str, network))
        else:
            large.append(str(network))
    return listed, large


def _takes_plain_requests(route: Route) -> bool:
    match = route.match
    needs_a_mark = match.emergency or match.callback or match.namespaces or match.carries
    return route.acts and not needs_a_mark and (match.at_least or 0) <= UNMARKED_RANK


def cfg_settings_for(policy: Policy, secret: str) -> CfgSettings:
    defaults = policy.users.has_defaults or any(peer.grant.default for peer in policy.peers.all)
    has_dscp = at_rank(policy.dscp, UNMARKED_RANK) is not None
    numbers = {entry.prefix for entry in policy.access_numbers}
    # Shorter prefixes only send more requests the long way, which gives the same result.
    while len(",".join(numbers)) > _LONGEST_LIST:
        length = max(map(len, numbers)) - 1
        numbers = {number[:length] for number in numbers}
    return CfgSettings(
        plain=not (defaults or has_dscp or any(map(_takes_plain_requests, policy.routes))),
        emergency_numbers=emergency_numbers(policy),
        access_prefixes=tuple(sorted(numbers)),
        defaults=defaults,
        networks=policy.peers.networks,
        secret=secret,
        generation=policy.generation,
        emergency_networks=policy.peers.emergency_networks(),
        emergency_by_tls=policy.peers.has_named_emergency_peer(),
        reasons=bool(policy.passport and policy.passport.reasons),
        records=bool(policy.records),
        repeats_marks=policy.repeat_marks and not policy.monitor,
    )
