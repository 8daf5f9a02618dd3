"""The first route that matches."""

from operator import attrgetter

from rp_module.decision.case import Case
from rp_module.policy.model import Level, Policy, Route


def choose_route(
    case: Case, policy: Policy, granted: list[Level], rank: int, emergency: bool, callback: bool
) -> Route | None:
    namespace = max(granted, key=attrgetter("rank")).namespace if granted else None
    carried = {level.namespace for level in granted}
    peer = case.peer.name if case.peer else None
    for route in policy.routes:
        match = route.match
        if (
            match.emergency in (None, emergency)
            and match.callback in (None, callback)
            and (match.namespaces is None or namespace in match.namespaces)
            and (match.carries is None or not carried.isdisjoint(match.carries))
            and (match.at_least is None or rank >= match.at_least)
            and (match.peers is None or peer in match.peers)
            and (match.prefixes is None or _dials(case, match.prefixes))
            and (match.methods is None or case.method in match.methods)
        ):
            return route
    return None


def _dials(case: Case, prefixes: tuple[str, ...]) -> bool:
    return any(dialled.route_prefix.startswith(prefixes) for dialled in case.all_dialled)


def emergency_next_hop(policy: Policy) -> str | None:
    """Where an emergency call goes that could not be judged."""
    return next((r.to[0] for r in policy.routes if r.match.emergency and r.to), None)
