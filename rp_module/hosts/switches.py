"""What the cfg may settle by itself under a policy."""

from rp_module.hosts.host import Switches
from rp_module.policy.model import UNMARKED_RANK, Policy, Route

_LONGEST_LIST = 2000  # characters; the cfg scans it for each request


def _takes_plain_requests(route: Route) -> bool:
    match = route.match
    needs_a_mark = match.emergency or match.callback or match.namespaces is not None
    acts = route.to or route.retarget or route.pool
    return bool(acts) and not needs_a_mark and (match.at_least or 0) <= UNMARKED_RANK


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
        networks=policy.peers.networks,
        secret=secret,
    )
