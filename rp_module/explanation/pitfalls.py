"""The routes by which a valid policy can refuse an emergency call for want of room."""

from collections.abc import Iterator
from itertools import product
from operator import itemgetter
from typing import NamedTuple

from msgspec.structs import replace

from rp_module.admission.embedded.scheduling import fits_alone
from rp_module.admission.rules import ABOVE_ALL, Rules
from rp_module.decision.case import Case
from rp_module.decision.decision import Decision
from rp_module.decision.dialled import SOS, Dialled, DialPlan
from rp_module.decision.request import Attestation
from rp_module.decision.rules import apply_rules
from rp_module.policy.model import Peer, Policy, Pool, Route

_OVERFLOW = "give the pool 'emergency: overflow'"


class Pitfall(NamedTuple):
    """A warning that a route can refuse an emergency call."""

    origin: str  # of the route
    cause: str
    remedy: str


def emergency_pitfalls(policy: Policy) -> list[Pitfall]:
    """In the order of the routes. Any caller might hold any grant, since tables change."""
    rules = Rules.of(policy)
    found: dict[Route, Pitfall] = {}
    for decision in _emergency_calls(policy) if policy.pools else ():
        route = decision.route
        if route is None or route in found:
            continue
        for pool in (policy.pools[name] for name in route.pools):
            if weakness := _weakness(pool, decision, rules, policy):
                found.setdefault(route, _pitfall(route, pool, *weakness))
    return [found[route] for route in policy.routes if route in found]


def _pitfall(route: Route, pool: Pool, when: str, remedy: str) -> Pitfall:
    return Pitfall(
        route.origin,
        f"an emergency call on this route can be refused when pool '{pool.name}' {when}",
        f"{remedy} ({pool.origin}), or put a route with 'match: {{emergency: true}}' "
        "and no pool before this one",
    )


def _weakness(
    pool: Pool, decision: Decision, rules: Rules, policy: Policy
) -> tuple[str, str] | None:
    """When the pool has no room for this call, and what mends that."""
    voice = pool.cost.get("audio", 1)
    if pool.emergency == "wait":
        return "stays full" if pool.queue else "is full", _OVERFLOW
    if pool.emergency == "overflow":
        medium, cost = max({"audio": voice, **pool.cost}.items(), key=itemgetter(1))
        if pool.overflow >= cost:
            return None
        when = f"is full, since an overflow of {pool.overflow} holds no {medium} call"
        return when, f"give the pool an 'overflow' of {cost} or more"
    value = decision.level.value if decision.level and policy.emergency.value else ABOVE_ALL
    rights = rules.pools[pool.name].rights_of(value)
    if not fits_alone(rights, voice):
        return "is empty, since it allows that call too few units", _OVERFLOW
    if rights.limit is not None and rights.limit < pool.capacity:
        return f"has reached its limit for {rights.namespace}", _OVERFLOW
    # That emergency calls can fill a pool is no fault of the policy, so esnet is left out.
    for level in reversed(list(policy.levels.values())):
        if level.rank >= rights.rank and level.namespace != "esnet":
            return f"is full of calls that it does not outrank, such as {level.value}", _OVERFLOW
    return None


def _emergency_calls(policy: Policy) -> Iterator[Decision]:
    """One of each sort that the routes can tell apart."""
    matches = [route.match for route in policy.routes]
    named = {name for match in matches for name in match.peers or ()}
    peers = [None, *(peer for peer in policy.peers.all if peer.name in named)]
    values = [""]
    if any(match.namespaces or match.carries or match.at_least for match in matches):
        values += policy.levels
    # A service that no route names takes the same route as urn:service:sos itself.
    services = (p for match in matches for p in match.prefixes or () if p.startswith(f"{SOS}."))
    uris = [SOS, *(f"{prefix}0" for prefix in services)]
    for number in policy.emergency.numbers:
        uris += [f"tel:{number}", f"tel:+{number}"]
    classified = map(DialPlan(policy).classify, sorted(uris))
    dialled = dict.fromkeys(each for each in classified if each.emergency)
    yield from (apply_rules(_case(*sort), policy) for sort in product(peers, dialled, values))
    # A peer with `emergency_only` may dial anything.
    sos = DialPlan(policy).classify(SOS)
    anything = [Dialled(False, None, p) for match in matches for p in match.prefixes or ()]
    for sort in product((p for p in policy.peers.all if p.emergency_only), anything, values):
        yield apply_rules(replace(_case(*sort), rewritten=(sos,)), policy)


def _case(peer: Peer | None, dialled: Dialled, value: str) -> Case:
    attestation = Attestation(frozenset([value] if value else []))
    return Case(peer=peer, method="INVITE", dialled=dialled, marks=value, attestation=attestation)
