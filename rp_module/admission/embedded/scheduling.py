"""Who gets a place, who waits and who is preempted (RFC 4412 section 4.5). It changes nothing.

cluster/scripts/scheduling.lua is the same arithmetic for Redis.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from rp_module.admission.embedded.records import Totals
from rp_module.admission.embedded.tables import IndexedCall, Tables
from rp_module.admission.ledger import Admission, Claim
from rp_module.admission.rules import PoolRules, Rights, kind_of


class Placement(NamedTuple):
    """What a claim would get, and at whose cost."""

    admission: Admission
    displaced: Sequence[IndexedCall] = ()  # the victims, or the call pushed out of a full queue


_ADMITTED = Placement(Admission.ADMITTED)
_FULL = Placement(Admission.FULL)


def schedule(tables: Tables, pool: PoolRules, claim: Claim) -> Placement:
    if has_room(tables, pool, claim, claim.units):
        return _ADMITTED
    if not can_ever_fit(pool, claim):
        return _FULL
    if claim.protected and pool.emergency == "preempt":
        victims = _victims(tables, pool, claim, _outranked)
        if victims:
            return Placement(Admission.PREEMPT, victims)
    rights = pool.rights_of(kind_of(claim))
    if rights.preempts:
        victims = _victims(tables, pool, claim, _preemptable)
        return Placement(Admission.PREEMPT, victims) if victims else _FULL
    return _place_in_queue(tables, pool, claim) if rights.queues else _FULL


def has_room(tables: Tables, pool: PoolRules, claim: Claim, units: int) -> bool:
    """For so many more units of that call."""
    instance = pool.instance_for(claim.callee)
    totals = tables.totals(instance)
    if claim.protected and _overflow_holds(pool, totals.units + units):
        return True
    rights = pool.rights_of(kind_of(claim))
    return (
        totals.units + units <= rights.ceiling
        and (rights.limit is None or _over_limit(totals, pool, rights, units) <= 0)
        and not (totals.waiting and _must_yield(tables, pool, instance, rights))
    )


def can_ever_fit(pool: PoolRules, claim: Claim) -> bool:
    return fits_alone(pool.rights_of(kind_of(claim)), claim.units) or (
        claim.protected and _overflow_holds(pool, claim.units)
    )


def _overflow_holds(pool: PoolRules, units: int) -> bool:
    """Within this, no reserve, limit or queue keeps a protected call out."""
    return pool.emergency == "overflow" and units <= pool.capacity + pool.overflow


def fits_alone(rights: Rights, units: int) -> bool:
    return units <= rights.ceiling and (rights.limit is None or units <= rights.limit)


def next_in_line(tables: Tables, pool: PoolRules, instance: bytes) -> IndexedCall | None:
    """The waiting call to deal with now: it either fits, or never will.

    One that waits for units keeps everyone behind it waiting, or cheap calls would starve it.
    One that waits on its namespace's limit holds up that namespace alone.
    Nobody holds up a protected call that the overflow has room for.
    """
    totals = tables.totals(instance)
    if pool.emergency == "overflow":
        for call in _in_turn(pool, tables.protected_waiting(instance)):
            if _overflow_holds(pool, totals.units + call.units):
                return call
    at_limit = set()
    for head in _heads(tables, pool, instance):
        rights = pool.rights_of(head.kind)
        if not fits_alone(rights, head.units) and not can_ever_fit(pool, tables.at(head).claim):
            return head
        if rights.namespace in at_limit or _over_limit(totals, pool, rights, head.units) > 0:
            at_limit.add(rights.namespace)
        else:
            return head if totals.units + head.units <= rights.ceiling else None
    return None


def _heads(tables: Tables, pool: PoolRules, instance: bytes) -> list[IndexedCall]:
    heads = [tables.first_waiting(instance, kind) for kind in tables.totals(instance).waiting]
    return _in_turn(pool, heads)


def _in_turn(pool: PoolRules, calls: list[IndexedCall]) -> list[IndexedCall]:
    return sorted(calls, key=lambda call: (-pool.rights_of(call.kind).rank, call.order))


def _must_yield(tables: Tables, pool: PoolRules, instance: bytes, arrival: Rights) -> bool:
    """Whether the free units are being saved for a waiting call of this rank or higher."""
    at_limit = set()
    for head in _heads(tables, pool, instance):
        rights = pool.rights_of(head.kind)
        if rights.rank < arrival.rank:
            break
        if _over_limit(tables.totals(instance), pool, rights, head.units) > 0:
            at_limit.add(rights.namespace)
        if rights.namespace not in at_limit or rights.namespace == arrival.namespace:
            return True
    return False


def _over_limit(totals: Totals, pool: PoolRules, rights: Rights, units: int) -> int:
    if rights.limit is None:
        return 0
    for kind, (_, held) in totals.held.items():
        if pool.rights_of(kind).namespace == rights.namespace:
            units += held
    return units - rights.limit


def _place_in_queue(tables: Tables, pool: PoolRules, claim: Claim) -> Placement:
    instance, rights = pool.instance_for(claim.callee), pool.rights_of(kind_of(claim))
    waiting = tables.totals(instance).waiting
    ranks = {kind: pool.rights_of(kind).rank for kind in waiting}
    if sum(waiting[kind] for kind in waiting if ranks[kind] == rights.rank) >= pool.queue.length:
        return _FULL
    if pool.queue.total is None or sum(waiting.values()) < pool.queue.total:
        return Placement(Admission.QUEUE)
    lowest = min(ranks.values(), default=rights.rank)
    if lowest >= rights.rank:
        return _FULL
    tails = (tables.last_waiting(instance, kind) for kind in waiting if ranks[kind] == lowest)
    return Placement(Admission.QUEUE, [max(tails)])


def _outranked(pool: PoolRules, held: str, arriving: str) -> bool:
    return pool.rights_of(held).rank < pool.rights_of(arriving).rank


def _preemptable(pool: PoolRules, held: str, arriving: str) -> bool:
    """By the rules of a preemption namespace."""
    rights = pool.rights_of(arriving)
    return (_outranked(pool, held, arriving) or (rights.preempts_equal and held == arriving)) and (
        pool.preempt == "any" or pool.rights_of(held).namespace in ("", rights.namespace)
    )


def _victims(
    tables: Tables, pool: PoolRules, claim: Claim, may_end: Callable[[PoolRules, str, str], bool]
) -> list[IndexedCall]:
    """Empty unless dropping them makes enough room."""
    instance = pool.instance_for(claim.callee)
    totals, kind, units = tables.totals(instance), kind_of(claim), claim.units
    rights = pool.rights_of(kind)
    # Free units that are reserved, or saved for a waiting call, stay free: the preemptor takes
    # over its victims' units, and drops nobody merely to refill the reserve.
    usable = max(rights.ceiling - totals.units, 0)
    if _must_yield(tables, pool, instance, rights):
        usable = 0
    needed = max(units - usable, totals.units + units - pool.capacity)
    needed_of_own = _over_limit(totals, pool, rights, units)
    if pool.emergency == "overflow":  # nor to make up for what protected calls hold in excess
        needed, needed_of_own = min(needed, units), min(needed_of_own, units)

    candidates: list[IndexedCall] = []
    for held in totals.held:
        if may_end(pool, held, kind):
            candidates += tables.first_victims(instance, held, max(needed, needed_of_own, 0))
    candidates.sort(key=lambda victim: (pool.rights_of(victim.kind).rank, victim.order))

    def own_units(victim: IndexedCall) -> int:
        return victim.units if pool.rights_of(victim.kind).namespace == rights.namespace else 0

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
