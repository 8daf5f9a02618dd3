"""Who gets a place, who waits and who is preempted (RFC 4412 section 4.5). It changes nothing.

cluster/scripts/judgement.lua is the same arithmetic for Redis.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from rp_module.admission.embedded.records import Tally
from rp_module.admission.embedded.tables import Filed, Tables
from rp_module.admission.ledger import Admission, Claim
from rp_module.admission.rules import PoolRules, Standing, kind_of


class Ruling(NamedTuple):
    verdict: Admission
    losers: Sequence[Filed] = ()  # the victims, or the call pushed out of a full queue


_ADMITTED = Ruling(Admission.ADMITTED)
_FULL = Ruling(Admission.FULL)


def judge(tables: Tables, pool: PoolRules, account: bytes, claim: Claim) -> Ruling:
    if has_room(tables, pool, account, claim, claim.units):
        return _ADMITTED
    if not can_ever_fit(pool, claim):
        return _FULL
    if claim.protected and pool.emergency == "preempt":
        victims = _victims(tables, pool, account, claim, _outranked)
        if victims:
            return Ruling(Admission.PREEMPT, victims)
    standing = pool.standing(kind_of(claim))
    if standing.preempts:
        victims = _victims(tables, pool, account, claim, _preemptable)
        return Ruling(Admission.PREEMPT, victims) if victims else _FULL
    return _place_in_queue(tables, pool, account, standing) if standing.queues else _FULL


def has_room(tables: Tables, pool: PoolRules, account: bytes, claim: Claim, units: int) -> bool:
    """For so many more units of that call."""
    tally = tables.tally(account)
    if claim.protected and _overflow_holds(pool, tally.units + units):
        return True
    standing = pool.standing(kind_of(claim))
    return (
        tally.units + units <= standing.ceiling
        and (standing.limit is None or _over_limit(tally, pool, standing, units) <= 0)
        and not (tally.waiting and _must_yield(tables, pool, account, standing))
    )


def can_ever_fit(pool: PoolRules, claim: Claim) -> bool:
    return fits_alone(pool.standing(kind_of(claim)), claim.units) or (
        claim.protected and _overflow_holds(pool, claim.units)
    )


def _overflow_holds(pool: PoolRules, units: int) -> bool:
    """Within this, no reserve, limit or queue keeps a protected call out."""
    return pool.emergency == "overflow" and units <= pool.capacity + pool.overflow


def fits_alone(standing: Standing, units: int) -> bool:
    return units <= standing.ceiling and (standing.limit is None or units <= standing.limit)


def next_in_line(tables: Tables, pool: PoolRules, account: bytes) -> Filed | None:
    """The waiting call to deal with now: it either fits, or never will.

    One that waits for units keeps everyone behind it waiting, or cheap calls would starve it.
    One that waits on its namespace's limit holds up that namespace alone.
    Nobody holds up a protected call that the overflow has room for.
    """
    tally = tables.tally(account)
    if pool.emergency == "overflow":
        for call in _in_turn(pool, tables.protected_waiting(account)):
            if _overflow_holds(pool, tally.units + call.units):
                return call
    at_limit = set()
    for head in _heads(tables, pool, account):
        standing = pool.standing(head.kind)
        if not fits_alone(standing, head.units) and not can_ever_fit(pool, tables.at(head).claim):
            return head
        if standing.namespace in at_limit or _over_limit(tally, pool, standing, head.units) > 0:
            at_limit.add(standing.namespace)
        else:
            return head if tally.units + head.units <= standing.ceiling else None
    return None


def _heads(tables: Tables, pool: PoolRules, account: bytes) -> list[Filed]:
    heads = [tables.first_waiting(account, kind) for kind in tables.tally(account).waiting]
    return _in_turn(pool, heads)


def _in_turn(pool: PoolRules, calls: list[Filed]) -> list[Filed]:
    return sorted(calls, key=lambda call: (-pool.standing(call.kind).rank, call.order))


def _must_yield(tables: Tables, pool: PoolRules, account: bytes, arrival: Standing) -> bool:
    """Whether the free units are being saved for a waiting call of this rank or higher."""
    at_limit = set()
    for head in _heads(tables, pool, account):
        standing = pool.standing(head.kind)
        if standing.rank < arrival.rank:
            break
        if _over_limit(tables.tally(account), pool, standing, head.units) > 0:
            at_limit.add(standing.namespace)
        if standing.namespace not in at_limit or standing.namespace == arrival.namespace:
            return True
    return False


def _over_limit(tally: Tally, pool: PoolRules, standing: Standing, units: int) -> int:
    if standing.limit is None:
        return 0
    for kind, (_, held) in tally.held.items():
        if pool.standing(kind).namespace == standing.namespace:
            units += held
    return units - standing.limit


def _place_in_queue(tables: Tables, pool: PoolRules, account: bytes, standing: Standing) -> Ruling:
    waiting = tables.tally(account).waiting
    ranks = {kind: pool.standing(kind).rank for kind in waiting}
    if sum(waiting[kind] for kind in waiting if ranks[kind] == standing.rank) >= pool.queue.length:
        return _FULL
    if pool.queue.total is None or sum(waiting.values()) < pool.queue.total:
        return Ruling(Admission.QUEUE)
    lowest = min(ranks.values(), default=standing.rank)
    if lowest >= standing.rank:
        return _FULL
    tails = (tables.last_waiting(account, kind) for kind in waiting if ranks[kind] == lowest)
    return Ruling(Admission.QUEUE, [max(tails)])


def _outranked(pool: PoolRules, held: str, arriving: str) -> bool:
    return pool.standing(held).rank < pool.standing(arriving).rank


def _preemptable(pool: PoolRules, held: str, arriving: str) -> bool:
    """By the rules of a preemption namespace."""
    standing = pool.standing(arriving)
    return (
        _outranked(pool, held, arriving) or (standing.preempts_equal and held == arriving)
    ) and (pool.preempt == "any" or pool.standing(held).namespace in ("", standing.namespace))


def _victims(
    tables: Tables,
    pool: PoolRules,
    account: bytes,
    claim: Claim,
    may_end: Callable[[PoolRules, str, str], bool],
) -> list[Filed]:
    """Empty unless dropping them makes enough room."""
    tally, kind, units = tables.tally(account), kind_of(claim), claim.units
    standing = pool.standing(kind)
    # Free units that are reserved, or saved for a waiting call, stay free: the preemptor takes
    # over its victims' units, and drops nobody merely to refill the reserve.
    usable = max(standing.ceiling - tally.units, 0)
    if _must_yield(tables, pool, account, standing):
        usable = 0
    needed = max(units - usable, tally.units + units - pool.capacity)
    needed_of_own = _over_limit(tally, pool, standing, units)
    if pool.emergency == "overflow":  # nor to make up for what protected calls hold in excess
        needed, needed_of_own = min(needed, units), min(needed_of_own, units)

    candidates: list[Filed] = []
    for held in tally.held:
        if may_end(pool, held, kind):
            candidates += tables.first_victims(account, held, max(needed, needed_of_own, 0))
    candidates.sort(key=lambda victim: (pool.standing(victim.kind).rank, victim.order))

    def own_units(victim: Filed) -> int:
        return victim.units if pool.standing(victim.kind).namespace == standing.namespace else 0

    spare = sum(victim.units for victim in candidates) - needed
    spare_of_own = sum(map(own_units, candidates)) - needed_of_own
    if spare < 0 or spare_of_own < 0:
        return []
    # Spare the most deserving first, for as long as the rest still make room.
    victims = []
    for victim in reversed(candidates):
        if victim.units <= spare and own_units(victim) <= spare_of_own:
            spare -= victim.units
            spare_of_own -= own_units(victim)
        else:
            victims.append(victim)
    return victims[::-1]
