"""The changes that a call goes through in the embedded store, each within one transaction."""

import marshal
from collections.abc import Mapping
from itertools import islice, takewhile

from rp_module.admission.embedded import contacts, records
from rp_module.admission.embedded.records import (
    BEGUN,
    NEVER,
    RINGING,
    TIME,
    Entry,
    Phase,
    Stage,
    alarm_key,
    scan,
)
from rp_module.admission.embedded.scheduling import can_ever_fit, has_room, next_in_line, schedule
from rp_module.admission.embedded.tables import Tables
from rp_module.admission.ledger import Admission, Claim, Notification, Result
from rp_module.admission.rules import Rules, kind_of
from rp_module.calls.states import CallEvent

_ALARMS_AT_ONCE = 500  # keeps the write lock short; the next poll takes the rest
_ADMITTED = Result(Admission.ADMITTED)


def prepare(tables: Tables, claim: Claim) -> Claim:
    """The claim as it is scheduled and stored: it keeps `replaces` only if it may."""
    if claim.protected:
        claim = tables.rules.ranked(claim)
    if not claim.replaces:
        return claim
    old = tables.find(claim.replaces)
    if claim.places and old and old.stage >= Stage.RINGING:
        rivals = {old.claim.replaces, old.replaced_by} - {"", claim.key}
        if not any(map(tables.has, rivals)):
            old.replaced_by = claim.key
            tables.save(old)
            return claim
    return claim._replace(replaces="")


def admit(tables: Tables, claim: Claim, now: float, deadline: float) -> Result:
    if tables.has(claim.key):
        return Result(Admission.KNOWN)
    claim = prepare(tables, claim)
    admission, full_pool, _ = schedule(tables, claim)
    if full_pool:
        return Result(admission, full_pool)
    enter(tables, claim, now, deadline)
    return _ADMITTED


def enter(tables: Tables, claim: Claim, now: float, deadline: float) -> None:
    entry = tables.new_entry(claim, RINGING, now)
    entry.deadline = deadline
    tables.add(entry)
    tables.journal(entry, BEGUN)


def wait(tables: Tables, claim: Claim, handle: str, now: float) -> Admission:
    claim = prepare(tables, claim)
    entry = tables.new_entry(claim, Stage.GRANTED, now, handle)
    if known := tables.find(claim.key):
        # Another branch of one call shares its place, but cannot share its turn in the queue.
        if known.handle == handle:
            return Admission.KNOWN
        entry.serial, entry.full_pool = known.serial, known.full_pool
        shares = known.stage > Stage.QUEUED
        tables.notify(CallEvent.RESUME if shares else CallEvent.REFUSED, entry)
        return Admission.KNOWN if shares else Admission.FULL
    admission, entry.full_pool, displaced = schedule(tables, claim)
    if admission is Admission.FULL:
        tables.notify(CallEvent.REFUSED, entry)
        return admission
    event = CallEvent.TIMED_OUT if admission is Admission.QUEUE else CallEvent.PREEMPTED
    losers = [(tables.at(call), pool) for call, pool in displaced]
    for loser, pool in losers:
        dismiss(tables, loser, event, now, pool, (claim.call_id, claim.value))
    if admission is Admission.QUEUE:
        enqueue(tables, entry, now)
    else:
        tables.add(entry)
        tables.notify(CallEvent.RESUME, entry)
    tables.journal(entry, BEGUN)
    promote_after(tables, now, entry, *(loser for loser, _ in losers))
    return admission


def enqueue(tables: Tables, entry: Entry, now: float) -> None:
    """Add a new call, to the queue of its `full_pool`."""
    entry.stage, entry.waits_in = Stage.QUEUED, entry.full_pool
    entry.deadline = min(_queue_timers(tables, entry, now))
    tables.add(entry)


def _queue_timers(tables: Tables, entry: Entry, now: float) -> tuple[float, float]:
    """When a waiting call is next reminded, and when its time is up."""
    pool = tables.rules.pools[entry.full_pool]
    timeout = pool.queue.timeout_at(pool.rights_of(kind_of(entry.claim)).rank)
    return now + pool.queue.repeat, entry.since + timeout


def resize(tables: Tables, entry: Entry, units: Mapping[str, int], now: float) -> bool:
    for demand in tables.rules.demands(entry.claim):
        more = units.get(demand.pool.name, 0) - demand.units
        if more > 0 and not has_room(tables, demand.for_units(more)):
            return False
    set_units(tables, entry, units)
    tables.journal(entry)
    promote_after(tables, now, entry)
    return True


def set_units(tables: Tables, entry: Entry, units: Mapping[str, int]) -> None:
    places = (each._replace(units=units.get(each.pool, each.units)) for each in entry.claim.places)
    tables.count(entry, -1)
    entry.claim = entry.claim._replace(places=tuple(places))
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


def take_out(tables: Tables, key: str, now: float, if_waiting: bool) -> Entry | None:
    entry = tables.find(key)
    if entry is None or (if_waiting and entry.stage >= Stage.RINGING):
        return None
    tables.remove(entry, now)
    return entry


def dismiss(
    tables: Tables,
    entry: Entry,
    event: CallEvent,
    now: float,
    pool: str = "",
    by: tuple[str, str] = ("", ""),
) -> None:
    """`pool` is the one that has no room for it, if not the first that it found full."""
    if event is CallEvent.PREEMPTED and entry.stage < Stage.RINGING:
        event = CallEvent.REFUSED  # it was never sent on, so there is no callee to tell
    if pool and event is not CallEvent.TIMED_OUT:
        entry.full_pool = pool
    tables.remove(entry, now)
    tables.journal(entry)
    tables.notify(event, entry, by)


def promote_after(tables: Tables, now: float, *changed: Entry) -> None:
    """In every instance in which one of these calls has just been counted, or taken out."""
    if not tables.has_met_a_queue():
        return
    instances = (instance for entry in changed for _, instance, _ in tables.counted_in(entry))
    if queues := {instance for instance in instances if tables.totals(instance).waiting}:
        _promote(tables, queues, now)


def promote_everywhere(tables: Tables, now: float) -> None:
    for instances in tables.queues().values():
        _promote(tables, instances, now)


def _promote(tables: Tables, instances: set[bytes], now: float) -> None:
    """The highest of all first, since it may need what several of the instances have free."""
    if tables.membership.phase == Phase.JOINED:
        return  # Redis decides whose turn it is
    while heads := [head for each in instances if (head := next_in_line(tables, each))]:
        entry, here = min(heads, key=lambda head: head.turn)
        demands = tables.rules.demands(entry.claim)
        elsewhere = (demand for demand in demands if demand.pool is not here.pool)
        if hopeless := next((demand for demand in demands if not can_ever_fit(demand)), None):
            dismiss(tables, entry, CallEvent.REFUSED, now, hopeless.pool.name)
        elif full := next((d for d in elsewhere if not has_room(tables, d, entry.serial)), None):
            tables.count(entry, -1)
            entry.waits_in = full.pool.name
            tables.count(entry, 1)
            tables.save(entry)
            instances.add(full.instance)
        else:
            grant(tables, entry)
            tables.journal(entry)


def recount(tables: Tables, old: Rules) -> None:
    """Count again the calls of each pool that came, went or changed since the `old` rules."""
    new = tables.rules
    changed = {name for name in old.pools | new.pools if old.counting(name) != new.counting(name)}
    if not changed:
        return
    stored = (Entry.decode(value) for _, value in scan(tables.txn, records.CALL))
    entries = [entry for entry in stored if not changed.isdisjoint(entry.claim.units)]
    tables.rules = old
    for entry in entries:
        tables.count(entry, -1)
    tables.rules = new
    for entry in entries:
        left = [pool.name for pool in new.pools_of(entry.claim)]
        if entry.stage == Stage.QUEUED and left:
            entry.waits_in = entry.waits_in if entry.waits_in in left else left[0]
            entry.full_pool = entry.full_pool if entry.full_pool in left else entry.waits_in
            tables.save(entry)
        tables.count(entry, 1)
        if entry.stage == Stage.QUEUED and not left:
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
        reminder, end = _queue_timers(tables, entry, now)
        if now >= end:
            dismiss(tables, entry, CallEvent.TIMED_OUT, now)
            promote_after(tables, now, entry)
            return
        entry.deadline = min(reminder, end)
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
            events.append(Notification(event, entry.session(), entry.full_pool, *by))
        elif resumed := _resume(tables, entry, now):
            events.append(Notification(event, resumed.session(), resumed.full_pool))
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
