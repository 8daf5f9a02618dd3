"""The changes that a call goes through in the embedded store, each within one transaction."""

import marshal
from itertools import islice, takewhile

from rp_module.admission.embedded import contacts
from rp_module.admission.embedded.records import (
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
from rp_module.admission.embedded.scheduling import can_ever_fit, has_room, judge, next_in_line
from rp_module.admission.embedded.tables import Tables
from rp_module.admission.ledger import Admission, Claim, Notification
from rp_module.admission.rules import PoolRules, Rules
from rp_module.calls.states import CallEvent

_ALARMS_AT_ONCE = 500  # keeps the write lock short; the next poll takes the rest


def admit(tables: Tables, claim: Claim, now: float, deadline: float) -> Admission:
    if tables.txn.get(CALL + claim.key.encode()) is not None:
        return Admission.KNOWN
    claim = tables.rules.ranked(claim)
    pool = tables.rules.pools.get(claim.pool)
    if pool is not None:
        account = pool.account_for(claim.callee)
        verdict = judge(tables, pool, account, claim).verdict
        if verdict is not Admission.ADMITTED:
            return verdict
    entry = Entry(claim, RINGING, now, "", tables.txn.id(), deadline)
    tables.add(entry)
    tables.journal(entry, BEGUN)
    return Admission.ADMITTED


def without_waiting(verdict: Admission) -> Admission:
    return Admission.FULL if verdict in (Admission.QUEUE, Admission.PREEMPT) else verdict


def wait(tables: Tables, claim: Claim, handle: str, now: float) -> Admission:
    claim = tables.rules.ranked(claim)
    entry = Entry(claim, GRANTED, now, handle, tables.txn.id())
    if known := tables.find(claim.key):
        # Another branch of one call shares its place, but cannot share its turn in the queue.
        if known.handle == handle:
            return Admission.KNOWN
        entry.serial = known.serial
        shares = known.stage > QUEUED
        tables.announce(CallEvent.RESUME if shares else CallEvent.REFUSED, entry)
        return Admission.KNOWN if shares else Admission.FULL
    verdict, pool = Admission.ADMITTED, tables.rules.pools.get(claim.pool)
    if pool is not None:
        account = pool.account_for(claim.callee)
        verdict, losers = judge(tables, pool, account, claim)
        if verdict is Admission.FULL:
            tables.announce(CallEvent.REFUSED, entry)
            return verdict
        fate = CallEvent.TIMED_OUT if verdict is Admission.QUEUE else CallEvent.PREEMPTED
        for loser in losers:
            dismiss(tables, tables.at(loser), fate, now, (claim.call_id, claim.value))
        if verdict is Admission.QUEUE:
            entry.stage = QUEUED
            entry.deadline = next_reminder(pool, entry, now)
    tables.add(entry)
    tables.journal(entry, BEGUN)
    if entry.stage == GRANTED:
        tables.announce(CallEvent.RESUME, entry)
    promote_after(tables, claim, now)
    return verdict


def next_reminder(pool: PoolRules, entry: Entry, now: float) -> float:
    return min(now + pool.queue.repeat, entry.since + pool.queue.timeout)


def resize(tables: Tables, entry: Entry, units: int, now: float) -> bool:
    claim = entry.claim
    pool = tables.rules.pools.get(claim.pool)
    if pool is not None and units > claim.units:
        account = pool.account_for(claim.callee)
        if not has_room(tables, pool, account, claim, units - claim.units):
            return False
    set_units(tables, entry, units)
    tables.journal(entry)
    promote_after(tables, claim, now)
    return True


def set_units(tables: Tables, entry: Entry, units: int) -> None:
    tables.file(entry, -1)
    entry.claim = entry.claim._replace(units=units)
    tables.file(entry, 1)
    tables.save(entry)


def grant(tables: Tables, entry: Entry, resume_at: float | None = None) -> None:
    """Give a waiting call its place. It resumes at the next poll, or else at `resume_at`."""
    tables.file(entry, -1)
    entry.stage = GRANTED
    entry.deadline = NEVER if resume_at is None else resume_at
    tables.file(entry, 1)
    tables.save(entry)
    if resume_at is None:
        tables.announce(CallEvent.RESUME, entry)


def end(tables: Tables, key: str, now: float) -> Entry | None:
    if entry := tables.find(key):
        tables.remove(entry, now)
    return entry


def dismiss(
    tables: Tables, entry: Entry, fate: CallEvent, now: float, by: tuple[str, str] = ("", "")
) -> None:
    if fate is CallEvent.PREEMPTED and entry.stage < RINGING:
        fate = CallEvent.REFUSED  # it was never sent on, so there is no callee to tell
    tables.remove(entry, now)
    tables.journal(entry)
    tables.announce(fate, entry, by)


def promote_after(tables: Tables, claim: Claim, now: float) -> None:
    if pool := tables.rules.pools.get(claim.pool):
        account = pool.account_for(claim.callee)
        if tables.tally(account).waiting:
            _promote(tables, pool, account, now)


def promote_everywhere(tables: Tables, now: float) -> None:
    for pool, account in tables.queues():
        _promote(tables, pool, account, now)


def _promote(tables: Tables, pool: PoolRules, account: bytes, now: float) -> None:
    if tables.link.phase == JOINED:
        return  # Redis decides whose turn it is
    while head := next_in_line(tables, pool, account):
        entry = tables.at(head)
        if can_ever_fit(pool, entry.claim):
            grant(tables, entry)
            tables.journal(entry)
        else:
            dismiss(tables, entry, CallEvent.REFUSED, now)


def refile(tables: Tables, old: Rules) -> None:
    """Move the calls of each pool that came, went or changed its nature since the `old` rules."""
    new = tables.rules
    changed = {name for name in old.pools | new.pools if old.filing(name) != new.filing(name)}
    if not changed:
        return
    stored = (Entry.decode(value) for _, value in scan(tables.txn, CALL))
    entries = [entry for entry in stored if entry.claim.pool in changed]
    tables.rules = old
    for entry in entries:
        tables.file(entry, -1)
    tables.rules = new
    for entry in entries:
        tables.file(entry, 1)
        if entry.stage == QUEUED and entry.claim.pool not in new.pools:
            grant(tables, entry)


def ring_alarms(tables: Tables, now: float) -> None:
    due = ALARM + TIME.pack(now) + b"\xff"
    alarms = takewhile(due.__gt__, (key for key, _ in scan(tables.txn, ALARM)))
    for alarm in list(islice(alarms, _ALARMS_AT_ONCE)):
        if not tables.txn.delete(alarm):
            continue  # its call was dealt with by an earlier alarm
        key = alarm[1 + TIME.size :]
        if key[:1] != CALL:
            contacts.expire(tables.txn, key, now, tables.rules.window)
        elif entry := tables.find(key[1:].decode()):
            entry.alarm = NEVER
            _wake(tables, entry, now)


def _wake(tables: Tables, entry: Entry, now: float) -> None:
    if entry.stage == ASKING:  # the process that asked has died
        tables.remove(entry, now)
        tables.journal(entry)
        return
    if entry.deadline <= now and entry.stage == QUEUED:
        pool = tables.rules.pools[entry.claim.pool]
        if now >= entry.since + pool.queue.timeout:
            dismiss(tables, entry, CallEvent.TIMED_OUT, now)
            promote_after(tables, entry.claim, now)
            return
        entry.deadline = next_reminder(pool, entry, now)
        tables.announce(CallEvent.REMIND, entry)
    elif entry.deadline <= now:
        entry.deadline = NEVER
        tables.announce(CallEvent.RESUME if entry.stage == GRANTED else CallEvent.DUE, entry)
    tables.save(entry)


def hand_out(tables: Tables, now: float) -> list[Notification]:
    events = []
    for key, value in list(scan(tables.txn, EVENT)):
        tables.txn.delete(key)
        name, encoded, by = marshal.loads(value)
        happening, entry = CallEvent[name], Entry.decode(encoded)
        if happening is not CallEvent.RESUME:
            events.append(Notification(happening, entry.session(), *by))
        elif resumed := _resume(tables, entry, now):
            events.append(Notification(happening, resumed.session()))
    return events


def _resume(tables: Tables, announced: Entry, now: float) -> Entry | None:
    entry = tables.find(announced.claim.key)
    if entry is None or entry.serial != announced.serial:
        return None  # cancelled or preempted since
    if entry.handle != announced.handle:
        announced.stage = RINGING
        return announced  # another branch of a call that holds a place
    if entry.stage != GRANTED:
        return None
    entry.stage = RINGING
    entry.deadline = now + tables.rules.ring_timeout
    tables.save(entry)
    return entry
