"""What the cfg may settle by itself under a policy."""

import ipaddress
from collections.abc import Iterable

from rp_module.hosts.host import Switches
from rp_module.policy.model import UNMARKED_RANK, Policy, Route

_LONGEST_LIST = 2000  # characters; the cfg scans it for each request
_LARGEST_LISTED_NETWORK = 256  # addresses; up to here a network goes into the hash table
_MOST_LISTED = 50_000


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
    needs_a_mark = match.emergency or match.callback or match.namespaces is not None
    return route.acts and not needs_a_mark and (match.at_least or 0) <= UNMARKED_RANK


def switches_for(policy: Policy, secret: str) -> Switches:
    defaults = policy.users.has_defaults or any(peer.grant.default for peer in policy.peers.all)
    numbers = {*policy.emergency.numbers, *(entry.prefix for entry in policy.access_numbers)}
    # Shorter prefixes only send more requests the long way, which gives the same result.
    while len(",".join(numbers)) > _LONGEST_LIST:
        length = max(map(len, numbers)) - 1
        numbers = {number[:length] for number in numbers}
    return Switches(
        plain=not defaults and not any(map(_takes_plain_requests, policy.routes)),
        numbers=tuple(sorted(numbers)),
        defaults=defaults,
        tracking=bool(policy.pools) or policy.callbacks.require_recent_call,
        monitor=policy.monitor,
        networks=policy.peers.networks,
        secret=secret,
        generation=policy.generation,
    )
