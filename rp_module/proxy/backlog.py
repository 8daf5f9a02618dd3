"""Messages that the cfg has let through, and that the ledger has yet to hear of.

Python costs several times less when it is entered once for many messages. So a busy server's cfg
defers a plain answer, ACK or BYE, and the INVITE of a call that a loan covers. They are recorded in
order, by the code that would have recorded them at once. Four rules keep the ledger true:

- Whoever reads a call in order to act on it, or finds a pool full, first settles the backlog.
- The cfg defers only an answer that it has been told to expect, and settling a call takes that
  back. So an answer is either on record, or comes to Python and can be stopped.
- Nothing is deferred while victims are chosen, or while a call waits for a place.
- Whoever is about to take units recalls the loans, if a lent pool no longer covers them.
"""

import mmap
import time
from collections.abc import Callable, Collection, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import NamedTuple, Protocol

from rp_module.processes.locks import KeyedLocks

# It opens at so many admissions in a second, and closes at fewer deferred messages than that.
BUSY = 100
_LONGEST = 256  # messages, as in the cfg
# The calls that may come in after one look at a pool's room: a batch, what is deferred while that
# is recorded, and one from each process that has just had a look of its own.
COVER = 3 * _LONGEST
_MOST_LOANS = 4096
_IS_OPEN, _SETTLED_AT, _SECOND, _COUNT, _LOANS = range(5)


class Loan(NamedTuple):
    """Under this policy, an ordinary INVITE from this source may go on at once, in this way."""

    generation: int
    address: str  # empty for every source that is no peer
    with_asserted_identity: bool
    pools: Collection[str]
    plan: str
    grant: str  # for the dialog's token
    next_hop: str  # if the policy names one
    timer_c: float
    fr_timeout: float


class BacklogHost(Protocol):
    """Optional: a host without it gives the same results, at a higher cost."""

    @property
    def can_borrow(self) -> bool: ...

    def start_deferring(self) -> None:
        """With no answer expected."""

    def stop_deferring(self) -> None:
        """Once it returns, all that has been deferred is in the backlog."""

    def expect_answer(self, call_id: str, from_tag: str) -> None: ...

    def forget_answer(self, call_id: str) -> None:
        """Once it returns, the answer is either in the backlog or will not be deferred."""

    def has_loan(self, loan: Loan) -> bool: ...

    def lend(self, loan: Loan) -> None: ...

    def lent_pools(self) -> Collection[str]: ...

    def recall_loans(self) -> None:
        """Once it returns, every call that they have covered is in the backlog."""

    def record_backlog(self) -> int:
        """Have each message that is in it now recorded, the oldest first. Returns how many."""


class Backlog:
    """Decides when the cfg may defer, and has what it deferred recorded. Make it before the fork.

    Its lock comes before any call's. `room` tells how many more ordinary calls a pool can take.
    """

    def __init__(self, room: Callable[[str], int]) -> None:
        self._room = room
        self.host: BacklogHost | None = None
        self._shared = memoryview(mmap.mmap(-1, 40)).cast("d")
        self._lock = KeyedLocks()("backlog")

    @property
    def is_open(self) -> bool:
        return bool(self._shared[_IS_OPEN])

    @property
    def may_lend(self) -> bool:
        shared = self._shared
        return bool(shared[_IS_OPEN] and self.host and self.host.can_borrow)

    def has_room_to_lend(self, pools: Collection[str]) -> bool:
        """More than the cover, so that a loan is not recalled as soon as it is made."""
        return all(self._room(pool) >= COVER + COVER // 3 for pool in pools)

    def lend(self, loan: Loan) -> None:
        if (host := self.host) and self._shared[_LOANS] < _MOST_LOANS and not host.has_loan(loan):
            with self._lock:
                if self._shared[_IS_OPEN] and self.has_room_to_lend(loan.pools):
                    self._shared[_LOANS] += 1
                    host.lend(loan)

    def check_cover(self) -> None:
        """Before a call is admitted."""
        if self.host and self._is_short(self.host):
            self.settle()

    def recorded_until(self, now: float) -> float:
        """The ledger knows of every message before this `time.monotonic()`."""
        return self._shared[_SETTLED_AT] if self.is_open else now

    def expect_answer(self, call_id: str, from_tag: str) -> None:
        """Before the call is admitted, so that whoever ends it also takes this back."""
        if self.host and from_tag and is_plain(call_id) and is_plain(from_tag):
            self.host.expect_answer(call_id, from_tag)

    def note_admission(self, may_open: Callable[[], bool]) -> None:
        """Workers count without a lock, since a lost count only delays the opening."""
        if not (host := self.host) or self._shared[_IS_OPEN]:
            return
        shared, now = self._shared, time.monotonic()
        if now - shared[_SECOND] > 1:
            shared[_SECOND], shared[_COUNT] = now, 0
        shared[_COUNT] += 1
        if shared[_COUNT] >= BUSY:
            with self._lock:
                shared[_SECOND], shared[_COUNT] = now, 0
                if not shared[_IS_OPEN] and may_open():
                    shared[_SETTLED_AT], shared[_IS_OPEN] = now, 1
                    host.start_deferring()

    def settle(self, call_id: str = "") -> None:
        """Record all that has been deferred. This call's answer is not deferred from now on."""
        if self.host and self._shared[_IS_OPEN]:
            if call_id and is_plain(call_id):
                self.host.forget_answer(call_id)
            with self._lock:
                self._record(self.host, recall=self._is_short(self.host))

    def tick(self) -> None:
        """In the process that records the batches."""
        self.settle()
        shared, now = self._shared, time.monotonic()
        if now - shared[_SECOND] > 1:
            is_calm, shared[_SECOND], shared[_COUNT] = shared[_COUNT] < BUSY, now, 0
            if is_calm:  # batches this small save nothing
                with self.closed():
                    pass

    def closed(self) -> AbstractContextManager[None]:
        """For `with`: all is recorded, and nothing is deferred until the server is busy again."""
        return self._closed(self.host) if self.host else nullcontext()

    @contextmanager
    def _closed(self, host: BacklogHost) -> Iterator[None]:
        with self._lock:
            if self._shared[_IS_OPEN]:
                host.stop_deferring()
                self._record(host, recall=True)
            self._shared[_IS_OPEN] = self._shared[_COUNT] = 0
            yield

    def _is_short(self, host: BacklogHost) -> bool:
        if not self._shared[_LOANS]:
            return False
        # With no pool, the loans are being recalled, and their calls are not yet counted.
        return min(map(self._room, host.lent_pools()), default=0) < COVER

    def _record(self, host: BacklogHost, recall: bool) -> None:
        now = time.monotonic()
        if recall:
            host.recall_loans()
        self._shared[_COUNT] += host.record_backlog()
        self._shared[_SETTLED_AT] = now
        if recall:
            self._shared[_LOANS] = 0


def is_plain(text: str) -> bool:
    return len(text) <= 256 and text.isascii() and text.isprintable()
