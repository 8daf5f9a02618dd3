"""One transaction's view of the embedded store: calls, and the totals and indexes over them."""

import marshal
from collections.abc import Iterator
from itertools import islice
from operator import attrgetter
from typing import NamedTuple, Self

from rp_module.admission.embedded import contacts, records
from rp_module.admission.embedded.records import (
    ANSWERED,
    BEGUN,
    CHANGED,
    NEVER,
    NUMBER,
    QUEUED,
    Entry,
    Membership,
    Phase,
    Stage,
    Totals,
    Transaction,
    alarm_key,
    scan,
)
from rp_module.admission.ledger import Claim
from rp_module.admission.rules import PoolRules, Rules, kind_of
from rp_module.calls.states import CallEvent

_LAST_SERIAL = 2**64 - 1
_PREFIX = b"%b%b%b\0"  # of an index, an instance and a kind
_JOINING = Phase.JOINING
_waiting = attrgetter("waiting")


class IndexedCall(NamedTuple):
    """A call as an index knows it."""

    order: bytes  # comparable between the kinds of one index
    kind: str
    units: int
    key: str


class Tables:
    """Reads and writes the records in one transaction, and keeps them consistent."""

    def __init__(self, txn: Transaction, rules: Rules, membership: Membership) -> None:
        self.txn = txn
        self.rules = rules
        self.membership = membership
        self._totals: dict[bytes, Totals] = {}
        self._events = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *failure: object) -> None:
        """Commits, or after an exception aborts."""
        self.txn.__exit__(*failure)

    def new_entry(self, claim: Claim, stage: Stage, now: float, handle: str = "") -> Entry:
        """Not yet stored."""
        return Entry(claim, stage, now, handle, self.txn.id())

    def has(self, key: str) -> bool:
        return self.txn.get(records.CALL + key.encode()) is not None

    def find(self, key: str, serial: int | None = None) -> Entry | None:
        """With a `serial`, that very call and not a later one under the same key."""
        encoded = self.txn.get(records.CALL + key.encode())
        entry = None if encoded is None else Entry.decode(encoded)
        return entry if entry and serial in (None, entry.serial) else None

    def at(self, indexed: IndexedCall) -> Entry:
        return Entry.decode(self.txn.get(records.CALL + indexed.key.encode()))

    def totals(self, instance: bytes) -> Totals:
        totals = self._totals.get(instance)
        if totals is None:
            encoded = self.txn.get(records.TOTALS + instance)
            totals = Totals(*marshal.loads(encoded)) if encoded else Totals(0, {}, {})
            self._totals[instance] = totals
        return totals

    def add(self, entry: Entry) -> None:
        self.save(entry)
        self.count(entry, 1)
        if entry.claim.callers:
            contacts.begin_call(self.txn, entry.claim)
            self.journal_contacts(entry.claim.callers)

    def remove(self, entry: Entry, now: float) -> None:
        key = records.CALL + entry.claim.key.encode()
        self.txn.delete(key)
        if entry.alarm != NEVER:
            self.txn.delete(alarm_key(entry.alarm, key))
        self.count(entry, -1)
        if entry.claim.callers and entry.stage != Stage.ASKING:
            contacts.end_call(self.txn, entry.claim, now, self.rules.window)
            self.journal_contacts(entry.claim.callers)

    def save(self, entry: Entry) -> None:
        """A deadline that moves away leaves its alarm behind, to be set again if it ever rings."""
        key = records.CALL + entry.claim.key.encode()
        if entry.deadline < entry.alarm:
            if entry.alarm != NEVER:
                self.txn.delete(alarm_key(entry.alarm, key))
            entry.alarm = entry.deadline if entry.deadline > 0 else 0.0
            self.txn.put(alarm_key(entry.alarm, key), b"")
        self.txn.put(key, entry.encode())

    def count(self, entry: Entry, sign: int) -> None:
        """Enter a call in its pools' totals and indexes (1), or take it out of them (-1)."""
        txn, kind, queued = self.txn, kind_of(entry.claim), entry.stage is QUEUED
        indexed = []
        for pool, instance, units in self.counted_in(entry):
            for each in (instance, pool.instance) if pool.divided else (instance,):
                totals = self._totals.get(each) or self.totals(each)
                totals.add(kind, queued, units, sign)
                if totals.held or totals.waiting:
                    encoded = marshal.dumps((totals.units, totals.held, totals.waiting))
                    txn.put(records.TOTALS + each, encoded)
                else:
                    txn.delete(records.TOTALS + each)
            if queued or pool.has_victims:
                indexed.append((instance, units))
        if indexed:
            self._index(entry, kind, indexed, sign)

    def counted_in(self, entry: Entry) -> list[tuple[PoolRules, bytes, int]]:
        """The instances in which it holds its units, or the one in which it waits for them."""
        found = []
        for name, party, units, _ in entry.counted_places():
            if pool := self.rules.pools.get(name):
                found.append((pool, pool.instance_for(party), units))
        return found

    def has_met_a_queue(self) -> bool:
        """Whether a call waits in any instance whose totals this transaction has read."""
        return any(map(_waiting, self._totals.values()))

    def mark_answered(self, entry: Entry) -> None:
        """For a ringing call."""
        txn, kind, entry.stage = self.txn, kind_of(entry.claim).encode(), ANSWERED
        newest_first = NUMBER.pack(_LAST_SERIAL - entry.serial)
        for pool, instance, _ in () if entry.claim.protected else self.counted_in(entry):
            if pool.has_victims:
                prefix = _PREFIX % (records.VICTIM, instance, kind)
                txn.put(prefix + b"\1" + newest_first, txn.pop(prefix + b"\0" + newest_first))
        if self._keeps_journal(entry):
            txn.put(_journal_key(entry), b"", overwrite=False)

    def _index(self, entry: Entry, kind: str, places: list[tuple[bytes, int]], sign: int) -> None:
        txn, claim = self.txn, entry.claim
        if entry.stage is QUEUED:
            index, order = records.QUEUE, NUMBER.pack(entry.serial)
        elif claim.protected:
            return
        else:
            answered = b"\1" if entry.stage is ANSWERED else b"\0"
            index, order = records.VICTIM, answered + NUMBER.pack(_LAST_SERIAL - entry.serial)
        for instance, units in places:
            key = _PREFIX % (index, instance, kind.encode()) + order
            if sign > 0:
                txn.put(key, marshal.dumps((units, claim.key)))
                if claim.protected:
                    indexed = (order, kind, units, claim.key)
                    txn.put(records.PROTECTED + instance + order, marshal.dumps(indexed))
            else:
                txn.delete(key)
                if claim.protected:
                    txn.delete(records.PROTECTED + instance + order)

    def protected_waiting(self, instance: bytes) -> list[IndexedCall]:
        """A kind does not tell: a call to any number may be granted an emergency call's value."""
        return [
            IndexedCall(*marshal.loads(value))
            for _, value in scan(self.txn, records.PROTECTED + instance)
        ]

    def first_waiting(self, instance: bytes, kind: str) -> IndexedCall:
        return next(self._indexed(records.QUEUE, instance, kind))

    def last_waiting(self, instance: bytes, kind: str) -> IndexedCall:
        prefix = records.QUEUE + instance + kind.encode()
        cursor = self.txn.cursor()
        cursor.set_range(prefix + b"\1")  # the rules sort later, so there always is a next key
        cursor.prev()
        return IndexedCall(cursor.key()[len(prefix) + 1 :], kind, *marshal.loads(cursor.value()))

    def first_victims(self, instance: bytes, kind: str, most: int) -> list[IndexedCall]:
        """Ringing before answered, then the newest. A call that costs nothing frees nothing."""
        return list(
            islice((f for f in self._indexed(records.VICTIM, instance, kind) if f.units), most)
        )

    def _indexed(self, index: bytes, instance: bytes, kind: str) -> Iterator[IndexedCall]:
        prefix = _PREFIX % (index, instance, kind.encode())
        for key, value in scan(self.txn, prefix):
            yield IndexedCall(key[len(prefix) :], kind, *marshal.loads(value))

    def queues(self) -> dict[str, set[bytes]]:
        """By pool, the instances in which a call waits."""
        keys = {key[1:13]: marshal.loads(value)[1] for key, value in scan(self.txn, records.QUEUE)}
        instances: dict[str, set[bytes]] = {name: set() for name in self.rules.pools}
        for instance, key in keys.items():
            if entry := self.find(key):
                instances[entry.waits_in].add(instance)
        return instances

    def notify(self, event: CallEvent, entry: Entry, by: tuple[str, str] = ("", "")) -> None:
        """The notification names the entry's `full_pool`."""
        self._events += 1
        key = records.EVENT + NUMBER.pack(self.txn.id()) + NUMBER.pack(self._events)
        self.txn.put(key, marshal.dumps((event.name, entry.encode(), by)))

    def journal(self, entry: Entry, change: bytes = CHANGED) -> None:
        """Have the timer tell Redis what has become of this call."""
        if not self._keeps_journal(entry):
            return
        key = _journal_key(entry)
        if not self.txn.get(key, b"").startswith(BEGUN):
            self.txn.put(key, change + ",".join(entry.claim.units).encode())
        elif not self.has(entry.claim.key):
            self.txn.delete(key)  # Redis need never hear of it, so load cannot swamp the journal

    def _keeps_journal(self, entry: Entry) -> bool:
        """A node that is cut off keeps none, since it sends everything when it joins again."""
        return self.membership.phase >= _JOINING and bool(self.rules.pools_of(entry.claim))

    def journal_contacts(self, identities: tuple[str, ...]) -> None:
        if self.membership.phase >= Phase.JOINING:
            for identity in identities:
                self.txn.put(records.JOURNAL + contacts.window_key(identity), b"")


def _journal_key(entry: Entry) -> bytes:
    """Its value is BEGUN or CHANGED and the pools; empty if the call was merely answered."""
    return records.JOURNAL + records.CALL + entry.claim.key.encode() + NUMBER.pack(entry.serial)
