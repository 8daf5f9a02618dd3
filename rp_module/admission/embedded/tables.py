"""One transaction's view of the embedded store: calls, and the totals and indexes over them."""

import marshal
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

from rp_module.admission.embedded import contacts
from rp_module.admission.embedded.records import (
    ALARM,
    ANSWERED,
    ASKING,
    BEGUN,
    CALL,
    CHANGED,
    EVENT,
    JOINING,
    JOURNAL,
    NEVER,
    NUMBER,
    PROTECTED,
    QUEUE,
    QUEUED,
    TALLY,
    TIME,
    VICTIM,
    Entry,
    Link,
    Tally,
    Transaction,
    scan,
)
from rp_module.admission.rules import PoolRules, Rules, kind_of
from rp_module.calls.states import CallEvent

_LAST_SERIAL = 2**64 - 1


class Filed(NamedTuple):
    """A call as an index knows it."""

    order: bytes  # comparable between the kinds of one index
    kind: str
    units: int
    key: str


class Tables:
    """Keeps the records consistent with one another. It judges nothing."""

    __slots__ = ("_events", "_tallies", "link", "rules", "txn")

    def __init__(self, txn: Transaction, rules: Rules, link: Link) -> None:
        self.txn = txn
        self.rules = rules
        self.link = link
        self._tallies: dict[bytes, Tally] = {}
        self._events = 0

    def find(self, key: str) -> Entry | None:
        encoded = self.txn.get(CALL + key.encode())
        return None if encoded is None else Entry.decode(encoded)

    def at(self, filed: Filed) -> Entry:
        return Entry.decode(self.txn.get(CALL + filed.key.encode()))

    def tally(self, account: bytes) -> Tally:
        tally = self._tallies.get(account)
        if tally is None:
            encoded = self.txn.get(TALLY + account)
            tally = Tally(*marshal.loads(encoded)) if encoded else Tally(0, {}, {})
            self._tallies[account] = tally
        return tally

    def add(self, entry: Entry) -> None:
        self.save(entry)
        self.file(entry, 1)
        if entry.claim.callers:
            contacts.begin_call(self.txn, entry.claim)
            self.journal_contacts(entry.claim.callers)

    def remove(self, entry: Entry, now: float) -> None:
        key = CALL + entry.claim.key.encode()
        self.txn.delete(key)
        if entry.alarm != NEVER:
            self.txn.delete(ALARM + TIME.pack(entry.alarm) + key)
        self.file(entry, -1)
        if entry.claim.callers and entry.stage != ASKING:
            contacts.end_call(self.txn, entry.claim, now, self.rules.window)
            self.journal_contacts(entry.claim.callers)

    def save(self, entry: Entry) -> None:
        """A deadline that moves away leaves its alarm behind, to be set again if it ever rings."""
        key = CALL + entry.claim.key.encode()
        if entry.deadline < entry.alarm:
            if entry.alarm != NEVER:
                self.txn.delete(ALARM + TIME.pack(entry.alarm) + key)
            entry.alarm = entry.deadline if entry.deadline > 0 else 0.0
            self.txn.put(ALARM + TIME.pack(entry.alarm) + key, b"")
        self.txn.put(key, entry.encode())

    def file(self, entry: Entry, sign: int) -> None:
        """Enter a call in its pool's totals and indexes (1), or take it out of them (-1)."""
        claim = entry.claim
        pool = self.rules.pools.get(claim.pool)
        if pool is None or entry.stage == ASKING:
            return
        kind = kind_of(claim)
        queued = entry.stage == QUEUED
        account = pool.account_for(claim.callee)
        for each in (account, pool.account) if pool.per_callee else (account,):
            tally = self.tally(each)
            tally.count(kind, queued, claim.units, sign)
            if tally.held or tally.waiting:
                self.txn.put(TALLY + each, marshal.dumps((tally.units, tally.held, tally.waiting)))
            else:
                self.txn.delete(TALLY + each)
        if queued or pool.has_victims:
            self._index(entry, account, sign)

    def mark_answered(self, entry: Entry) -> None:
        pool = self.rules.pools.get(entry.claim.pool)
        if pool is not None and pool.has_victims:
            account = pool.account_for(entry.claim.callee)
            self._index(entry, account, -1)
            entry.stage = ANSWERED
            self._index(entry, account, 1)
        entry.stage = ANSWERED
        if pool is not None and self.link.phase >= JOINING:
            self.txn.put(_journal_key(entry), b"", overwrite=False)

    def _index(self, entry: Entry, account: bytes, sign: int) -> None:
        claim = entry.claim
        if entry.stage == QUEUED:
            index, order = QUEUE, NUMBER.pack(entry.serial)
        elif claim.protected:
            return
        else:
            answered = b"\1" if entry.stage == ANSWERED else b"\0"
            index, order = VICTIM, answered + NUMBER.pack(_LAST_SERIAL - entry.serial)
        key = b"%b%b%b\0%b" % (index, account, kind_of(claim).encode(), order)
        if sign > 0:
            self.txn.put(key, marshal.dumps((claim.units, claim.key)))
            if claim.protected:
                filed = (order, kind_of(claim), claim.units, claim.key)
                self.txn.put(PROTECTED + account + order, marshal.dumps(filed))
        else:
            self.txn.delete(key)
            if claim.protected:
                self.txn.delete(PROTECTED + account + order)

    def protected_waiting(self, account: bytes) -> list[Filed]:
        """A kind does not tell: a call to any number may be granted an emergency call's value."""
        return [Filed(*marshal.loads(value)) for _, value in scan(self.txn, PROTECTED + account)]

    def first_waiting(self, account: bytes, kind: str) -> Filed:
        return next(self._filed(QUEUE, account, kind))

    def last_waiting(self, account: bytes, kind: str) -> Filed:
        prefix = QUEUE + account + kind.encode()
        cursor = self.txn.cursor()
        cursor.set_range(prefix + b"\1")  # the rules sort later, so there always is a next key
        cursor.prev()
        return Filed(cursor.key()[len(prefix) + 1 :], kind, *marshal.loads(cursor.value()))

    def first_victims(self, account: bytes, kind: str, most: int) -> list[Filed]:
        """Ringing before answered, then the newest. A call that costs nothing frees nothing."""
        return list(islice((f for f in self._filed(VICTIM, account, kind) if f.units), most))

    def _filed(self, index: bytes, account: bytes, kind: str) -> Iterator[Filed]:
        prefix = index + account + kind.encode() + b"\0"
        for key, value in scan(self.txn, prefix):
            yield Filed(key[len(prefix) :], kind, *marshal.loads(value))

    def queues(self) -> list[tuple[PoolRules, bytes]]:
        """Every pool instance in which a call waits."""
        keys = {key[1:13]: marshal.loads(value)[1] for key, value in scan(self.txn, QUEUE)}
        entries = ((self.find(key), account) for account, key in keys.items())
        return [(self.rules.pools[e.claim.pool], account) for e, account in entries if e]

    def announce(self, happening: CallEvent, entry: Entry, by: tuple[str, str] = ("", "")) -> None:
        self._events += 1
        key = EVENT + NUMBER.pack(self.txn.id()) + NUMBER.pack(self._events)
        self.txn.put(key, marshal.dumps((happening.name, entry.encode(), by)))

    def journal(self, entry: Entry, news: bytes = CHANGED) -> None:
        """Have the timer tell Redis what has become of this call.

        A node that is cut off keeps no journal, since it sends everything when it joins again.
        """
        if self.link.phase < JOINING or entry.claim.pool not in self.rules.pools:
            return
        key = _journal_key(entry)
        if not self.txn.get(key, b"").startswith(BEGUN):
            self.txn.put(key, news + entry.claim.pool.encode())
        elif self.txn.get(CALL + entry.claim.key.encode()) is None:
            self.txn.delete(key)  # Redis need never hear of it, so load cannot swamp the journal

    def journal_contacts(self, identities: tuple[str, ...]) -> None:
        if self.link.phase >= JOINING:
            for identity in identities:
                self.txn.put(JOURNAL + contacts.window_key(identity), b"")


def _journal_key(entry: Entry) -> bytes:
    """Its value is BEGUN or CHANGED and the pool; empty if the call was merely answered."""
    return JOURNAL + CALL + entry.claim.key.encode() + NUMBER.pack(entry.serial)
