"""The ledger of a node in a cluster.

The embedded store still holds all of the node's own calls, and judges them whenever Redis cannot.
No process holds the store's write lock while it waits for Redis.
"""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from rp_module.admission.cluster import census
from rp_module.admission.cluster.address import parse_address
from rp_module.admission.cluster.channels import RequestChannel
from rp_module.admission.cluster.commands import call_id, describe
from rp_module.admission.cluster.connection import OutageError
from rp_module.admission.cluster.membership import Membership, cut_off
from rp_module.admission.cluster.timing import Timing
from rp_module.admission.embedded import operations
from rp_module.admission.embedded.ledger import EmbeddedLedger
from rp_module.admission.embedded.records import (
    ALONE,
    ASKING,
    CALL,
    GRANTED,
    JOINED,
    QUEUED,
    RINGING,
    Entry,
    Link,
)
from rp_module.admission.embedded.tables import Tables
from rp_module.admission.ledger import (
    Admission,
    Claim,
    ClusterState,
    Holder,
    Notification,
    PoolView,
    Session,
)
from rp_module.admission.rules import PoolRules, digest, kind_of
from rp_module.calls.states import CallEvent
from rp_module.policy.model import Cluster, Policy

_VERDICTS = {verdict.name.encode(): verdict for verdict in Admission}
_DEFAULT_TIMING = Timing()


class ClusterLedger(EmbeddedLedger):
    def __init__(
        self, directory: Path, policy: Policy, cluster: Cluster, timing: Timing = _DEFAULT_TIMING
    ) -> None:
        address = parse_address(cluster.redis)
        super().__init__(directory, policy)
        self._node = cluster.node
        self._timing = timing
        self._redis = RequestChannel(address, cluster, timing)
        self._membership = Membership(self, address, cluster, timing)
        if self._view()[0].phase == ALONE:
            cut_off(self, "", "joining the cluster")

    def begin_request(self) -> None:
        self._redis.begin_request()

    def admit(self, claim: Claim, now: float, deadline: float, may_wait: bool = True) -> Admission:
        verdict = self._admit(claim, now, deadline)
        return verdict if may_wait else operations.without_waiting(verdict)

    def _admit(self, claim: Claim, now: float, deadline: float) -> Admission:
        with self.write(adding=True) as txn:
            tables = self.tables(txn)
            link, pool = tables.link, _shared_pool(tables, claim)
            if pool is None or txn.get(CALL + claim.key.encode()) is not None:
                return operations.admit(tables, claim, now, deadline)
            claim = tables.rules.ranked(claim)
            asked = Entry(claim, ASKING, now, "", txn.id(), now + self._timing.lease)
            tables.save(asked)
        standing = pool.standing(kind_of(claim))
        ceiling = standing.ceiling if standing.limit is None else -1
        verdict = _VERDICTS.get(self._ask(link, pool, "admit", ceiling, *describe(pool, asked)))
        with self.write() as txn:
            tables = self.tables(txn)
            entry = _still_asking(tables, asked, link)
            if entry is None:
                return Admission.FULL  # whatever Redis said, it holds no place now
            if verdict is Admission.ADMITTED:
                entry.stage, entry.deadline = RINGING, deadline
                tables.add(entry)
            else:
                tables.remove(entry, now)
            return verdict or operations.admit(tables, claim, now, deadline)

    def wait(self, claim: Claim, handle: str, now: float) -> Admission:
        with self.write(adding=True) as txn:
            tables = self.tables(txn)
            link, pool = tables.link, _shared_pool(tables, claim)
            if pool is None or tables.find(claim.key):
                return operations.wait(tables, claim, handle, now)
            claim = tables.rules.ranked(claim)
            asked = Entry(claim, ASKING, now, handle, txn.id(), now + self._timing.lease)
            tables.save(asked)
        verdict = _VERDICTS.get(self._ask(link, pool, "wait", *describe(pool, asked)))
        with self.write() as txn:
            tables = self.tables(txn)
            entry = _still_asking(tables, asked, link)
            return self._seat(tables, entry, verdict, now) if entry else Admission.FULL

    def _seat(
        self, tables: Tables, entry: Entry, verdict: Admission | None, now: float
    ) -> Admission:
        pool = tables.rules.pools.get(entry.claim.pool)
        if verdict is None or pool is None:
            tables.remove(entry, now)
            return operations.wait(tables, entry.claim, entry.handle, now)
        if verdict is Admission.FULL:
            operations.dismiss(tables, entry, CallEvent.REFUSED, now)
        elif verdict is Admission.QUEUE:
            entry.stage, entry.deadline = QUEUED, operations.next_reminder(pool, entry, now)
            tables.add(entry)
        else:
            entry.stage = GRANTED
            tables.add(entry)
            told = now + self._timing.victims if verdict is Admission.PREEMPT else None
            operations.grant(tables, entry, told)
        return verdict

    def resize(self, key: str, units: int, now: float) -> bool:
        with self.begin() as txn:
            tables = self.tables(txn)
            asked = tables.find(key)
        if asked is None or asked.stage < RINGING:
            return False
        link, pool = tables.link, _shared_pool(tables, asked.claim)
        fits = pool and self._ask(link, pool, "resize", call_id(key, asked.serial), units)
        if fits is None:
            return super().resize(key, units, now)
        if not fits and units > asked.claim.units:
            return False
        with self.write() as txn:
            tables = self.tables(txn)
            entry = tables.find(key)
            if entry is None or entry.serial != asked.serial:
                return False
            operations.set_units(tables, entry, units)
            tables.journal(entry)  # in case a report of its old size is on its way
            return True

    def release(self, key: str, now: float) -> Session | None:
        with self.write() as txn:
            tables = self.tables(txn)
            entry = operations.end(tables, key, now)
            if entry is None:
                return None
            pool = _shared_pool(tables, entry.claim)
            if pool is None:
                tables.journal(entry)
                operations.promote_after(tables, entry.claim, now)
        if pool is not None:
            self._ask(tables.link, pool, "release", call_id(key, entry.serial))
        return entry.session()

    def _ask(self, link: Link, pool: PoolRules, *arguments: str | bytes | int) -> Any:
        """None if Redis failed. Whatever it did or did not do, joining again puts it right."""
        try:
            return self._redis.on_pool(link, pool, *arguments)
        except OutageError as error:
            cut_off(self, link.epoch, str(error))
            return None

    def poll(self, now: float) -> list[Notification]:
        self._membership.step(now)
        return super().poll(now)

    def recover(self, now: float) -> None:
        super().recover(now)
        self._membership.join_now(now)

    def had_emergency_call(self, identities: Sequence[str], now: float) -> bool:
        if super().had_emergency_call(identities, now):
            return True
        link, _ = self._view()
        if link.phase == JOINED and identities:
            questions = [self._redis.commands.is_window_open(digest(each)) for each in identities]
            try:
                return any(self._redis.ask_each(link, questions))
            except OutageError as error:
                cut_off(self, link.epoch, str(error))
        return False

    def first_use(self, token: bytes, key: str, now: float, lifetime: float) -> bool:
        link, _ = self._view()
        if link.phase == JOINED:
            try:
                if not self._redis.ask(link, self._redis.commands.tie_token(token, key, lifetime)):
                    return False
            except OutageError as error:
                cut_off(self, link.epoch, str(error))
        return super().first_use(token, key, now, lifetime)

    def cluster_pools(self) -> list[PoolView]:
        link, pools = self._view()
        if link.phase == JOINED:
            with suppress(OutageError):  # an onlooker's failure does not cut the node off
                return [census.totals(self._redis, link, pool) for pool in pools]
        return self.pools()

    def holders(self, most: int) -> list[Holder]:
        link, pools = self._view()
        if link.phase == JOINED:
            with suppress(OutageError):
                found = (census.holders(self._redis, link, pool, most, self.now) for pool in pools)
                return [holder for holders in found for holder in holders]
        return [holder._replace(node=self._node) for holder in super().holders(most)]

    def cluster_state(self) -> ClusterState:
        link, _ = self._view()
        return ClusterState(self._node, link.phase == JOINED, link.nodes, link.problem)

    def _view(self) -> tuple[Link, list[PoolRules]]:
        with self.begin() as txn:
            tables = self.tables(txn)
        return tables.link, list(tables.rules.pools.values())

    def close(self) -> None:
        self._membership.close()
        self._redis.close()
        super().close()


def _shared_pool(tables: Tables, claim: Claim) -> PoolRules | None:
    """The call's pool, if Redis is to be asked about it."""
    return tables.rules.pools.get(claim.pool) if tables.link.phase == JOINED else None


def _still_asking(tables: Tables, asked: Entry, link: Link) -> Entry | None:
    """The call, unless it was cancelled while Redis was being asked."""
    entry = tables.find(asked.claim.key)
    if entry is not None and entry.serial != asked.serial:
        entry = None
    if entry is None or tables.link.epoch != link.epoch:
        tables.journal(asked)  # what Redis now holds of it may be wrong
    return entry
