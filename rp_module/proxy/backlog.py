"""Messages that the cfg has let through, and that the ledger has yet to hear of.

Python costs several times less when it is entered once for many messages. So a busy server's cfg
defers a plain answer, ACK or BYE. They are recorded in order, by the code that would have recorded
them at once. Three rules keep the ledger true:

- Whoever reads a call in order to act on it, or finds a pool full, first settles the backlog.
- The cfg defers only an answer that it has been told to expect, and settling a call takes that
  back. So an answer is either on record, or comes to Python and can be stopped.
- Nothing is deferred while victims are chosen, or while a call waits for a place.
"""

import mmap
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Protocol

from rp_module.processes.locks import KeyedLocks

# It opens at so many admissions in a second, and closes at fewer deferred messages than that.
BUSY = 100
_IS_OPEN, _SETTLED_AT, _SECOND, _COUNT = range(4)


class BacklogHost(Protocol):
    """Optional: a host without it gives the same results, at a higher cost."""

    def start_deferring(self) -> None:
        """With no answer expected."""

    def stop_deferring(self) -> None:
        """Once it returns, all that has been deferred is in the backlog."""

    def expect_answer(self, call_id: str, from_tag: str) -> None: ...

    def forget_answer(self, call_id: str) -> None:
        """Once it returns, the answer is either in the backlog or will not be deferred."""

    def record_backlog(self) -> int:
        """Have each message that is in it now recorded, the oldest first. Returns how many."""


class Backlog:
    """Decides when the cfg may defer, and has what it deferred recorded. Make it before the fork.

    Its lock comes before any call's.
    """

    def __init__(self) -> None:
        self.host: BacklogHost | None = None
        self._shared = memoryview(mmap.mmap(-1, 32)).cast("d")
        self._lock = KeyedLocks()("backlog")

    @property
    def is_open(self) -> bool:
        return bool(self._shared[_IS_OPEN])

    def recorded_until(self, now: float) -> float:
        """The ledger knows of every message before this `time.monotonic()`."""
        return self._shared[_SETTLED_AT] if self.is_open else now

    def expect_answer(self, call_id: str, from_tag: str) -> None:
        """Before the call is admitted, so that whoever ends it also takes this back."""
        if self.host and from_tag and _is_plain(call_id) and _is_plain(from_tag):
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
            if call_id and _is_plain(call_id):
                self.host.forget_answer(call_id)
            with self._lock:
                self._record(self.host)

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
                self._record(host)
            self._shared[_IS_OPEN] = self._shared[_COUNT] = 0
            yield

    def _record(self, host: BacklogHost) -> None:
        now = time.monotonic()
        self._shared[_COUNT] += host.record_backlog()
        self._shared[_SETTLED_AT] = now


def _is_plain(text: str) -> bool:
    return len(text) <= 256 and text.isascii() and text.isprintable()
