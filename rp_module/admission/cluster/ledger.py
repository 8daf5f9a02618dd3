"""The ledger of a node in a cluster.

The embedded store still holds all of the node's own calls, and admits them whenever Redis cannot.
No process holds the store's write lock while it waits for Redis.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from rp_module.admission.cluster import status
from rp_module.admission.cluster.address import parse_address
from rp_module.admission.cluster.channels import RequestChannel
from rp_module.admission.cluster.commands import call_arguments, redis_id
from rp_module.admission.cluster.connection import Command, OutageError
from rp_module.admission.cluster.mailbox import RedisMailbox
from rp_module.admission.cluster.member import Member, cut_off
from rp_module.admission.cluster.timing import Timing
from rp_module.admission.embedded import operations
from rp_module.admission.embedded.ledger import EmbeddedLedger
from rp_module.admission.embedded.records import Entry, Membership, Phase, Stage
from rp_module.admission.embedded.tables import Tables
from rp_module.admission.ledger import (
    Admission,
    Claim,
    ClusterState,
    Holder,
    Notification,
    PoolView,
    Result,
    Session,
)
from rp_module.admission.rules import PoolRules, digest
from rp_module.calls.states import CallEvent
from rp_module.policy.model import Cluster, Policy

_DEFAULT_TIMING = Timing()


class ClusterLedger(EmbeddedLedger):
    """A `Ledger` that asks Redis about pooled calls for as long as its node is joined."""

    def __init__(
        self, directory: Path, policy: Policy, cluster: Cluster, timing: Timing = _DEFAULT_TIMING
    ) -> None:
        address = parse_address(cluster.redis)
        super().__init__(directory, policy)
        self._node, self._cluster = cluster.node, cluster
        self._timing = timing
        self._redis = RequestChannel(address, cluster, timing)
        self._member = Member(self, address, cluster, timing)
        if self.membership().phase == Phase.ALONE:
            cut_off(self, "", "joining the cluster")

    def begin_request(self) -> None:
        self._redis.begin_request()

    def _admit(self, claim: Claim, now: float, deadline: float) -> Result:
        with self.writing(adding=True) as tables:
            membership, rules, pools = tables.membership, tables.rules, _shared_pools(tables, claim)
            if not pools or tables.has(claim.key):
                return operations.admit(tables, claim, now, deadline)
            asked = self._begin_asking(tables, claim, "", now)
            call = _arguments(tables, asked)
        all_rights = (demand.rights for demand in rules.demands(asked.claim))
        ceilings = (rights.ceiling if rights.limit is None else -1 for rights in all_rights)
        reply = self._ask(membership, pools, "admit", *ceilings, *call)
        result = _result(reply)
        with self.writing() as tables:
            entry = _still_asking(tables, asked, membership)
            if entry is None:
                return Result(Admission.FULL)  # whatever Redis said, it holds no place now
            if result and result.admission is Admission.ADMITTED:
                entry.stage, entry.deadline = Stage.RINGING, deadline
                tables.add(entry)
            else:
                tables.remove(entry, now)
            return result or operations.admit(tables, asked.claim, now, deadline)

    def wait(self, claim: Claim, handle: str, now: float) -> Admission:
        with self.writing(adding=True) as tables:
            membership, pools = tables.membership, _shared_pools(tables, claim)
            if not pools or tables.has(claim.key):
                return operations.wait(tables, claim, handle, now)
            asked = self._begin_asking(tables, claim, handle, now)
            call = _arguments(tables, asked)
        result = _result(self._ask(membership, pools, "wait", *call))
        with self.writing() as tables:
            entry = _still_asking(tables, asked, membership)
            return self._apply_wait(tables, entry, result, now) if entry else Admission.FULL

    def _begin_asking(self, tables: Tables, claim: Claim, handle: str, now: float) -> Entry:
        entry = tables.new_entry(operations.prepare(tables, claim), Stage.ASKING, now, handle)
        entry.deadline = now + self._timing.lease
        tables.save(entry)
        return entry

    def _apply_wait(
        self, tables: Tables, entry: Entry, result: Result | None, now: float
    ) -> Admission:
        if result is None or (result.full_pool and result.full_pool not in tables.rules.pools):
            tables.remove(entry, now)
            return operations.wait(tables, entry.claim, entry.handle, now)
        admission, entry.full_pool = result
        if admission is Admission.FULL:
            operations.dismiss(tables, entry, CallEvent.REFUSED, now)
        elif admission is Admission.QUEUE:
            operations.enqueue(tables, entry, now)
        else:
            entry.stage = Stage.GRANTED
            tables.add(entry)
            told = now + self._timing.victims if admission is Admission.PREEMPT else None
            operations.grant(tables, entry, told)
        return admission

    def resize(self, key: str, units: Mapping[str, int], now: float) -> bool:
        with self.reading() as tables:
            asked = tables.find(key)
        if asked is None or asked.stage < Stage.RINGING:
            return False
        if not (pools := _shared_pools(tables, asked.claim)):
            return super().resize(key, units, now)
        before = asked.claim.units
        sizes = {pool.name: units.get(pool.name, before[pool.name]) for pool in pools}
        call = redis_id(key, asked.serial)
        if (fits := self._ask(tables.membership, pools, "resize", call, *sizes.values())) is None:
            return super().resize(key, units, now)
        if not fits and any(size > before[name] for name, size in sizes.items()):
            return False
        with self.writing() as tables:
            entry = tables.find(key, asked.serial)
            if entry is None:
                return False
            operations.set_units(tables, entry, units)
            tables.journal(entry)  # in case a report of its old size is on its way
            return True

    def release(self, key: str, now: float, if_waiting: bool = False) -> Session | None:
        with self.writing() as tables:
            if not (entry := operations.take_out(tables, key, now, if_waiting)):
                return None
            if not (pools := _shared_pools(tables, entry.claim)):
                tables.journal(entry)
                operations.promote_after(tables, now, entry)
        if pools:
            self._ask(tables.membership, pools, "release", redis_id(key, entry.serial))
        return entry.session()

    def _ask(
        self, membership: Membership, pools: list[PoolRules], *arguments: str | bytes | int
    ) -> Any:
        """None if Redis failed. Whatever it did or did not do, joining again puts it right."""
        try:
            return self._redis.on_pools(membership, pools, *arguments)
        except OutageError as error:
            cut_off(self, membership.epoch, str(error))
            return None

    def poll(self, now: float) -> list[Notification]:
        self._member.step(now)
        return super().poll(now)

    def recover(self, now: float) -> None:
        super().recover(now)
        self._member.join_now(now)

    def had_emergency_call(self, identities: Sequence[str], now: float) -> bool:
        if super().had_emergency_call(identities, now):
            return True
        membership = self.membership()
        if membership.phase == Phase.JOINED and identities:
            questions = [self._redis.commands.is_window_open(digest(each)) for each in identities]
            try:
                return any(self._redis.ask_each(membership, questions))
            except OutageError as error:
                cut_off(self, membership.epoch, str(error))
        return False

    def first_use(self, token: bytes, key: str, now: float, lifetime: float) -> bool:
        membership = self.membership()
        if membership.phase == Phase.JOINED:
            try:
                tie = self._redis.commands.tie_token(token, key, lifetime)
                if not self._redis.ask(membership, tie):
                    return False
            except OutageError as error:
                cut_off(self, membership.epoch, str(error))
        return super().first_use(token, key, now, lifetime)

    def cluster_pools(self) -> list[PoolView]:
        membership, pools = self.membership(), self.pool_rules()
        if membership.phase == Phase.JOINED:
            with suppress(OutageError):  # an onlooker's failure does not cut the node off
                return [status.totals(self._redis, membership, pool) for pool in pools]
        return self.pools()

    def holders(self, most: int) -> list[Holder]:
        membership, pools = self.membership(), self.pool_rules()
        if membership.phase == Phase.JOINED:
            with suppress(OutageError):
                found = []
                for pool in pools:
                    found += status.holders(self._redis, membership, pool, most, self.now)
                return found
        return [holder._replace(node=self._node) for holder in super().holders(most)]

    def mailbox(self) -> RedisMailbox:
        return RedisMailbox(self._cluster, self.membership)

    def cluster_state(self) -> ClusterState:
        membership = self.membership()
        return ClusterState(
            self._node, membership.phase == Phase.JOINED, membership.nodes, membership.problem
        )

    def close(self) -> None:
        self._member.close()
        self._redis.close()
        super().close()


def _shared_pools(tables: Tables, claim: Claim) -> list[PoolRules]:
    """The call's pools, if Redis is to be asked about it."""
    return tables.rules.pools_of(claim) if tables.membership.phase == Phase.JOINED else []


def _arguments(tables: Tables, asked: Entry) -> Command:
    """A new call, and the id of the one that it replaces, if any."""
    call = call_arguments(tables.rules, asked)
    old = tables.find(asked.claim.replaces) if asked.claim.replaces else None
    return (*call, redis_id(old.claim.key, old.serial)) if old else call


def _result(reply: bytes | None) -> Result | None:
    if reply is None:
        return None
    admission, _, full_pool = reply.decode().partition(" ")
    return Result(Admission[admission], full_pool)


def _still_asking(tables: Tables, asked: Entry, membership: Membership) -> Entry | None:
    """The call, unless it was cancelled while Redis was being asked."""
    entry = tables.find(asked.claim.key, asked.serial)
    if entry is None or tables.membership.epoch != membership.epoch:
        tables.journal(asked)  # what Redis now holds of it may be wrong
    return entry
