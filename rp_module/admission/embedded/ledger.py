"""The ledger of one machine, in an LMDB file that all its processes map."""

import logging
import marshal
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import islice
from pathlib import Path

from rp_module.admission.embedded import contacts, ledger_file, operations, records
from rp_module.admission.embedded.records import (
    NEVER,
    POOLS_CHANGED,
    RINGING,
    Entry,
    Membership,
    Phase,
    Stage,
    Transaction,
    alarm_key,
    scan,
)
from rp_module.admission.embedded.tables import Tables
from rp_module.admission.ledger import (
    Admission,
    Claim,
    ClusterState,
    Holder,
    Mailbox,
    Notification,
    Place,
    PoolView,
    Result,
    Session,
)
from rp_module.admission.rules import UNMARKED, PoolRules, Rules
from rp_module.calls.states import CallEvent
from rp_module.policy.model import Policy

log = logging.getLogger(__name__)

_UPKEEP_INTERVAL = 0.25
_PAGE = 500


class EmbeddedLedger:
    """A `Ledger` that follows the rules in its file, so a process late to a reload does no harm."""

    def __init__(self, directory: Path, policy: Policy) -> None:
        self._file = ledger_file.acquire(directory, policy.callbacks.window)
        self._closed = False
        self.directory = directory
        self._opened_as = _cluster_identity(policy)
        self.begin = self._file.env.begin
        self.write = self._file.write
        self._header: tuple[bytes, Rules, Membership] = (b"", Rules.of(policy), Membership())
        self._last_upkeep = 0.0
        self.use(policy)

    def now(self) -> float:
        return self._file.clock.now()

    def reading(self) -> Tables:
        return self._tables_or_abort(self.begin())

    def writing(self, adding: bool = False) -> Tables:
        return self._tables_or_abort(self.write(adding))

    def _tables_or_abort(self, txn: Transaction) -> Tables:
        try:
            return self.tables(txn)
        except BaseException:
            txn.abort()
            raise

    def membership(self) -> Membership:
        with self.reading() as tables:
            return tables.membership

    def pool_rules(self) -> list[PoolRules]:
        with self.reading() as tables:
            return list(tables.rules.pools.values())

    def tables(self, txn: Transaction) -> Tables:
        header, rules, membership = self._header
        if txn.get(records.HEADER) != header:
            header = txn.get(records.HEADER)
            phase, *rest = marshal.loads(header)[1]
            membership = Membership(Phase(phase), *rest)
            rules = Rules.decode(marshal.loads(txn.get(records.RULES))[1])
            if membership.phase in (Phase.CUT_OFF, Phase.JOINING):
                rules = replace(rules, is_cut_off=True)
            self._header = (header, rules, membership)
        return Tables(txn, rules, membership)

    def set_membership(self, txn: Transaction, membership: Membership) -> None:
        txn.put(records.HEADER, marshal.dumps((txn.id(), (int(membership.phase), *membership[1:]))))
        self._forget_header()  # set twice in one transaction, it may read the same

    def _forget_header(self) -> None:
        self._header = (b"", *self._header[1:])

    def use(self, policy: Policy) -> None:
        self._policy = policy
        with self.write() as txn:
            stored = txn.get(records.RULES)
            generation = marshal.loads(stored)[0] if stored else -1
            if generation <= policy.generation:
                self._adopt(txn, self.now())
        if generation < policy.generation and _cluster_identity(policy) != self._opened_as:
            log.warning("The change to 'cluster' takes effect when the server is restarted.")

    def _adopt(self, txn: Transaction, now: float) -> None:
        stored = txn.get(records.RULES)
        rules = Rules.of(self._policy).encode()
        old = self.tables(txn) if stored else None
        txn.put(records.RULES, marshal.dumps((self._policy.generation, rules)))
        if old is None:
            self.set_membership(txn, Membership())
        elif marshal.loads(stored)[1] != rules:
            membership = old.membership
            changed = old.rules.divided_by_pool() != Rules.decode(rules).divided_by_pool()
            if changed and membership.phase >= Phase.JOINING:
                membership = membership._replace(phase=Phase.CUT_OFF, problem=POOLS_CHANGED)
            self.set_membership(txn, membership)
            tables = self.tables(txn)
            try:
                operations.recount(tables, old.rules)
                operations.promote_everywhere(tables, now)
            finally:
                self._forget_header()  # the transaction may yet be undone, and its id used again

    def begin_request(self) -> None:
        pass

    def admit(self, claim: Claim, now: float, deadline: float, may_wait: bool = True) -> Result:
        result = self._admit(claim, now, deadline)
        if not may_wait and result.admission in (Admission.QUEUE, Admission.PREEMPT):
            return result._replace(admission=Admission.FULL)
        return result

    def _admit(self, claim: Claim, now: float, deadline: float) -> Result:
        with self.writing(adding=True) as tables:
            return operations.admit(tables, claim, now, deadline)

    def enter(self, claim: Claim, now: float, deadline: float) -> bool:
        with self.writing(adding=True) as tables:
            if is_new := not tables.has(claim.key):
                operations.enter(tables, claim, now, deadline)
            return is_new

    def spare_units(self, pool: str) -> int:
        with self.reading() as tables:
            if not (rules := tables.rules.pools.get(pool)) or rules.divided:
                return 0
            return rules.rights_of(UNMARKED).ceiling - tables.totals(rules.instance).units

    def wait(self, claim: Claim, handle: str, now: float) -> Admission:
        with self.writing(adding=True) as tables:
            return operations.wait(tables, claim, handle, now)

    def get(self, key: str) -> Session | None:
        with self.begin() as txn:
            encoded = txn.get(records.CALL + key.encode())
        return None if encoded is None else Entry.decode(encoded).session()

    def update(
        self, key: str, deadline: float | None, data: bytes | None = None, answered: bool = False
    ) -> bool:
        with self.writing() as tables:
            entry = tables.find(key)
            if entry is None:
                return False
            if data is not None:
                entry.claim = entry.claim._replace(data=data)
            # Until it rings, the queue's timers hold.
            if deadline is not None and entry.stage >= RINGING:
                entry.deadline = deadline
            if answered and entry.stage is RINGING:
                tables.mark_answered(entry)
            tables.save(entry)
            return True

    def resize(self, key: str, units: Mapping[str, int], now: float) -> bool:
        with self.writing() as tables:
            entry = tables.find(key)
            if entry is None or entry.stage < Stage.RINGING:
                return False
            return operations.resize(tables, entry, units, now)

    def release(self, key: str, now: float, if_waiting: bool = False) -> Session | None:
        with self.writing() as tables:
            if entry := operations.take_out(tables, key, now, if_waiting):
                operations.promote_after(tables, now, entry)
        return entry.session() if entry else None

    def poll(self, now: float) -> list[Notification]:
        if abs(now - self._last_upkeep) > _UPKEEP_INTERVAL:
            self._last_upkeep = now
            self._upkeep()
        with self.begin() as txn:
            cursor = txn.cursor()
            cursor.first()
            if cursor.key() > alarm_key(now, b"\xff"):
                return []
        with self.writing() as tables:
            operations.ring_alarms(tables, now)
            return operations.take_notifications(tables, now)

    def _upkeep(self) -> None:
        # A reader that was killed pins its snapshot, and the file would grow without end.
        self._file.env.reader_check()
        with self.begin() as txn:
            stepped = self._file.clock.was_stepped(txn)
        if stepped:
            with self.write() as txn:
                self._file.clock.note_lag(txn)

    def recover(self, now: float) -> None:
        with self.write() as txn:
            self.set_membership(txn, Membership(Phase.ALONE))
            self._adopt(txn, now)  # whatever generation the last run had reached
            tables = self.tables(txn)
            for prefix in (records.EVENT, records.JOURNAL, records.PROTECTED):
                for key, _ in list(scan(txn, prefix)):
                    txn.delete(key)
            for entry in [Entry.decode(value) for _, value in scan(txn, records.CALL)]:
                if entry.stage != Stage.ANSWERED:
                    tables.remove(entry, now)
                elif entry.deadline == NEVER:
                    entry.deadline = now  # it was due, and the host died before it could act
                    tables.save(entry)

    def had_emergency_call(self, identities: Sequence[str], now: float) -> bool:
        with self.reading() as tables:
            txn, window = tables.txn, tables.rules.window
            return any(
                contacts.time_left(txn, key, now, window) > 0 or contacts.has_call_up(txn, key)
                for key in map(contacts.window_key, identities)
            )

    def note_emergency_contact(self, identities: Sequence[str], now: float) -> None:
        with self.writing(adding=True) as tables:
            for key in map(contacts.window_key, identities):
                contacts.open_window(tables.txn, key, now, tables.rules.window)
            tables.journal_contacts(tuple(identities))

    def first_use(self, token: bytes, key: str, now: float, lifetime: float) -> bool:
        with self.writing(adding=True) as tables:
            if tables.membership.phase == Phase.JOINING:
                tables.txn.put(records.JOURNAL + records.TOKEN + token, b"")
            return contacts.tie_token(tables.txn, records.TOKEN + token, key, now, lifetime)

    def pools(self) -> list[PoolView]:
        with self.reading() as tables:
            return [tables.totals(pool.instance).view(pool) for pool in tables.rules.pools.values()]

    def cluster_pools(self) -> list[PoolView]:
        return self.pools()

    def cluster_state(self) -> ClusterState | None:
        return None

    def holders(self, most: int) -> list[Holder]:
        wanted = {
            view.name: min(most, sum(view.sessions.values()) + sum(view.waiting.values()))
            for view in self.pools()
        }
        missing = sum(wanted.values())
        holders: list[Holder] = []
        for entry in self._entries():
            if len(holders) == missing:
                break
            for place in entry.counted_places():
                if wanted.get(place.pool):
                    wanted[place.pool] -= 1
                    holders.append(_holder(entry, place))
        return sorted(holders, key=lambda holder: (holder.pool, holder.since))

    def mailbox(self) -> Mailbox | None:
        return None

    def with_call_id(self, call_ids: Collection[str]) -> list[Session]:
        return [entry.session() for entry in self._entries() if entry.claim.call_id in call_ids]

    def protected_outside_pools(self, most: int) -> list[Session]:
        found = (e.session() for e in self._entries() if e.claim.protected and not e.claim.places)
        return sorted(islice(found, most), key=lambda session: session.since)

    def hang_up(self, key: str) -> None:
        with self.writing() as tables:
            if entry := tables.find(key):
                tables.notify(CallEvent.HANG_UP, entry)

    def _entries(self) -> Iterator[Entry]:
        """A page at a time, since no page of the file is reused while a reader lingers."""
        start = records.CALL
        while True:
            with self.begin() as txn:
                page = list(islice(scan(txn, records.CALL, start), _PAGE))
            if not page:
                return
            yield from (Entry.decode(value) for _, value in page)
            start = page[-1][0] + b"\0"

    def close(self) -> None:
        if not self._closed:
            self._closed = True
            self._file.release()


def _holder(entry: Entry, place: Place) -> Holder:
    return Holder(
        node="",
        pool=place.pool,
        party=place.party,
        call_id=entry.claim.call_id,
        value=entry.claim.value,
        units=place.units,
        state=entry.stage.state,
        since=entry.since,
        key=entry.claim.key,
    )


def _cluster_identity(policy: Policy) -> tuple[str, str, str] | None:
    cluster = policy.cluster
    return None if cluster is None else (cluster.redis, cluster.node, cluster.prefix)
