"""Whom a call preempts. It changes nothing, and cluster/scripts/victims.lua is its twin."""

from math import prod
from operator import le, sub
from typing import NamedTuple

from rp_module.admission.embedded.tables import IndexedCall, Tables
from rp_module.admission.rules import Demand

# The search for the fewest victims holds the write lock, so it has two bounds.
_CANDIDATES = 32  # of each kind in each pool, beyond those that its shortage alone may take
_MOST_STATES = 512


class Shortage(NamedTuple):
    """The units that a call's victims must free in one of its pools."""

    demand: Demand
    units: int
    own_units: int  # of the call's own namespace, which is at its limit


class _Candidate(NamedTuple):
    """A call that may be preempted."""

    call: IndexedCall
    pool: str  # the first in which it may
    frees: tuple[int, ...]  # of each shortage, its `units` and then its `own_units`


def choose_victims(
    tables: Tables, shortages: list[Shortage], fewest: bool
) -> list[tuple[IndexedCall, str]]:
    """Each with its pool, the least deserving first. Empty unless they make up every shortage."""
    needed = tuple(units for each in shortages for units in (each.units, each.own_units))
    candidates = _candidates(tables, shortages, _CANDIDATES if fewest else 0)
    searchable = fewest and prod(units + 1 for units in needed) <= _MOST_STATES
    victims = (_fewest if searchable else _lowest)(candidates, needed)
    return [(victim.call, victim.pool) for victim in victims]


def _may_end(demand: Demand, held: str) -> bool:
    pool, rights = demand.pool, demand.rights
    outranks = pool.rights_of(held).rank < rights.rank
    return (outranks and demand.preempts_as_emergency) or (
        rights.preempts
        and (outranks or (rights.preempts_equal and held == demand.kind))
        and (pool.preempt == "any" or pool.rights_of(held).namespace in ("", rights.namespace))
    )


def _candidates(tables: Tables, shortages: list[Shortage], further: int) -> list[_Candidate]:
    """The least deserving first."""
    calls = {
        call.key: call
        for demand, *needed in shortages
        for kind in tables.totals(demand.instance).held
        if _may_end(demand, kind)
        for call in tables.first_victims(demand.instance, kind, max(needed) + further)
    }
    candidates = []
    for call in calls.values():
        held = {instance: units for _, instance, units in tables.counted_in(tables.at(call))}
        pools, frees = [], []
        for demand, _, _ in shortages:
            units = held.get(demand.instance, 0) if _may_end(demand, call.kind) else 0
            own = demand.pool.rights_of(call.kind).namespace == demand.rights.namespace
            frees += [units, units if own else 0]
            pools += [demand.pool.name] if units else []
        candidates.append(_Candidate(call, pools[0], tuple(frees)))
    rights_of = shortages[0].demand.pool.rights_of  # a rank is the same in every pool
    return sorted(candidates, key=lambda each: (rights_of(each.call.kind).rank, each.call.order))


def _lowest(candidates: list[_Candidate], needed: tuple[int, ...]) -> list[_Candidate]:
    """Spares the most deserving first, for as long as the rest still make room."""
    spare = [sum(each.frees[at] for each in candidates) - units for at, units in enumerate(needed)]
    if min(spare) < 0:
        return []
    victims = []
    for candidate in reversed(candidates):
        if all(map(le, candidate.frees, spare)):
            spare = list(map(sub, spare, candidate.frees))
        else:
            victims.append(candidate)
    return victims[::-1]


def _fewest(candidates: list[_Candidate], needed: tuple[int, ...]) -> list[_Candidate]:
    """Of the smallest sets that make room, the one that spares the most deserving."""
    # For each amount that may still be missing, the best set that leaves it: positions, falling.
    best: dict[tuple[int, ...], tuple[int, ...]] = {needed: ()}
    for position, candidate in enumerate(candidates):
        for missing, chosen in list(best.items()):
            left = tuple([max(units, 0) for units in map(sub, missing, candidate.frees)])
            rival, with_it = best.get(left), (position, *chosen)
            if rival is None or (len(with_it), with_it) < (len(rival), rival):
                best[left] = with_it
    return [candidates[position] for position in reversed(best.get((0,) * len(needed), ()))]
