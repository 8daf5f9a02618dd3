"""The part of a policy that a ledger needs, in a form that the ledger can store."""

import json
from dataclasses import asdict, dataclass, replace
from hashlib import blake2b
from typing import NamedTuple, Self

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


class Standing(NamedTuple):
    """What one kind of call may do in one pool."""

    rank: int
    namespace: str
    ceiling: int  # it may fill the pool this far: the capacity less what is reserved for others
    limit: int | None  # of its namespace
    queues: bool
    preempts: bool
    preempts_equal: bool


@dataclass(frozen=True, slots=True)
class PoolRules:
    name: str
    capacity: int
    per_callee: bool
    preempt: str
    queue: Queue
    standings: dict[str, Standing]  # by kind
    account: bytes  # where its totals are kept
    emergency: str = "wait"  # what a protected call does when there is no room
    overflow: int = 0

    @property
    def has_victims(self) -> bool:
        return self.preempt != "never" or self.emergency == "preempt"

    def standing(self, kind: str) -> Standing:
        """A value that is no longer understood stands as unmarked."""
        return self.standings.get(kind) or self.standings[UNMARKED]

    def account_for(self, callee: str) -> bytes:
        """Names the instance of this pool that a call competes for."""
        return digest(f"{self.name}\0{callee}") if self.per_callee else self.account


@dataclass(frozen=True, slots=True)
class Rules:
    pools: dict[str, PoolRules]
    ring_timeout: float
    window: float
    share: float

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
            (p.name, p.capacity, p.per_callee, p.preempt, asdict(p.queue), p.standings)
            # Left out where they change nothing, so that a release without them can read this.
            + (() if p.emergency == "wait" else (p.emergency, p.overflow))
            for p in self.pools.values()
        ]
        return json.dumps((pools, self.ring_timeout, self.window, self.share)).encode()

    @classmethod
    def decode(cls, encoded: bytes) -> Self:
        listed, *rest = json.loads(encoded)
        pools = {}
        for name, capacity, per_callee, preempt, queue, rows, *later in listed:
            standings = {kind: Standing(*row) for kind, row in rows.items()}
            pools[name] = PoolRules(
                name, capacity, per_callee, preempt, Queue(**queue), standings, digest(name), *later
            )
        return cls(pools, *rest)

    def ranked(self, claim: Claim) -> Claim:
        """Where esnet is not listed a protected call outranks all, but only as a call without a
        value: with its caller's default of dsn.routine, it would find nobody to preempt."""
        pool = self.pools.get(claim.pool) if claim.protected else None
        if pool is None or pool.emergency != "preempt":
            return claim
        has_esnet = any(standing.namespace == "esnet" for standing in pool.standings.values())
        return claim if has_esnet else claim._replace(value=UNMARKED)

    def filing(self, name: str) -> tuple[bool, bool] | None:
        """What decides where a pool's calls are filed. If it changes, they are filed again."""
        pool = self.pools.get(name)
        return None if pool is None else (pool.per_callee, pool.has_victims)

    def instancing(self) -> dict[str, bool]:
        """The part of the filing that Redis shares, since it indexes victims in every pool."""
        return {name: pool.per_callee for name, pool in self.pools.items()}

    def cut_off(self) -> Self:
        """For a node without Redis: ordinary calls get its share, priority calls the whole."""

        def shared(standing: Standing) -> Standing:
            if standing.rank > UNMARKED_RANK:
                return standing
            # Rounded down so that the shares fit together, but a single line stays usable.
            part = max(int(standing.ceiling * self.share + 1e-9), 1 if self.share else 0)
            return standing._replace(ceiling=min(standing.ceiling, part))

        pools = {
            name: replace(pool, standings={k: shared(s) for k, s in pool.standings.items()})
            for name, pool in self.pools.items()
        }
        return replace(self, pools=pools)


def _pool_rules(pool: Pool, policy: Policy) -> PoolRules:
    def ceiling(rank: int) -> int:
        reserved = (units for least, units in pool.reserve.items() if least > rank)
        return pool.capacity - max(reserved, default=0)

    has_queue = pool.queue is not None
    standings = {
        UNMARKED: Standing(UNMARKED_RANK, "", ceiling(UNMARKED_RANK), None, False, False, False),
        ABOVE_ALL: Standing(policy.top_rank, "", pool.capacity, None, has_queue, False, False),
    }
    for value, level in policy.levels.items():
        standings[value] = Standing(
            level.rank,
            level.namespace,
            ceiling(level.rank),
            pool.limit.get(level.namespace),
            queues=has_queue and level.algorithm == "queue",
            preempts=pool.preempt != "never" and level.algorithm == "preemption",
            preempts_equal=value == PREEMPTS_ITS_EQUAL,
        )
    return PoolRules(
        pool.name,
        pool.capacity,
        pool.per_callee,
        pool.preempt,
        pool.queue or Queue(),
        standings,
        digest(pool.name),
        pool.emergency,
        pool.overflow,
    )
