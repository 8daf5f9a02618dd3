"""The ledger of a node in a cluster.

The embedded store still holds all of the node's own calls, and judges them whenever Redis cannot.
No process holds the store's write lock while it waits for Redis.
"""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from rp_module.admission import transitions
from rp_module.admission.books import Books
from rp_module.admission.cluster import census
from rp_module.admission.cluster.address import parse_address
from rp_module.admission.cluster.channels import RequestChannel
from rp_module.admission.cluster.commands import call_id, describe
from rp_module.admission.cluster.connection import OutageError
from rp_module.admission.cluster.membership import Membership, cut_off
from rp_module.admission.cluster.timing import Timing
from rp_module.admission.embedded import EmbeddedLedger
from rp_module.admission.ledger import (
    Claim,
    ClusterState,
    Event,
    Happening,
    Holder,
    PoolView,
    Session,
    Verdict,
)
from rp_module.admission.records import (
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
from rp_module.admission.rules import PoolRules, digest, kind_of
from rp_module.policy.model import Cluster, Policy

_VERDICTS = {verdict.name.encode(): verdict for verdict in Verdict}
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

    def admit(self, claim: Claim, now: float, deadline: float, may_wait: bool = True) -> Verdict:
        verdict = self._admit(claim, now, deadline)
        return verdict if may_wait else transitions.without_waiting(verdict)

    def _admit(self, claim: Claim, now: float, deadline: float) -> Verdict:
        with self.write(adding=True) as txn:
            books = self.books(txn)
            link, pool = books.link, _shared_pool(books, claim)
            if pool is None or txn.get(CALL + claim.key.encode()) is not None:
                return transitions.admit(books, claim, now, deadline)
            claim = books.rules.ranked(claim)
            asked = Entry(claim, ASKING, now, "", txn.id(), now + self._timing.lease)
            books.save(asked)
        standing = pool.standing(kind_of(claim))
        ceiling = standing.ceiling if standing.limit is None else -1
        verdict = _VERDICTS.get(self._ask(link, pool, "admit", ceiling, *describe(pool, asked)))
        with self.write() as txn:
            books = self.books(txn)
            entry = _still_asking(books, asked, link)
            if entry is None:
                return Verdict.FULL  # whatever Redis said, it holds no place now
            if verdict is Verdict.ADMITTED:
                entry.stage, entry.deadline = RINGING, deadline
                books.add(entry)
            else:
                books.remove(entry, now)
            return verdict or transitions.admit(books, claim, now, deadline)

    def wait(self, claim: Claim, handle: str, now: float) -> Verdict:
        with self.write(adding=True) as txn:
            books = self.books(txn)
            link, pool = books.link, _shared_pool(books, claim)
            if pool is None or books.find(claim.key):
                return transitions.wait(books, claim, handle, now)
            claim = books.rules.ranked(claim)
            asked = Entry(claim, ASKING, now, handle, txn.id(), now + self._timing.lease)
            books.save(asked)
        verdict = _VERDICTS.get(self._ask(link, pool, "wait", *describe(pool, asked)))
        with self.write() as txn:
            books = self.books(txn)
            entry = _still_asking(books, asked, link)
            return self._seat(books, entry, verdict, now) if entry else Verdict.FULL

    def _seat(self, books: Books, entry: Entry, verdict: Verdict | None, now: float) -> Verdict:
        pool = books.rules.pools.get(entry.claim.pool)
        if verdict is None or pool is None:
            books.remove(entry, now)
            return transitions.wait(books, entry.claim, entry.handle, now)
        if verdict is Verdict.FULL:
            transitions.dismiss(books, entry, Happening.REFUSED, now)
        elif verdict is Verdict.QUEUE:
            entry.stage, entry.deadline = QUEUED, transitions.next_reminder(pool, entry, now)
            books.add(entry)
        else:
            entry.stage = GRANTED
            books.add(entry)
            told = now + self._timing.victims if verdict is Verdict.PREEMPT else None
            transitions.grant(books, entry, told)
        return verdict

    def resize(self, key: str, units: int, now: float) -> bool:
        with self.begin() as txn:
            books = self.books(txn)
            asked = books.find(key)
        if asked is None or asked.stage < RINGING:
            return False
        link, pool = books.link, _shared_pool(books, asked.claim)
        fits = pool and self._ask(link, pool, "resize", call_id(key, asked.serial), units)
        if fits is None:
            return super().resize(key, units, now)
        if not fits and units > asked.claim.units:
            return False
        with self.write() as txn:
            books = self.books(txn)
            entry = books.find(key)
            if entry is None or entry.serial != asked.serial:
                return False
            transitions.set_units(books, entry, units)
            books.journal(entry)  # in case a report of its old size is on its way
            return True

    def release(self, key: str, now: float) -> Session | None:
        with self.write() as txn:
            books = self.books(txn)
            entry = transitions.end(books, key, now)
            if entry is None:
                return None
            pool = _shared_pool(books, entry.claim)
            if pool is None:
                books.journal(entry)
                transitions.promote_after(books, entry.claim, now)
        if pool is not None:
            self._ask(books.link, pool, "release", call_id(key, entry.serial))
        return entry.session()

    def _ask(self, link: Link, pool: PoolRules, *arguments: str | bytes | int) -> Any:
        """None if Redis failed. Whatever it did or did not do, joining again puts it right."""
        try:
            return self._redis.on_pool(link, pool, *arguments)
        except OutageError as error:
            cut_off(self, link.epoch, str(error))
            return None

    def poll(self, now: float) -> list[Event]:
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
            books = self.books(txn)
        return books.link, list(books.rules.pools.values())

    def close(self) -> None:
        self._membership.close()
        self._redis.close()
        super().close()


def _shared_pool(books: Books, claim: Claim) -> PoolRules | None:
    """The call's pool, if Redis is to be asked about it."""
    return books.rules.pools.get(claim.pool) if books.link.phase == JOINED else None


def _still_asking(books: Books, asked: Entry, link: Link) -> Entry | None:
    """The call, unless it was cancelled while Redis was being asked."""
    entry = books.find(asked.claim.key)
    if entry is not None and entry.serial != asked.serial:
        entry = None
    if entry is None or books.link.epoch != link.epoch:
        books.journal(asked)  # what Redis now holds of it may be wrong
    return entry
