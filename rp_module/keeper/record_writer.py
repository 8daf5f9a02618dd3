"""The keeper's thread that turns the queued events into lines of the records' file."""

import logging
import sqlite3
import threading
import time
from collections.abc import Callable
from pathlib import Path

from rp_module.decision.judge import Judge
from rp_module.policy.model import Policy
from rp_module.records.assembly import Assembly
from rp_module.records.event_queue import EventQueue
from rp_module.records.open_store import OpenStore
from rp_module.records.output import Output
from rp_module.telemetry import series
from rp_module.telemetry.counters import Counters

_log = logging.getLogger("rp_module")
_ROUND_SECONDS = 0.1
_BATCH = 1 << 18  # bytes of events
_RETRY_SECONDS = 5.0  # for which lines wait for a file that cannot be written
_STOP_SECONDS = 5.0
_LOG_SECONDS = 60.0


class RecordWriter:
    """Does nothing while the policy has no `records`."""

    def __init__(
        self, state_dir: Path, policy: Callable[[], Policy], is_in_ledger: Callable[[str], bool]
    ) -> None:
        self.problem = ""  # why no line can be written, for the operator
        self._state_dir = state_dir
        self._policy = policy
        self._is_in_ledger = is_in_ledger
        self._judge = Judge(policy())
        self._counters = Counters(state_dir)
        self._assembly = Assembly()
        self._output = Output()
        self._queue: EventQueue | None = None
        self._store: OpenStore | None = None
        self._path = ""
        self._lines: list[bytes] = []
        self._failing_since: float | None = None
        self._next_log = 0.0
        self._is_stopping = False
        self._woken = threading.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)

    def start(self) -> None:
        self._thread.start()

    def wake(self) -> None:
        """The policy has changed."""
        self._woken.set()

    def stop(self) -> None:
        """The records of calls that are up stay open, for the next keeper."""
        self._is_stopping = True
        self.wake()
        self._thread.join(_STOP_SECONDS)

    def _run(self) -> None:
        while True:
            self._woken.clear()
            is_last = self._is_stopping
            try:
                while self._round(is_last):
                    pass
            except Exception as error:
                self._complain(f"call records cannot be kept in {self._state_dir} ({error})")
            if is_last:
                break
            self._woken.wait(_ROUND_SECONDS if self._path or self._policy().records else None)
        self._output.close()
        if self._store:
            self._store.close()

    def _round(self, is_last: bool) -> bool:
        """True if more events are waiting."""
        policy, assembly, now = self._policy(), self._assembly, time.monotonic()
        if not (policy.records or self._path):
            return False
        if policy is not self._judge.policy:
            self._judge = Judge(policy)
        queue, store = self._queue_and_store(now)
        self._path = policy.records or self._path
        events, lost, size = queue.peek(_BATCH)
        for event in events:
            try:
                assembly.take(event, self._judge, now)
            except Exception as error:
                lost += 1
                self._complain(f"a call record is lost ({type(error).__name__}: {error})")
        if lost:
            self._counters.add((series.RECORDS_LOST, "queue"), lost)
        is_behind = size > _BATCH // 2
        if (is_last or not policy.records) and not is_behind:
            assembly.flush(calls_too=not policy.records)
        # While behind, a call that the ledger no longer has may have its end further on.
        assembly.expire(now, (lambda _: True) if is_behind else self._is_in_ledger)
        # In this order, a keeper that is killed repeats a line sooner than lose one.
        self._write(now, may_wait=bool(policy.records) and not is_last)
        changed, assembly.changed = assembly.changed, {}
        try:
            if changed:
                store.save(changed)
        except sqlite3.Error as error:
            assembly.changed = changed
            self._complain(f"the records of calls that are up cannot be stored ({error})")
        queue.drop(size)
        if not (policy.records or is_behind):
            self._output.close()
            self._path = self.problem = ""
        return is_behind

    def _queue_and_store(self, now: float) -> tuple[EventQueue, OpenStore]:
        self._queue = self._queue or EventQueue(self._state_dir)
        if not self._store:
            self._store = OpenStore(self._state_dir)
            while self._store.found:
                self._assembly.restore(self._store.found.pop(), now)
        return self._queue, self._store

    def _write(self, now: float, may_wait: bool) -> None:
        lines = self._lines
        lines += (record.line() for record in self._assembly.complete)
        self._assembly.complete.clear()
        waiting = len(lines)
        try:
            self._output.follow(self._path)
            if lines:
                self._output.append(lines)
                self._failing_since = None
            if self._failing_since is None:
                self.problem = ""
        except OSError as error:
            self._complain(f"call records cannot be written to {self._path} ({error.strerror})")
            if lines and self._failing_since is None:
                self._failing_since = now
        if written := waiting - len(lines):
            self._counters.add((series.RECORDS_WRITTEN,), written)
        if lines and not (may_wait and now - (self._failing_since or now) < _RETRY_SECONDS):
            self._counters.add((series.RECORDS_LOST, "file"), len(lines))
            lines.clear()

    def _complain(self, problem: str) -> None:
        self.problem = problem
        if time.monotonic() >= self._next_log:
            self._next_log = time.monotonic() + _LOG_SECONDS
            _log.error("%s", problem)
