"""The changes that a call goes through in the embedded store, each within one transaction."""

import marshal
from itertools import islice, takewhile

from rp_module.admission.embedded import contacts, records
from rp_module.admission.embedded.records import (
    BEGUN,
    NEVER,
    TIME,
    Entry,
    Phase,
    Stage,
    alarm_key,
    scan,
)
from rp_module.admission.embedded.scheduling import can_ever_fit, has_room, next_in_line, schedule
from rp_module.admission.embedded.tables import Tables
from rp_module.admission.ledger import Admission, Claim, Notification
from rp_module.admission.rules import PoolRules, Rules
from rp_module.calls.states import CallEvent

_ALARMS_AT_ONCE = 500  # keeps the write lock short; the next poll takes the rest


def admit(tables: Tables, claim: Claim, now: float, deadline: float) -> Admission:
    if tables.has(claim.key):
        return Admission.KNOWN
    claim = tables.rules.ranked(claim)
    if pool := tables.rules.pools.get(claim.pool):
        admission = schedule(tables, pool, claim).admission
        if admission is not Admission.ADMITTED:
            return admission
    entry = tables.new_entry(claim, Stage.RINGING, now)
    entry.deadline = deadline
    tables.add(entry)
    tables.journal(entry, BEGUN)
    return Admission.ADMITTED


def wait(tables: Tables, claim: Claim, handle: str, now: float) -> Admission:
    claim = tables.rules.ranked(claim)
    entry = tables.new_entry(claim, Stage.GRANTED, now, handle)
    if known := tables.find(claim.key):
        # Another branch of one call shares its place, but cannot share its turn in the queue.
        if known.handle == handle:
            return Admission.KNOWN
        entry.serial = known.serial
        shares = known.stage > Stage.QUEUED
        tables.notify(CallEvent.RESUME if shares else CallEvent.REFUSED, entry)
        return Admission.KNOWN if shares else Admission.FULL
    admission, pool = Admission.ADMITTED, tables.rules.pools.get(claim.pool)
    if pool is not None:
        admission, displaced = schedule(tables, pool, claim)
        if admission is Admission.FULL:
            tables.notify(CallEvent.REFUSED, entry)
            return admission
        event = CallEvent.TIMED_OUT if admission is Admission.QUEUE else CallEvent.PREEMPTED
        for other in displaced:
            dismiss(tables, tables.at(other), event, now, (claim.call_id, claim.value))
        if admission is Admission.QUEUE:
            entry.stage = Stage.QUEUED
            entry.deadline = next_reminder(pool, entry, now)
    tables.add(entry)
    tables.journal(entry, BEGUN)
    if entry.stage == Stage.GRANTED:
        tables.notify(CallEvent.RESUME, entry)
    promote_after(tables, claim, now)
    return admission


def next_reminder(pool: PoolRules, entry: Entry, now: float) -> float:
    return min(now + pool.queue.repeat, entry.since + pool.queue.timeout)


def resize(tables: Tables, entry: Entry, units: int, now: float) -> bool:
    claim = entry.claim
    pool = tables.rules.pools.get(claim.pool)
    more = units - claim.units
    if pool and more > 0 and not has_room(tables, pool, claim, more):
        return False
    set_units(tables, entry, units)
    tables.journal(entry)
    promote_after(tables, claim, now)
    return True


def set_units(tables: Tables, entry: Entry, units: int) -> None:
    tables.count(entry, -1)
    entry.claim = entry.claim._replace(units=units)
    tables.count(entry, 1)
    tables.save(entry)


def grant(tables: Tables, entry: Entry, resume_at: float | None = None) -> None:
    """Give a waiting call its place. It resumes at the next poll, or else at `resume_at`."""
    tables.count(entry, -1)
    entry.stage = Stage.GRANTED
    entry.deadline = NEVER if resume_at is None else resume_at
    tables.count(entry, 1)
    tables.save(entry)
    if resume_at is None:
        tables.notify(CallEvent.RESUME, entry)


def dismiss(
    tables: Tables, entry: Entry, event: CallEvent, now: float, by: tuple[str, str] = ("", "")
) -> None:
    if event is CallEvent.PREEMPTED and entry.stage < Stage.RINGING:
        event = CallEvent.REFUSED  # it was never sent on, so there is no callee to tell
    tables.remove(entry, now)
    tables.journal(entry)
    tables.notify(event, entry, by)


def promote_after(tables: Tables, claim: Claim, now: float) -> None:
    if pool := tables.rules.pools.get(claim.pool):
        instance = pool.instance_for(claim.callee)
        if tables.totals(instance).waiting:
            _promote(tables, pool, instance, now)


def promote_everywhere(tables: Tables, now: float) -> None:
    for pool, instance in tables.queues():
        _promote(tables, pool, instance, now)


def _promote(tables: Tables, pool: PoolRules, instance: bytes, now: float) -> None:
    if tables.membership.phase == Phase.JOINED:
        return  # Redis decides whose turn it is
    while head := next_in_line(tables, pool, instance):
        entry = tables.at(head)
        if can_ever_fit(pool, entry.claim):
            grant(tables, entry)
            tables.journal(entry)
        else:
            dismiss(tables, entry, CallEvent.REFUSED, now)


def recount(tables: Tables, old: Rules) -> None:
    """Count again the calls of each pool that came, went or changed since the `old` rules."""
    new = tables.rules
    changed = {name for name in old.pools | new.pools if old.counting(name) != new.counting(name)}
    if not changed:
        return
    stored = (Entry.decode(value) for _, value in scan(tables.txn, records.CALL))
    entries = [entry for entry in stored if entry.claim.pool in changed]
    tables.rules = old
    for entry in entries:
        tables.count(entry, -1)
    tables.rules = new
    for entry in entries:
        tables.count(entry, 1)
        if entry.stage == Stage.QUEUED and entry.claim.pool not in new.pools:
            grant(tables, entry)


def ring_alarms(tables: Tables, now: float) -> None:
    due = alarm_key(now, b"\xff")
    alarms = takewhile(lambda key: key < due, (key for key, _ in scan(tables.txn, records.ALARM)))
    for alarm in list(islice(alarms, _ALARMS_AT_ONCE)):
        if not tables.txn.delete(alarm):
            continue  # its call was dealt with by an earlier alarm
        key = alarm[1 + TIME.size :]
        if key[:1] != records.CALL:
            contacts.expire(tables.txn, key, now, tables.rules.window)
        elif entry := tables.find(key[1:].decode()):
            entry.alarm = NEVER
            _wake(tables, entry, now)


def _wake(tables: Tables, entry: Entry, now: float) -> None:
    if entry.stage == Stage.ASKING:  # the process that asked has died
        tables.remove(entry, now)
        tables.journal(entry)
        return
    if entry.deadline <= now and entry.stage == Stage.QUEUED:
        pool = tables.rules.pools[entry.claim.pool]
        if now >= entry.since + pool.queue.timeout:
            dismiss(tables, entry, CallEvent.TIMED_OUT, now)
            promote_after(tables, entry.claim, now)
            return
        entry.deadline = next_reminder(pool, entry, now)
        tables.notify(CallEvent.REMIND, entry)
    elif entry.deadline <= now:
        entry.deadline = NEVER
        tables.notify(CallEvent.RESUME if entry.stage == Stage.GRANTED else CallEvent.DUE, entry)
    tables.save(entry)


def take_notifications(tables: Tables, now: float) -> list[Notification]:
    events = []
    for key, value in list(scan(tables.txn, records.EVENT)):
        tables.txn.delete(key)
        name, encoded, by = marshal.loads(value)
        event, entry = CallEvent[name], Entry.decode(encoded)
        if event is not CallEvent.RESUME:
            events.append(Notification(event, entry.session(), *by))
        elif resumed := _resume(tables, entry, now):
            events.append(Notification(event, resumed.session()))
    return events


def _resume(tables: Tables, notified: Entry, now: float) -> Entry | None:
    entry = tables.find(notified.claim.key, notified.serial)
    if entry is None:
        return None  # cancelled or preempted since
    if entry.handle != notified.handle:
        notified.stage = Stage.RINGING
        return notified  # another branch of a call that holds a place
    if entry.stage != Stage.GRANTED:
        return None
    entry.stage = Stage.RINGING
    entry.deadline = now + tables.rules.ring_timeout
    tables.save(entry)
    return entry
