"""The embedded store's format: one ordered key space, divided by each key's first byte."""

import marshal
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import IntEnum
from struct import Struct
from typing import Any, Final, NamedTuple, Self, TypeAlias

from rp_module.admission.ledger import Claim, Place, PoolView, Session
from rp_module.admission.rules import ABOVE_ALL, UNMARKED, PoolRules
from rp_module.calls.states import CallState

FORMAT = 1

Transaction: TypeAlias = Any  # lmdb's, which has no types in every supported release

# Events and alarms sort first, so the very first key tells an idle poll that nothing is due.
EVENT: Final = b"\x01"  # + transaction + ordinal: what `poll` is to hand out
ALARM: Final = b"\x02"  # + time + the key of a call, window or token
TOTALS: Final = b"a"  # + instance
CALL: Final = b"c"  # + the claim's key: an Entry
EMERGENCY: Final = b"e"  # + identity + the claim's key, while that call is up
HEADER: Final = b"h"  # the rules' serial number and the Membership; small, as it is read often
JOURNAL: Final = b"j"  # + a key (+ a call's serial number): what Redis has yet to be told
CLOCK: Final = b"k"  # the offset from the time since the boot, and the lag behind the wall clock
PROTECTED: Final = b"p"  # + instance + serial number: the protected calls among those in QUEUE
QUEUE: Final = b"q"  # + instance + kind + serial number, oldest first
RULES: Final = b"r"  # the policy's generation and its encoded Rules
TOKEN: Final = b"t"  # + digest: its expiry and its call
VICTIM: Final = b"v"  # + instance + kind + answered + serial number, newest first
WINDOW: Final = b"w"  # + identity: when its last emergency contact ended

# What the journal says of a call: unknown to Redis, or perhaps known.
BEGUN, CHANGED = b"+", b"~"

NEVER = float("inf")

# Big-endian, so that keys sort as their numbers do; that holds for positive doubles too.
NUMBER = Struct(">Q")
TIME = Struct(">d")

POOLS_CHANGED = "a reload changed the pools"

_NO_PLACE = Place("")


class Stage(IntEnum):
    """How far a call has come towards holding a place. Both stores keep these numbers."""

    ASKING = 0  # Redis is being asked about it, and it is counted nowhere
    QUEUED = 1
    GRANTED = 2  # it holds its place, but the host has not yet resumed it
    RINGING = 3
    ANSWERED = 4

    @property
    def state(self) -> CallState:
        return _STATES[self]


_STAGES = tuple(Stage)  # by number
# For what every call runs: Python 3.11 is slow to find an enum's member.
ASKING, QUEUED, GRANTED, RINGING, ANSWERED = _STAGES
_STATES = dict.fromkeys(Stage, CallState.WAITING)
_STATES |= {Stage.RINGING: CallState.RINGING, Stage.ANSWERED: CallState.ANSWERED}


class Phase(IntEnum):
    """How far a node has come towards sharing its pools through Redis. The numbers are stored."""

    ALONE = 0  # there is no cluster
    CUT_OFF = 1
    JOINING = 2
    JOINED = 3


class Membership(NamedTuple):
    """A node's part in its cluster. Stored, so that one failure spares every process its wait."""

    phase: Phase = Phase.ALONE
    epoch: str = ""  # new at each joining; Redis refuses what is sent under an older one
    server: tuple[str, str, int] = ("", "", 0)  # name, address and port
    nodes: tuple[str, ...] = ()
    problem: str = ""


@dataclass(slots=True)
class Entry:
    """A call as the embedded store keeps it."""

    claim: Claim
    stage: Stage
    since: float
    handle: str
    serial: int  # orders arrivals whatever the clock does, and tells a retry from its original
    deadline: float = NEVER
    alarm: float = NEVER  # when it is next looked at; never later than the deadline
    full_pool: str = ""  # the first that it found full, whose queue's timers it keeps
    waits_in: str = ""  # the pool in whose queue it stands now
    replaced_by: str = ""  # the key of the last call that asked for its places

    def encode(self) -> bytes:
        key, call_id, places, value, protected, callers, data, replaces = self.claim
        pool, party, units, capacity = places[0] if places else _NO_PLACE
        claim = (key, call_id, pool, party, value, units, protected, callers, data)
        stage = int(self.stage)  # marshal takes no subclass
        fields = (claim, stage, self.since, self.handle, self.serial, self.deadline, self.alarm)
        if len(places) <= 1 and capacity is None and not (replaces or self.replaced_by):
            return marshal.dumps(fields)  # which a release without lists of pools can read
        later = [*map(tuple, places)], replaces, self.full_pool, self.waits_in, self.replaced_by
        return marshal.dumps(fields + later)

    @classmethod
    def decode(cls, encoded: bytes) -> Self:
        stored, stage, since, handle, serial, deadline, alarm, *later = marshal.loads(encoded)
        key, call_id, pool, party, value, units, protected, callers, data = stored
        if later:
            listed, replaces, full_pool, waits_in, replaced_by = later
            places = tuple(map(Place._make, listed))
        else:
            places = (Place(pool, party, units),) if pool else ()
            replaces, full_pool, waits_in, replaced_by = "", pool, pool, ""
        claim = Claim._make((key, call_id, places, value, protected, callers, data, replaces))
        stage = _STAGES[stage]
        return cls(
            claim, stage, since, handle, serial, deadline, alarm, full_pool, waits_in, replaced_by
        )

    def counted_places(self) -> Sequence[Place]:
        """Those that it holds, or the one that it is waiting for."""
        if self.stage > QUEUED:
            return self.claim.places
        waits = self.stage is QUEUED
        return [place for place in self.claim.places if waits and place.pool == self.waits_in]

    def session(self) -> Session:
        return Session(self.claim, _STATES[self.stage], self.since, self.handle)


@dataclass(slots=True)
class Totals:
    """The totals of a pool, or of one party's instance of it. No count is ever zero."""

    units: int
    held: dict[str, tuple[int, int]]  # by kind: calls and units
    waiting: dict[str, int]

    def add(self, kind: str, queued: bool, units: int, sign: int) -> None:
        if queued:
            if calls := self.waiting.pop(kind, 0) + sign:
                self.waiting[kind] = calls
        else:
            self.units += sign * units
            calls, held = self.held.pop(kind, (0, 0))
            if calls + sign:
                self.held[kind] = (calls + sign, held + sign * units)

    def view(self, pool: PoolRules) -> PoolView:
        sessions = {kind: calls for kind, (calls, _) in self.held.items()}
        return PoolView(
            pool.name, pool.capacity, self.units, _by_value(sessions), _by_value(self.waiting)
        )


def _by_value(by_kind: dict[str, int]) -> dict[str, int]:
    counts = dict(by_kind)
    if ABOVE_ALL in counts:
        counts[UNMARKED] = counts.get(UNMARKED, 0) + counts.pop(ABOVE_ALL)
    return counts


def alarm_key(time: float, key: bytes) -> bytes:
    return ALARM + TIME.pack(time) + key


def scan(txn: Transaction, prefix: bytes, start: bytes = b"") -> Iterator[tuple[bytes, bytes]]:
    """The keys under a prefix with their values, in order. Write nothing while it runs."""
    cursor = txn.cursor()
    if cursor.set_range(max(prefix, start)):
        for key, value in cursor:
            if not key.startswith(prefix):
                return
            yield key, value
