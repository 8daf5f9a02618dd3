"""The changes that a call goes through in the embedded store, each within one transaction."""

import marshal
from itertools import islice, takewhile

from rp_module.admission import contacts
from rp_module.admission.books import Books
from rp_module.admission.judgement import can_ever_fit, has_room, judge, next_in_line
from rp_module.admission.ledger import Claim, Event, Happening, Verdict
from rp_module.admission.records import (
    ALARM,
    ASKING,
    BEGUN,
    CALL,
    EVENT,
    GRANTED,
    JOINED,
    NEVER,
    QUEUED,
    RINGING,
    TIME,
    Entry,
    scan,
)
from rp_module.admission.rules import PoolRules, Rules

_ALARMS_AT_ONCE = 500  # keeps the write lock short; the next poll takes the rest


def admit(books: Books, claim: Claim, now: float, deadline: float) -> Verdict:
    if books.txn.get(CALL + claim.key.encode()) is not None:
        return Verdict.KNOWN
    claim = books.rules.ranked(claim)
    pool = books.rules.pools.get(claim.pool)
    if pool is not None:
        account = pool.account_for(claim.callee)
        verdict = judge(books, pool, account, claim).verdict
        if verdict is not Verdict.ADMITTED:
            return verdict
    entry = Entry(claim, RINGING, now, "", books.txn.id(), deadline)
    books.add(entry)
    books.journal(entry, BEGUN)
    return Verdict.ADMITTED


def without_waiting(verdict: Verdict) -> Verdict:
    return Verdict.FULL if verdict in (Verdict.QUEUE, Verdict.PREEMPT) else verdict


def wait(books: Books, claim: Claim, handle: str, now: float) -> Verdict:
    claim = books.rules.ranked(claim)
    entry = Entry(claim, GRANTED, now, handle, books.txn.id())
    if known := books.find(claim.key):
        # Another branch of one call shares its place, but cannot share its turn in the queue.
        if known.handle == handle:
            return Verdict.KNOWN
        entry.serial = known.serial
        shares = known.stage > QUEUED
        books.announce(Happening.RESUME if shares else Happening.REFUSED, entry)
        return Verdict.KNOWN if shares else Verdict.FULL
    verdict, pool = Verdict.ADMITTED, books.rules.pools.get(claim.pool)
    if pool is not None:
        account = pool.account_for(claim.callee)
        verdict, losers = judge(books, pool, account, claim)
        if verdict is Verdict.FULL:
            books.announce(Happening.REFUSED, entry)
            return verdict
        fate = Happening.TIMED_OUT if verdict is Verdict.QUEUE else Happening.PREEMPTED
        for loser in losers:
            dismiss(books, books.at(loser), fate, now, (claim.call_id, claim.value))
        if verdict is Verdict.QUEUE:
            entry.stage = QUEUED
            entry.deadline = next_reminder(pool, entry, now)
    books.add(entry)
    books.journal(entry, BEGUN)
    if entry.stage == GRANTED:
        books.announce(Happening.RESUME, entry)
    promote_after(books, claim, now)
    return verdict


def next_reminder(pool: PoolRules, entry: Entry, now: float) -> float:
    return min(now + pool.queue.repeat, entry.since + pool.queue.timeout)


def resize(books: Books, entry: Entry, units: int, now: float) -> bool:
    claim = entry.claim
    pool = books.rules.pools.get(claim.pool)
    if pool is not None and units > claim.units:
        account = pool.account_for(claim.callee)
        if not has_room(books, pool, account, claim, units - claim.units):
            return False
    set_units(books, entry, units)
    books.journal(entry)
    promote_after(books, claim, now)
    return True


def set_units(books: Books, entry: Entry, units: int) -> None:
    books.file(entry, -1)
    entry.claim = entry.claim._replace(units=units)
    books.file(entry, 1)
    books.save(entry)


def grant(books: Books, entry: Entry, resume_at: float | None = None) -> None:
    """Give a waiting call its place. It resumes at the next poll, or else at `resume_at`."""
    books.file(entry, -1)
    entry.stage = GRANTED
    entry.deadline = NEVER if resume_at is None else resume_at
    books.file(entry, 1)
    books.save(entry)
    if resume_at is None:
        books.announce(Happening.RESUME, entry)


def end(books: Books, key: str, now: float) -> Entry | None:
    if entry := books.find(key):
        books.remove(entry, now)
    return entry


def dismiss(
    books: Books, entry: Entry, fate: Happening, now: float, by: tuple[str, str] = ("", "")
) -> None:
    if fate is Happening.PREEMPTED and entry.stage < RINGING:
        fate = Happening.REFUSED  # it was never sent on, so there is no callee to tell
    books.remove(entry, now)
    books.journal(entry)
    books.announce(fate, entry, by)


def promote_after(books: Books, claim: Claim, now: float) -> None:
    if pool := books.rules.pools.get(claim.pool):
        account = pool.account_for(claim.callee)
        if books.tally(account).waiting:
            _promote(books, pool, account, now)


def promote_everywhere(books: Books, now: float) -> None:
    for pool, account in books.queues():
        _promote(books, pool, account, now)


def _promote(books: Books, pool: PoolRules, account: bytes, now: float) -> None:
    if books.link.phase == JOINED:
        return  # Redis decides whose turn it is
    while head := next_in_line(books, pool, account):
        entry = books.at(head)
        if can_ever_fit(pool, entry.claim):
            grant(books, entry)
            books.journal(entry)
        else:
            dismiss(books, entry, Happening.REFUSED, now)


def refile(books: Books, old: Rules) -> None:
    """Move the calls of each pool that came, went or changed its nature since the `old` rules."""
    new = books.rules
    changed = {name for name in old.pools | new.pools if old.filing(name) != new.filing(name)}
    if not changed:
        return
    stored = (Entry.decode(value) for _, value in scan(books.txn, CALL))
    entries = [entry for entry in stored if entry.claim.pool in changed]
    books.rules = old
    for entry in entries:
        books.file(entry, -1)
    books.rules = new
    for entry in entries:
        books.file(entry, 1)
        if entry.stage == QUEUED and entry.claim.pool not in new.pools:
            grant(books, entry)


def ring_alarms(books: Books, now: float) -> None:
    due = ALARM + TIME.pack(now) + b"\xff"
    alarms = takewhile(due.__gt__, (key for key, _ in scan(books.txn, ALARM)))
    for alarm in list(islice(alarms, _ALARMS_AT_ONCE)):
        if not books.txn.delete(alarm):
            continue  # its call was dealt with by an earlier alarm
        key = alarm[1 + TIME.size :]
        if key[:1] != CALL:
            contacts.expire(books.txn, key, now, books.rules.window)
        elif entry := books.find(key[1:].decode()):
            entry.alarm = NEVER
            _wake(books, entry, now)


def _wake(books: Books, entry: Entry, now: float) -> None:
    if entry.stage == ASKING:  # the process that asked has died
        books.remove(entry, now)
        books.journal(entry)
        return
    if entry.deadline <= now and entry.stage == QUEUED:
        pool = books.rules.pools[entry.claim.pool]
        if now >= entry.since + pool.queue.timeout:
            dismiss(books, entry, Happening.TIMED_OUT, now)
            promote_after(books, entry.claim, now)
            return
        entry.deadline = next_reminder(pool, entry, now)
        books.announce(Happening.REMIND, entry)
    elif entry.deadline <= now:
        entry.deadline = NEVER
        books.announce(Happening.RESUME if entry.stage == GRANTED else Happening.DUE, entry)
    books.save(entry)


def hand_out(books: Books, now: float) -> list[Event]:
    events = []
    for key, value in list(scan(books.txn, EVENT)):
        books.txn.delete(key)
        name, encoded, by = marshal.loads(value)
        happening, entry = Happening[name], Entry.decode(encoded)
        if happening is not Happening.RESUME:
            events.append(Event(happening, entry.session(), *by))
        elif resumed := _resume(books, entry, now):
            events.append(Event(happening, resumed.session()))
    return events


def _resume(books: Books, announced: Entry, now: float) -> Entry | None:
    entry = books.find(announced.claim.key)
    if entry is None or entry.serial != announced.serial:
        return None  # cancelled or preempted since
    if entry.handle != announced.handle:
        announced.stage = RINGING
        return announced  # another branch of a call that holds a place
    if entry.stage != GRANTED:
        return None
    entry.stage = RINGING
    entry.deadline = now + books.rules.ring_timeout
    books.save(entry)
    return entry
