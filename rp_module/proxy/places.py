"""What a call needs of each of its pools: in whose instance, and how many units."""

from collections.abc import Iterable

from rp_module.admission.ledger import Place
from rp_module.decision.caller import verified_identities
from rp_module.decision.request import Request
from rp_module.policy.model import Peer, Policy, Route
from rp_module.sip.message import Message
from rp_module.sip.sdp import active_media
from rp_module.sip.uri import Uri, parse_uri


def places_for(
    request: Request, route: Route, peer: Peer | None, policy: Policy
) -> tuple[Place, ...]:
    """Each with the units of a voice call."""
    places = []
    for name in route.pools:
        pool = policy.pools[name]
        party, capacity = "", None
        if pool.per == "callee":
            party = _name_of(parse_uri(route.retarget or request.stripped_uri or request.uri))
        elif pool.per == "caller":
            party, capacity = _caller(request, peer, policy)
        elif pool.per == "peer":
            party, capacity = (peer.name, peer.capacity) if peer else (request.sender.address, None)
        places.append(Place(name, party, pool.cost.get("audio", 1), capacity))
    return tuple(places)


def _caller(request: Request, peer: Peer | None, policy: Policy) -> tuple[str, int | None]:
    if not (identities := verified_identities(request, peer)):
        return request.sender.address, None
    if policy.users.has_capacities and (user := policy.users.find(identities, with_capacity=True)):
        return user.id, user.capacity
    if len(identities) == 1 or request.sender.user:
        return _name_of(identities[0]), None
    # Of an asserted pair the number, which sorts first, in whichever order the two are sent.
    return min(map(_name_of, identities)), None


def _name_of(uri: Uri) -> str:
    """A global number is the same party at every host."""
    number = uri.global_number
    return number if number[:1] == "+" else uri.identity


def units_of(message: Message, pools: Iterable[str], policy: Policy) -> dict[str, int]:
    """By pool, the cost of the dearest medium on offer. It is empty without an offer, and leaves
    out the pools in which all media cost the same."""
    costs = {name: pool.cost for name in pools if (pool := policy.pools.get(name)) and pool.cost}
    media = active_media(message.first("content-type"), message.body) if costs else None
    if media is None:
        return {}
    return {
        name: max((cost.get(medium, 1) for medium in media), default=1)
        for name, cost in costs.items()
    }
