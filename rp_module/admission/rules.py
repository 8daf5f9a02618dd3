"""The part of a policy that a ledger needs, in a form that the ledger can store."""

import json
from dataclasses import asdict, dataclass, replace
from functools import cached_property, lru_cache
from hashlib import blake2b
from typing import NamedTuple, Self

from msgspec import Struct, structs

from rp_module.admission.ledger import Claim
from rp_module.policy.model import UNMARKED_RANK, Policy, Pool, Queue
from rp_module.sip.namespaces import PREEMPTS_ITS_EQUAL

# Calls are counted and indexed by kind: their r-value, or one of these two. Nothing stored holds
# a rank, so a new order takes effect without touching a single call.
UNMARKED = ""
ABOVE_ALL = "*"  # protected, but without a value


def kind_of(claim: Claim) -> str:
    return claim.value or (ABOVE_ALL if claim.protected else UNMARKED)


def value_of(kind: str) -> str:
    return UNMARKED if kind == ABOVE_ALL else kind


def digest(text: str) -> bytes:
    """A key of fixed length for text of any length."""
    return blake2b(text.encode(errors="surrogatepass"), digest_size=12).digest()


@lru_cache(128)  # each operation on a call asks more than once
def _instance_of(pool: str, party: str) -> bytes:
    return digest(f"{pool}\0{party}")


class Rights(NamedTuple):
    """What one kind of call may do in one pool."""

    rank: int
    namespace: str
    ceiling: int  # it may fill the pool this far: the capacity less what is reserved for others
    limit: int | None = None  # of its namespace
    queues: bool = False
    preempts: bool = False
    preempts_equal: bool = False


@dataclass(frozen=True)
class PoolRules:
    """One pool's size and queue, and the rights of each kind of call in it."""

    name: str
    capacity: int
    divided: bool  # into an instance for each callee, caller or peer
    preempt: str
    queue: Queue
    rights_by_kind: dict[str, Rights]  # by kind
    emergency: str = "wait"  # what a protected call does when there is no room
    overflow: int = 0
    edition: str = ""  # the same for all pools under one policy, and for no others

    @cached_property
    def instance(self) -> bytes:
        """The pool as a whole: where its totals are kept."""
        return digest(self.name)

    @cached_property
    def has_victims(self) -> bool:
        return self.preempt != "never" or self.emergency == "preempt"

    def rights_of(self, kind: str) -> Rights:
        """A value that is no longer understood has the rights of unmarked calls."""
        return self.rights_by_kind.get(kind) or self.rights_by_kind[UNMARKED]

    def protected_value(self, value: str) -> str:
        """Where esnet is not listed a protected call outranks all, but only as a call without a
        value: with its caller's default of dsn.routine, it would find nobody to preempt."""
        namespaces = (rights.namespace for rights in self.rights_by_kind.values())
        return UNMARKED if self.emergency == "preempt" and "esnet" not in namespaces else value

    def instance_for(self, party: str) -> bytes:
        """Names the instance of this pool that a call competes for."""
        return _instance_of(self.name, party) if self.divided else self.instance


class Demand(Struct, frozen=True, gc=False):
    """One place of a claim, with the rules that hold for it."""

    pool: PoolRules
    instance: bytes
    capacity: int  # of the instance
    rights: Rights  # of the call's kind, in that instance
    kind: str
    units: int
    protected: bool

    def for_units(self, units: int) -> Self:
        return structs.replace(self, units=units)

    @property
    def preempts_as_emergency(self) -> bool:
        return self.protected and self.pool.emergency == "preempt"


@dataclass(frozen=True, slots=True)
class Rules:
    """All that a ledger takes from a policy."""

    pools: dict[str, PoolRules]
    ring_timeout: float
    window: float
    share: float
    is_cut_off: bool = False  # ordinary calls get the share, and priority calls the whole

    @classmethod
    def of(cls, policy: Policy) -> Self:
        return cls(
            {name: _pool_rules(pool, policy) for name, pool in policy.pools.items()},
            policy.sessions.ring_timeout,
            policy.callbacks.window,
            policy.cluster.share if policy.cluster else 1.0,
        )

    def encode(self) -> bytes:
        pools = [
            (p.name, p.capacity, p.divided, p.preempt, _encode_queue(p.queue), p.rights_by_kind)
            # Left out where they change nothing, so that a release without them can read this.
            + (() if p.emergency == "wait" else (p.emergency, p.overflow))
            for p in self.pools.values()
        ]
        return json.dumps((pools, self.ring_timeout, self.window, self.share)).encode()

    @classmethod
    def decode(cls, encoded: bytes) -> Self:
        listed, *rest = json.loads(encoded)
        pools, edition = {}, digest(encoded.decode()).hex()
        for name, capacity, divided, preempt, queue, rows, *later in listed:
            rights_by_kind = {kind: Rights(*row) for kind, row in rows.items()}
            pool = PoolRules(
                name, capacity, divided, preempt, Queue(**queue), rights_by_kind, *later
            )
            pools[name] = replace(pool, edition=edition)
        return cls(pools, *rest)

    def ranked(self, claim: Claim) -> Claim:
        """For a protected call."""
        for pool in self.pools_of(claim):
            claim = claim._replace(value=pool.protected_value(claim.value))
        return claim

    def pools_of(self, claim: Claim) -> list[PoolRules]:
        """Those of its pools that the policy still has."""
        return [self.pools[place.pool] for place in claim.places if place.pool in self.pools]

    def demands(self, claim: Claim) -> list[Demand]:
        demands, kind = [], kind_of(claim)
        for name, party, units, own in claim.places:
            if pool := self.pools.get(name):
                capacity = own if own is not None and pool.divided else pool.capacity
                rights = pool.rights_of(kind)
                if capacity != pool.capacity or self.is_cut_off:
                    rights = rights._replace(ceiling=self._ceiling(pool, rights, capacity))
                instance = pool.instance_for(party)
                demand = Demand(pool, instance, capacity, rights, kind, units, claim.protected)
                demands.append(demand)
        return demands

    def _ceiling(self, pool: PoolRules, rights: Rights, capacity: int) -> int:
        ceiling = rights.ceiling + capacity - pool.capacity
        if self.is_cut_off and rights.rank == UNMARKED_RANK:
            # Rounded down so that the shares fit together, but a single line stays usable.
            part = max(int(ceiling * self.share + 1e-9), 1 if self.share else 0)
            ceiling = min(ceiling, part)
        return ceiling

    def counting(self, name: str) -> tuple[bool, bool] | None:
        """What decides how a pool's calls are counted. If it changes, they are counted again."""
        pool = self.pools.get(name)
        return None if pool is None else (pool.divided, pool.has_victims)

    def divided_by_pool(self) -> dict[str, bool]:
        """The part of `counting` that Redis shares, since it indexes victims in every pool."""
        return {name: pool.divided for name, pool in self.pools.items()}


def _encode_queue(queue: Queue) -> dict[str, object]:
    """Without `timeouts` where there are none, for the same reason."""
    return {name: value for name, value in asdict(queue).items() if value != ()}


def _pool_rules(pool: Pool, policy: Policy) -> PoolRules:
    def ceiling(rank: int) -> int:
        reserved = (units for least, units in pool.reserve.items() if least > rank)
        return pool.capacity - max(reserved, default=0)

    has_queue = pool.queue is not None
    rights_by_kind = {
        UNMARKED: Rights(rank=UNMARKED_RANK, namespace="", ceiling=ceiling(UNMARKED_RANK)),
        ABOVE_ALL: Rights(policy.top_rank, namespace="", ceiling=pool.capacity, queues=has_queue),
    }
    for value, level in policy.levels.items():
        rights_by_kind[value] = Rights(
            rank=level.rank,
            namespace=level.namespace,
            ceiling=ceiling(level.rank),
            limit=pool.limit.get(level.namespace),
            queues=has_queue and level.algorithm == "queue",
            preempts=pool.preempt != "never" and level.algorithm == "preemption",
            preempts_equal=value == PREEMPTS_ITS_EQUAL,
        )
    return PoolRules(
        name=pool.name,
        capacity=pool.capacity,
        divided=pool.per is not None,
        preempt=pool.preempt,
        queue=pool.queue or Queue(),
        rights_by_kind=rights_by_kind,
        emergency=pool.emergency,
        overflow=pool.overflow,
    )
