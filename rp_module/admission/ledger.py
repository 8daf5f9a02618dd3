"""What a ledger promises, whichever store keeps it. Each operation is atomic across processes."""

from collections.abc import Callable, Collection, Mapping, Sequence
from enum import Enum, auto
from typing import Any, NamedTuple, Protocol

from rp_module.calls.states import CallEvent, CallState
from rp_module.policy.model import Policy


class LedgerError(Exception):
    """The ledger cannot be used. The message is for the operator."""


class Place(NamedTuple):
    """What a call needs of one pool."""

    pool: str
    party: str = ""  # the callee, caller or peer that picks the pool's instance; any length
    units: int = 1
    capacity: int | None = None  # of that instance, where the party has one of its own


class Claim(NamedTuple):
    """A call's demand for a place in each of its pools. It gets all of them or none."""

    key: str  # short and ASCII; the same for every fork, spiral and retry of a call
    call_id: str  # for people to read; at most 200 printable characters
    places: tuple[Place, ...]  # none: it is only followed, as an emergency call outside pools is
    value: str  # the r-value that ranks it; empty if unmarked
    protected: bool  # never preempted; without a value it ranks above everything
    callers: tuple[str, ...]  # for an emergency call, the identities that may be called back
    data: bytes  # the host's record of the call, opaque here and kept on this node only
    # The key of a call on this node whose places it is to take over (RFC 3891). It needs no room
    # for the units that that call holds, unless it has to queue. Both count until one ends, so
    # nobody slips in, and until then neither can be replaced by a third.
    replaces: str = ""

    @property
    def units(self) -> dict[str, int]:
        """By pool."""
        return {place.pool: place.units for place in self.places}


class Session(NamedTuple):
    """A call that the ledger holds."""

    claim: Claim
    state: CallState
    since: float  # when it was admitted or began to wait
    handle: str  # what `wait` was given; empty if it never waited


class Admission(Enum):
    """What a pool does with a claim."""

    ADMITTED = auto()  # it holds a new place, ringing
    KNOWN = auto()  # its key holds or awaits a place already; nothing changed
    FULL = auto()  # no room, and it may neither queue nor preempt; nothing changed
    QUEUE = auto()  # nothing changed: suspend the request and call `wait`
    PREEMPT = auto()  # likewise, but it would take its place from others


class Result(NamedTuple):
    """What has become of a claim."""

    admission: Admission
    full_pool: str = ""  # the first of its pools that has no room for it


class Notification(NamedTuple):
    """An event that `poll` reports, and the call that it befell."""

    event: CallEvent
    session: Session
    pool: str = ""  # in which it was preempted, or else the first that it found full
    by_call_id: str = ""  # of the preempting call
    by_value: str = ""


class PoolView(NamedTuple):
    """How full a pool is. Totals are this node's own, so that metrics sum across nodes."""

    name: str
    capacity: int
    units: int
    sessions: dict[str, int]  # by r-value, "" for unmarked
    waiting: dict[str, int]


class Holder(NamedTuple):
    """A call that holds or awaits a place, as `rpctl status` lists it."""

    node: str  # empty without a cluster
    pool: str
    party: str
    call_id: str
    value: str
    units: int
    state: CallState
    since: float
    key: str  # for `get`, on its own node


class ClusterState(NamedTuple):
    """Whether this node shares its pools, and with whom."""

    node: str
    connected: bool  # False: this node admits from its own ledger and its share of each pool
    nodes: tuple[str, ...]  # the live ones, as Redis last listed them
    problem: str  # why it is not connected, for the operator


class Mailbox(Protocol):
    """Carries questions and answers, which are JSON values, between a cluster's keepers."""

    def ask(self, questions: Mapping[str, Any], patience: float) -> dict[str, Any]:
        """Each node's answer to its question. A node that gives none in time is left out."""

    def answer(self, respond: Callable[[Any], Any]) -> None:
        """Answers the questions that are waiting for this node."""

    def close(self) -> None: ...


class Ledger(Protocol):
    """The calls that hold or await a place. One object for each process, made after the fork.

    Every `now` is from `now()`. A `deadline` is the time at which `poll` reports a session as DUE.
    """

    def now(self) -> float:
        """The same in all of this node's processes and after a restart. It starts as the wall
        clock's time, but does not follow when that is stepped: compare it with no other clock."""

    def use(self, policy: Policy) -> None:
        """Follow this policy from now on. The first process to bring a new one re-ranks the
        stored calls; those whose pool is gone keep going, and its waiting calls resume."""

    def begin_request(self) -> None:
        """What this process asks from now until the next call shares one wait for Redis."""

    def admit(self, claim: Claim, now: float, deadline: float, may_wait: bool = True) -> Result:
        """Without `may_wait`, FULL stands for QUEUE and PREEMPT."""

    def enter(self, claim: Claim, now: float, deadline: float) -> bool:
        """For a call that has gone on already, against units that were spare. False if its key
        is known. Not for a cluster, where other nodes may have taken them."""

    def spare_units(self, pool: str) -> int:
        """What unmarked calls may still take of an undivided pool, on this node's count."""

    def wait(self, claim: Claim, handle: str, now: float) -> Admission:
        """Schedule a suspended call afresh. Whatever comes of it, `poll` reports it.

        Here the result is what was done: with QUEUE it holds a slot in the queue, with ADMITTED
        or PREEMPT its places, and with FULL nothing. With KNOWN its key had one of them already.

        A call waits in one queue at a time, first in that of its first full pool. If its turn
        comes there while another of its pools is full, it moves to that one's and keeps its age.
        """

    def get(self, key: str) -> Session | None: ...

    def update(
        self, key: str, deadline: float | None, data: bytes | None = None, answered: bool = False
    ) -> bool:
        """Change what is not None. False if the session is gone. Never undoes `answered`."""

    def resize(self, key: str, units: Mapping[str, int], now: float) -> bool:
        """Change its units, by pool. False if one has no room; it neither queues nor preempts."""

    def release(self, key: str, now: float, if_waiting: bool = False) -> Session | None:
        """End a session and give its places to whoever is next.

        None if it is unknown, or with `if_waiting` if `poll` has already reported its RESUME.
        """

    def poll(self, now: float) -> list[Notification]:
        """This node's events, each given once and in order, to the one process that asks every
        10 ms. A victim's PREEMPTED is handed out before its preemptor's RESUME."""

    def recover(self, now: float) -> None:
        """After a restart, before any traffic: drop the calls that were not yet answered."""

    def had_emergency_call(self, identities: Sequence[str], now: float) -> bool:
        """Whether one of them has an emergency call up, or ended one within the window."""

    def note_emergency_contact(self, identities: Sequence[str], now: float) -> None:
        """Open the window for a request that makes no session, such as a MESSAGE."""

    def first_use(self, token: bytes, key: str, now: float, lifetime: float) -> bool:
        """Tie a PASSporT's digest to a call. False if it is tied to another."""

    def pools(self) -> list[PoolView]: ...

    def cluster_pools(self) -> list[PoolView]:
        """Totals over every node; this node's own without a cluster or while cut off from it."""

    def cluster_state(self) -> ClusterState | None:
        """None without a cluster. Never waits on Redis."""

    def holders(self, most: int) -> list[Holder]:
        """The calls of every node that hold or await a place: up to `most` for each pool."""

    def with_call_id(self, call_ids: Collection[str]) -> list[Session]:
        """This node's calls whose claim has one of these. It reads every call."""

    def protected_outside_pools(self, most: int) -> list[Session]:
        """This node's emergency calls and callbacks that take no place. It reads every call."""

    def hang_up(self, key: str) -> None:
        """Have `poll` report HANG_UP for this call."""

    def mailbox(self) -> Mailbox | None:
        """None outside a cluster. The caller closes it."""

    def close(self) -> None: ...
