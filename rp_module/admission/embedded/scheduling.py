"""Who gets a place and who waits (RFC 4412 section 4.5). It changes nothing.

cluster/scripts/scheduling.lua is the same arithmetic for Redis.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from rp_module.admission.embedded.records import Entry, Totals
from rp_module.admission.embedded.tables import IndexedCall, Tables
from rp_module.admission.embedded.victims import Shortage, choose_victims
from rp_module.admission.ledger import Admission, Claim
from rp_module.admission.rules import Demand, Rights

Turn = tuple[int, float]  # the lowest is served first: a rank, negated, and a serial number


class Placement(NamedTuple):
    """What a claim would get, and at whose cost."""

    admission: Admission
    full_pool: str = ""
    # The victims, or the call pushed out of a full queue, each with the pool in which that is.
    displaced: Sequence[tuple[IndexedCall, str]] = ()


class Waiter(NamedTuple):
    """A call in a queue, and what it asks of that queue's pool."""

    entry: Entry
    demand: Demand

    @property
    def turn(self) -> Turn:
        return -self.demand.rights.rank, self.entry.serial


_ADMITTED = Placement(Admission.ADMITTED)
_ARRIVING = float("inf")  # the serial number of a call that is behind all who wait


def schedule(tables: Tables, claim: Claim) -> Placement:
    full = [demand for demand in tables.rules.demands(claim) if not has_room(tables, demand)]
    if full and claim.replaces and (old := tables.find(claim.replaces)):
        held = {instance: units for _, instance, units in tables.counted_in(old)}
        full = [each for each in full if not _takes_over(tables, each, held.get(each.instance))]
    if not full:
        return _ADMITTED
    first = full[0].pool.name
    if not all(map(can_ever_fit, full)):
        return Placement(Admission.FULL, first)
    if all(demand.rights.preempts or demand.preempts_as_emergency for demand in full):
        shortages = [_shortage(tables, demand) for demand in full]
        if victims := choose_victims(tables, shortages, fewest=len(claim.places) > 1):
            return Placement(Admission.PREEMPT, first, victims)
    if all(demand.rights.queues for demand in full):
        return _place_in_queue(tables, full[0])
    return Placement(Admission.FULL, first)


def has_room(tables: Tables, demand: Demand, serial: float = _ARRIVING) -> bool:
    """With a `serial`, for a call that has been waiting in another pool."""
    totals, rights = tables.totals(demand.instance), demand.rights
    return (
        totals.units + demand.units <= rights.ceiling
        and (rights.limit is None or _over_limit(totals, demand) <= 0)
        and not (totals.waiting and _must_yield(tables, demand, serial))
    ) or _overflow_holds(demand, totals.units)


def _takes_over(tables: Tables, demand: Demand, held: int | None) -> bool:
    """Whether the units of the call that it replaces, and those that are free, will do."""
    if held is None:
        return False
    return demand.units <= held or has_room(tables, demand.for_units(demand.units - held))


def can_ever_fit(demand: Demand) -> bool:
    return fits_alone(demand.rights, demand.units) or _overflow_holds(demand, 0)


def _overflow_holds(demand: Demand, held: int) -> bool:
    """Within this, no reserve, limit or queue keeps a protected call out."""
    pool = demand.pool
    return (
        demand.protected
        and pool.emergency == "overflow"
        and held + demand.units <= demand.capacity + pool.overflow
    )


def fits_alone(rights: Rights, units: int) -> bool:
    return units <= rights.ceiling and (rights.limit is None or units <= rights.limit)


def next_in_line(tables: Tables, instance: bytes) -> Waiter | None:
    """The waiting call to deal with now: it either fits here, or never will.

    One that waits for units keeps everyone behind it waiting, or cheap calls would starve it.
    One that waits on its namespace's limit holds up that namespace alone.
    Nobody holds up a protected call that the overflow has room for.
    """
    totals = tables.totals(instance)
    heads = _heads(tables, instance)
    if heads and heads[0].demand.pool.emergency == "overflow":
        for waiter in _in_turn(tables, tables.protected_waiting(instance)):
            if _overflow_holds(waiter.demand, totals.units):
                return waiter
    at_limit = set()
    for head in heads:
        demand = head.demand
        if not can_ever_fit(demand):
            return head
        if demand.rights.namespace in at_limit or _over_limit(totals, demand) > 0:
            at_limit.add(demand.rights.namespace)
        else:
            return head if totals.units + demand.units <= demand.rights.ceiling else None
    return None


def _heads(tables: Tables, instance: bytes) -> list[Waiter]:
    kinds = tables.totals(instance).waiting
    return _in_turn(tables, (tables.first_waiting(instance, kind) for kind in kinds))


def _in_turn(tables: Tables, calls: Iterable[IndexedCall]) -> list[Waiter]:
    waiters = (
        Waiter(entry, demand)
        for entry in map(tables.at, calls)
        for demand in tables.rules.demands(entry.claim)
        if demand.pool.name == entry.waits_in
    )
    return sorted(waiters, key=lambda waiter: waiter.turn)


def _must_yield(tables: Tables, demand: Demand, serial: float = _ARRIVING) -> bool:
    """Whether the free units are being saved for a waiting call that is ahead of this one."""
    at_limit = set()
    for head in _heads(tables, demand.instance):
        if head.turn > (-demand.rights.rank, serial):
            break
        namespace = head.demand.rights.namespace
        if _over_limit(tables.totals(demand.instance), head.demand) > 0:
            at_limit.add(namespace)
        if namespace not in at_limit or namespace == demand.rights.namespace:
            return True
    return False


def _over_limit(totals: Totals, demand: Demand) -> int:
    rights, units = demand.rights, demand.units
    if rights.limit is None:
        return 0
    for kind, (_, held) in totals.held.items():
        if demand.pool.rights_of(kind).namespace == rights.namespace:
            units += held
    return units - rights.limit


def _place_in_queue(tables: Tables, demand: Demand) -> Placement:
    pool, instance, rank = demand.pool, demand.instance, demand.rights.rank
    waiting = tables.totals(instance).waiting
    ranks = {kind: pool.rights_of(kind).rank for kind in waiting}
    if sum(waiting[kind] for kind in waiting if ranks[kind] == rank) >= pool.queue.length:
        return Placement(Admission.FULL, pool.name)
    if pool.queue.total is None or sum(waiting.values()) < pool.queue.total:
        return Placement(Admission.QUEUE, pool.name)
    lowest = min(ranks.values(), default=rank)
    if lowest >= rank:
        return Placement(Admission.FULL, pool.name)
    tails = (tables.last_waiting(instance, kind) for kind in waiting if ranks[kind] == lowest)
    return Placement(Admission.QUEUE, pool.name, [(max(tails), pool.name)])


def _shortage(tables: Tables, demand: Demand) -> Shortage:
    totals, units = tables.totals(demand.instance), demand.units
    # Free units that are reserved, or saved for a waiting call, stay free: the preemptor takes
    # over its victims' units, and drops nobody merely to refill the reserve.
    usable = 0 if _must_yield(tables, demand) else max(demand.rights.ceiling - totals.units, 0)
    needed = max(units - usable, totals.units + units - demand.capacity, 0)
    needed_of_own = max(_over_limit(totals, demand), 0)
    if demand.pool.emergency == "overflow":  # nor to make up for protected calls' excess
        needed, needed_of_own = min(needed, units), min(needed_of_own, units)
    return Shortage(demand, needed, needed_of_own)
