"""A decision in words: its result, and each step with the policy line behind it."""

from collections.abc import Iterator
from difflib import get_close_matches
from typing import Any, NamedTuple

from rp_module.admission.ledger import Place
from rp_module.admission.rules import ABOVE_ALL, Rules
from rp_module.decision.caller import identify
from rp_module.decision.decision import Decision, Reason
from rp_module.decision.egress import towards
from rp_module.explanation import border
from rp_module.explanation.rehearsal import Trial
from rp_module.policy.faults import shown
from rp_module.policy.model import Grant, Policy, Pool, User
from rp_module.proxy.marks import peer_behind
from rp_module.proxy.places import places_for
from rp_module.proxy.replies import no_room
from rp_module.sip.namespaces import REGISTERED
from rp_module.sip.rvalue import MOST_VALUES, R_VALUE, namespace_of, parse_marking, why_malformed


class Result(NamedTuple):
    """All that a caller or a next hop could notice."""

    outcome: str
    response: str | None  # the refusal; None if the request goes on
    values: tuple[str, ...]  # as they leave
    value: str | None  # the highest granted
    emergency: bool
    callback: bool
    asserted_identity_removed: bool
    retarget: str | None
    next_hops: tuple[str, ...]
    pool: str | None  # the first of `pools`
    pools: tuple[str, ...]
    identifiers: tuple[str, ...]  # those that it is given: call, incident, source
    verstat: str | None  # the Priority-Verstat that it is given
    stir_reasons: tuple[str, ...]  # the Reason values of its next response
    dscp: int | None


class Account(NamedTuple):
    """The result for one request, and the steps that led to it."""

    result: Result
    rank: int
    monitor: bool
    steps: list[Reason]
    highest_rank: int  # of any r-value in the policy
    not_understood: tuple[str, ...]  # of the values asked for, in lower case

    def as_json(self) -> dict[str, Any]:
        return {
            **self.result._asdict(),
            "rank": self.rank,
            "highest_rank": self.highest_rank,
            "not_understood": self.not_understood,
            "mode": "monitor" if self.monitor else "enforce",
            "steps": [{"text": text, "origin": origin or None} for text, origin in self.steps],
        }


def account_of(trial: Trial, policy: Policy, next_hop: str | None) -> Account:
    """`next_hop` is where the request goes unless a route says otherwise."""
    request, decision = trial.request, trial.decision
    route, refusal = decision.route, decision.refusal
    next_hop = next(iter(route.to), route.retarget or next_hop) if route else next_hop
    downstream = peer_behind(next_hop, policy) if next_hop and decision.values else None
    takes_places = route and request.method == "INVITE"
    places = places_for(request, route, decision.peer, policy) if route and takes_places else ()
    leaving = towards(downstream, decision.values)
    stripped = None if refusal else request.stripped_uri or None
    result = Result(
        outcome=decision.outcome,
        response=f"{refusal.code} {refusal.phrase}" if refusal else None,
        values=leaving,
        value=decision.level.value if decision.level else None,
        emergency=decision.emergency,
        callback=decision.callback,
        asserted_identity_removed=decision.drops_asserted_identity and not refusal,
        retarget=(route.retarget if route else None) or border.new_uri(trial) or stripped,
        identifiers=border.identifiers(trial, policy),
        verstat=border.verstat(trial, policy, leaving),
        stir_reasons=border.stir_reasons(trial, policy),
        next_hops=route.to if route else (),
        pool=places[0].pool if places else None,
        pools=tuple(place.pool for place in places),
        dscp=None if refusal else decision.dscp,
    )
    identities = identify(request, policy).identities
    user = policy.users.find(identities)
    marking = parse_marking(request.marks, policy.namespaces)
    unknown = marking.not_among(policy.levels)
    steps = [
        *_caller_steps(trial, [uri.identity for uri in identities], user, policy),
        *_token_steps(trial, policy),
        *(Reason(_not_understood(value, policy)) for value in unknown),
        *(Reason(_malformed(value)) for value in marking.malformed[:MOST_VALUES]),
        *_rule_steps(decision, user),
        *([Reason(f"without its prefix it is {stripped}")] if stripped else []),
        *_route_steps(decision, policy, next_hop),
        *(step for place in places for step in _pool_steps(decision, place, policy)),
        *border.steps(trial, policy, leaving),
    ]
    if result.dscp is not None:
        steps.append(Reason(f"its rank has the code point {result.dscp}"))
    if downstream and downstream.egress and result.values != decision.values:
        leaves = ", ".join(result.values) or "nothing"
        steps.append(Reason(f"{leaves} goes to peer {downstream.name}", downstream.egress.origin))
    return Account(result, decision.rank, policy.monitor, steps, policy.top_rank - 1, unknown)


def _caller_steps(
    trial: Trial, identities: list[str], user: User | None, policy: Policy
) -> Iterator[Reason]:
    request, decision = trial.request, trial.decision
    if peer := decision.peer:
        condition = " with a valid PASSporT" if peer.require_passport else ""
        yield Reason(f"peer {peer.name} {_may_use(peer.grant, policy)}{condition}", peer.origin)
    elif request.sender.address:
        yield Reason(f"{request.sender.address} is not a peer")
    else:
        yield Reason("its source is not known, so it is from no peer; --source names one")
    if decision.drops_asserted_identity:
        yield Reason("P-Asserted-Identity is not believed", peer.origin if peer else "")
    elif request.asserted is not None and peer and not peer.asserts_identity:
        yield Reason("P-Asserted-Identity goes on, but grants nothing", peer.origin)
    if user:
        where = " to its destinations" if user.grant.destinations else ""
        yield Reason(f"user {user.id} {_may_use(user.grant, policy)}{where}", user.origin)
    elif identities:
        yield Reason(f"{identities[0]} is not among the users")


def _may_use(grant: Grant, policy: Policy) -> str:
    ceilings: dict[str, str] = {}
    for level in policy.levels.values():
        if level.value in grant.allow:
            ceilings.setdefault(level.namespace, level.value)
    return f"may use up to {', '.join(ceilings.values())}" if ceilings else "has no grant"


def _token_steps(trial: Trial, policy: Policy) -> Iterator[Reason]:
    authorities = policy.passport.authorities if policy.passport else ()
    for token in trial.tokens:
        if token.failure:
            yield Reason(f"a PASSporT fails ({token.failure}): {token.detail}")
        else:
            origins = (each.origin for each in authorities if token.values <= each.allow)
            yield Reason(f"a PASSporT grants {', '.join(sorted(token.values))}", ", ".join(origins))


def _not_understood(value: str, policy: Policy) -> str:
    name = namespace_of(value)
    if (namespace := policy.namespaces.get(name)) is None:
        why = f"the policy's namespaces do not list {name}"
    elif value in namespace.values:
        why = "the policy's order leaves it out"
    else:
        why = f"{name} has only {', '.join(namespace.levels)}"
    misspelt = value not in namespace.values if namespace else name not in REGISTERED
    nearest = get_close_matches(value[:80], policy.levels, n=1, cutoff=0.75) if misspelt else []
    hint = f"; did you mean {nearest[0]}?" if nearest else ""
    return f"{value} is not understood and gives no priority: {why}{hint}"


def _malformed(value: str) -> str:
    quoted = value if R_VALUE.fullmatch(value) else shown(value)
    return f"{quoted} is malformed: {why_malformed(value)}"


def _rule_steps(decision: Decision, user: User | None) -> Iterator[Reason]:
    for reason in decision.reasons:
        # Users share their grants, so a decision cannot know the line of a user's default.
        if user and not reason.origin and reason.text.endswith("the caller's default"):
            yield reason._replace(origin=user.origin)
        else:
            yield reason


def _route_steps(decision: Decision, policy: Policy, next_hop: str | None) -> Iterator[Reason]:
    usual = next_hop or "the server's usual next hop"
    if route := decision.route:
        actions = [f"retargets it to {route.retarget}"] if route.retarget else []
        actions += [f"sends it to {', then '.join(route.to)}"] if route.to else []
        otherwise = f"matches and has no 'to', so it goes to {usual}"
        yield Reason(f"a route {' and '.join(actions) or otherwise}", route.origin)
    elif not decision.refusal and (policy.routes or next_hop):
        yield Reason(f"no route matches, so it goes to {usual}")


def _pool_steps(decision: Decision, place: Place, policy: Policy) -> Iterator[Reason]:
    pool, level = policy.pools[place.pool], decision.level
    capacity = pool.capacity if place.capacity is None else place.capacity
    whose = f" for {pool.per} {place.party}" if pool.per and place.party else ""
    yield Reason(f"it needs a place in pool {pool.name}, of {capacity}{whose}", pool.origin)
    if decision.protected:
        yield Reason(f"if that is full, {_without_room(decision, pool, policy)}", pool.origin)
    elif pool.queue and pool.queue.timeouts and level and level.algorithm == "queue":
        seconds = pool.queue.timeout_at(level.rank)
        yield Reason(f"if that is full, it waits for up to {seconds:g} s", pool.origin)
    if pool.refuse:
        code, phrase, _ = no_room(pool)
        yield Reason(f"that pool refuses with {code} {phrase}", pool.origin)


def _without_room(decision: Decision, pool: Pool, policy: Policy) -> str:
    """What an emergency call or an honoured callback does."""
    value = decision.level.value if decision.level else ""
    pool_rules = Rules.of(policy).pools[pool.name]
    rights = pool_rules.rights_of(pool_rules.protected_value(value) or ABOVE_ALL)
    otherwise = "it is refused"
    if rights.queues and pool.queue:
        otherwise = f"it waits for up to {pool.queue.timeout_at(rights.rank):g} s"
    elif rights.preempts:
        otherwise = f"it preempts as {value} does, or is refused"
    if pool.emergency == "overflow":
        return f"it goes on at once, within an overflow of {pool.overflow}; past that, {otherwise}"
    if pool.emergency == "preempt":
        return f"it ends the lowest call that it outranks; with none, {otherwise}"
    return otherwise
