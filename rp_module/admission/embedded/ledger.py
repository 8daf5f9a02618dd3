"""The ledger of one machine, in an LMDB file that all its processes map."""

import logging
import marshal
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path

from rp_module.admission.embedded import contacts, ledger_file, operations
from rp_module.admission.embedded.records import (
    ALARM,
    ALONE,
    ANSWERED,
    ASKING,
    CALL,
    CUT_OFF,
    EVENT,
    HEAD,
    JOINING,
    JOURNAL,
    NEVER,
    POOLS_CHANGED,
    PROTECTED,
    RINGING,
    RULES,
    STATES,
    TIME,
    TOKEN,
    Entry,
    Link,
    Transaction,
    read_session,
    scan,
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
from rp_module.admission.rules import Rules
from rp_module.policy.model import Policy

log = logging.getLogger(__name__)

_UPKEEP_INTERVAL = 0.25
_PAGE = 500


class EmbeddedLedger:
    """Judges by the rules in the file, so a process that is late to a reload does no harm."""

    def __init__(self, directory: Path, policy: Policy) -> None:
        self._file = ledger_file.acquire(directory, policy.callbacks.window)
        self._closed = False
        self.directory = directory
        self._opened_as = _membership(policy)
        self.begin = self._file.env.begin
        self.write = self._file.write
        self._head: tuple[bytes, Rules, Link] = (b"", Rules.of(policy), Link())
        self._last_upkeep = 0.0
        self.use(policy)

    def now(self) -> float:
        return self._file.clock.now()

    def tables(self, txn: Transaction) -> Tables:
        head, rules, link = self._head
        if txn.get(HEAD) != head:
            head = txn.get(HEAD)
            link = Link(*marshal.loads(head)[1])
            rules = Rules.decode(marshal.loads(txn.get(RULES))[1])
            if link.phase in (CUT_OFF, JOINING):
                rules = rules.cut_off()
            self._head = (head, rules, link)
        return Tables(txn, rules, link)

    def set_link(self, txn: Transaction, link: Link) -> None:
        txn.put(HEAD, marshal.dumps((txn.id(), link[:])))
        self._forget_head()  # set twice in one transaction, it may read the same

    def _forget_head(self) -> None:
        self._head = (b"", *self._head[1:])

    def use(self, policy: Policy) -> None:
        self._policy = policy
        with self.write() as txn:
            stored = txn.get(RULES)
            generation = marshal.loads(stored)[0] if stored else -1
            if generation <= policy.generation:
                self._adopt(txn, self.now())
        if generation < policy.generation and _membership(policy) != self._opened_as:
            log.warning("The change to 'cluster' takes effect when the server is restarted.")

    def _adopt(self, txn: Transaction, now: float) -> None:
        stored = txn.get(RULES)
        rules = Rules.of(self._policy).encode()
        old = self.tables(txn) if stored else None
        txn.put(RULES, marshal.dumps((self._policy.generation, rules)))
        if old is None:
            self.set_link(txn, Link())
        elif marshal.loads(stored)[1] != rules:
            link = old.link
            if link.phase >= JOINING and old.rules.instancing() != Rules.decode(rules).instancing():
                link = link._replace(phase=CUT_OFF, problem=POOLS_CHANGED)
            self.set_link(txn, link)
            tables = self.tables(txn)
            try:
                operations.refile(tables, old.rules)
                operations.promote_everywhere(tables, now)
            finally:
                self._forget_head()  # the transaction may yet be undone, and its id used again

    def begin_request(self) -> None:
        pass

    def admit(self, claim: Claim, now: float, deadline: float, may_wait: bool = True) -> Admission:
        with self.write(adding=True) as txn:
            verdict = operations.admit(self.tables(txn), claim, now, deadline)
        return verdict if may_wait else operations.without_waiting(verdict)

    def wait(self, claim: Claim, handle: str, now: float) -> Admission:
        with self.write(adding=True) as txn:
            return operations.wait(self.tables(txn), claim, handle, now)

    def get(self, key: str) -> Session | None:
        with self.begin() as txn:
            encoded = txn.get(CALL + key.encode())
        return None if encoded is None else read_session(encoded)

    def update(
        self, key: str, deadline: float | None, data: bytes | None = None, answered: bool = False
    ) -> bool:
        with self.write() as txn:
            tables = self.tables(txn)
            entry = tables.find(key)
            if entry is None:
                return False
            if data is not None:
                entry.claim = tuple.__new__(Claim, (*entry.claim[:-1], data))
            if deadline is not None and entry.stage >= RINGING:  # else the queue's timers hold
                entry.deadline = deadline
            if answered and entry.stage == RINGING:
                tables.mark_answered(entry)
            tables.save(entry)
            return True

    def resize(self, key: str, units: int, now: float) -> bool:
        with self.write() as txn:
            tables = self.tables(txn)
            entry = tables.find(key)
            if entry is None or entry.stage < RINGING:
                return False
            return operations.resize(tables, entry, units, now)

    def release(self, key: str, now: float) -> Session | None:
        with self.write() as txn:
            tables = self.tables(txn)
            if entry := operations.end(tables, key, now):
                operations.promote_after(tables, entry.claim, now)
        return entry.session() if entry else None

    def poll(self, now: float) -> list[Notification]:
        if abs(now - self._last_upkeep) > _UPKEEP_INTERVAL:
            self._last_upkeep = now
            self._upkeep()
        with self.begin() as txn:
            cursor = txn.cursor()
            cursor.first()
            if cursor.key() > ALARM + TIME.pack(now) + b"\xff":
                return []
        with self.write() as txn:
            tables = self.tables(txn)
            operations.ring_alarms(tables, now)
            return operations.hand_out(tables, now)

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
            self.set_link(txn, Link(ALONE))
            self._adopt(txn, now)  # whatever generation the last run had reached
            tables = self.tables(txn)
            for key, _ in [*scan(txn, EVENT), *scan(txn, JOURNAL), *scan(txn, PROTECTED)]:
                txn.delete(key)
            for entry in [Entry.decode(value) for _, value in scan(txn, CALL)]:
                if entry.stage != ANSWERED:
                    tables.remove(entry, now)
                elif entry.deadline == NEVER:
                    entry.deadline = now  # it was due, and the host died before it could act
                    tables.save(entry)

    def had_emergency_call(self, identities: Sequence[str], now: float) -> bool:
        with self.begin() as txn:
            window = self.tables(txn).rules.window
            return any(
                contacts.time_left(txn, key, now, window) > 0 or contacts.has_call_up(txn, key)
                for key in map(contacts.window_key, identities)
            )

    def note_emergency_contact(self, identities: Sequence[str], now: float) -> None:
        with self.write(adding=True) as txn:
            tables = self.tables(txn)
            for identity in identities:
                contacts.open_window(txn, contacts.window_key(identity), now, tables.rules.window)
            tables.journal_contacts(tuple(identities))

    def first_use(self, token: bytes, key: str, now: float, lifetime: float) -> bool:
        with self.write(adding=True) as txn:
            if self.tables(txn).link.phase == JOINING:
                txn.put(JOURNAL + TOKEN + token, b"")
            return contacts.tie_token(txn, TOKEN + token, key, now, lifetime)

    def pools(self) -> list[PoolView]:
        with self.begin() as txn:
            tables = self.tables(txn)
            return [tables.tally(pool.account).view(pool) for pool in tables.rules.pools.values()]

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
            _, call_id, pool, callee, value, units, *_ = entry.claim
            if wanted.get(pool) and entry.stage != ASKING:
                wanted[pool] -= 1
                state = STATES[entry.stage]
                holders.append(Holder("", pool, callee, call_id, value, units, state, entry.since))
        return sorted(holders, key=lambda holder: (holder.pool, holder.since))

    def _entries(self) -> Iterator[Entry]:
        """A page at a time, since no page of the file is reused while a reader lingers."""
        start = CALL
        while True:
            with self.begin() as txn:
                page = list(islice(scan(txn, CALL, start), _PAGE))
            if not page:
                return
            yield from (Entry.decode(value) for _, value in page)
            start = page[-1][0] + b"\0"

    def close(self) -> None:
        if not self._closed:
            self._closed = True
            self._file.release()


def _membership(policy: Policy) -> tuple[str, str, str] | None:
    cluster = policy.cluster
    return None if cluster is None else (cluster.redis, cluster.node, cluster.prefix)
