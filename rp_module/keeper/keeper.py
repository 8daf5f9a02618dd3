"""Publishes the policy, refreshes tables, fetches certificates and CRLs, and serves metrics."""

import logging
import os
import socket
import socketserver
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Self

from prometheus_client.core import Metric

from rp_module.admission.ledger import ClusterState, LedgerError
from rp_module.admission.stores import open_ledger
from rp_module.errors import OperatorError
from rp_module.keeper import control, exposition
from rp_module.keeper.calls import CallDirectory
from rp_module.keeper.handover import Handover, Notes
from rp_module.keeper.record_writer import RecordWriter
from rp_module.keeper.status import MOST_CALLS_SHOWN, records_status, status_of
from rp_module.passport.crl_refresh import CrlRefresher
from rp_module.passport.fetcher import CertificateFetcher, Limits
from rp_module.policy.faults import PolicyError
from rp_module.policy.generation import GenerationError
from rp_module.policy.publisher import Publisher
from rp_module.state_dir import claim_state_dir
from rp_module.telemetry import metrics, series
from rp_module.telemetry.counters import Series, read_counters, reset_counters

_log = logging.getLogger("rp_module")
_SWITCH_SECONDS = 5.0
_FRESH_COUNTS_SECONDS = 0.5


class Keeper:
    """Does all that a SIP worker may not, for as long as its `with` lasts.

    Entering it raises OperatorError; nothing is left behind if it does.
    One that `takes_over` finds the server running, and leaves its policy, calls and counts alone.
    """

    def __init__(
        self,
        policy: Path,
        state_dir: Path,
        metrics_at: tuple[str, int],
        handover: Handover | None = None,
        takes_over: bool = False,
    ) -> None:
        self._handover = handover
        self._takes_over = takes_over
        self._state_dir = state_dir
        self._metrics_at = metrics_at
        self._publisher = Publisher(
            policy, state_dir, running_generation=partial(running_generation, state_dir)
        )
        self._crls = CrlRefresher(state_dir)
        self._publishing = threading.Lock()
        self._reading = threading.Lock()
        self._reloads: Counter[Series] = Counter()
        self._reload_error = ""
        self._stopping = threading.Event()
        self._started = time.monotonic()

    def __enter__(self) -> Self:
        with ExitStack() as cleanup:
            try:
                cleanup.callback(os.close, claim_state_dir(self._state_dir))
                if self._takes_over:
                    self._take_over()
                else:
                    self._publisher.publish()
                    self._leave_notes()
                    reset_counters(self._state_dir)
                cleanup.callback(self._crls.stop)
                self._follow_passport()
                self._ledger = open_ledger(self._state_dir, self._publisher.policy)
                cleanup.callback(self._ledger.close)
                if not self._takes_over:
                    self._ledger.recover(self._ledger.now())
                self._ledger_policy = self._publisher.policy
                self._records = RecordWriter(
                    self._state_dir,
                    lambda: self._publisher.policy,
                    lambda key: self._ledger.get(key) is not None,
                )
                self._records.start()
                cleanup.callback(self._records.stop)
                self._run(self._listen_for_scrapes(), cleanup)
                fetcher = CertificateFetcher(
                    self._state_dir, lambda: self._publisher.policy.passport, Limits()
                )
                fetcher.start()
                cleanup.callback(fetcher.stop)
                self._calls = CallDirectory(self._ledger)
                self._calls.start()
                cleanup.callback(self._calls.stop)
                commands: dict[str, Callable[..., control.Answer]] = {
                    "hangup": self._calls.hang_up,
                    "reload": self.reload,
                    "status": self._status,
                }
                self._run(control.listen(self._state_dir, commands), cleanup)
            except (PolicyError, GenerationError, LedgerError) as error:
                raise OperatorError(str(error)) from None
            except OSError as error:
                raise OperatorError(
                    f"cannot write in {self._state_dir} ({error.strerror}); "
                    "free some space, or give all that is in it to this user"
                ) from None
            cleanup.callback(self._stopping.set)
            threading.Thread(target=self._refresh_tables, daemon=True).start()
            self._cleanup = cleanup.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

    def _take_over(self) -> None:
        notes = self._handover.read() if self._handover else None
        self._publisher.take_over(notes.draft if notes else None)
        if notes:
            self._reloads, self._reload_error = notes.reloads, notes.reload_error
        else:
            self._reload_error = (
                "a reload was cut short, and no SQL table is refreshed; run rpctl reload"
            )
            _log.error("%s", self._reload_error)

    def _leave_notes(self) -> None:
        if self._handover:
            self._handover.write(Notes(self._reloads, self._reload_error, self._publisher.draft))

    def _follow_passport(self) -> list[str]:
        """Gets the CRLs of the policy that was just published. Returns its warnings."""
        passport = self._publisher.policy.passport
        warnings = passport.warnings if passport else ()
        for warning in warnings:
            _log.warning("%s", warning)
        unread = [warning.replace(" warning:", "", 1) for warning in warnings]
        return unread + self._crls.follow(passport)

    def in_force(self) -> bool:
        """Whether the server runs the policy that was last published."""
        return running_generation(self._state_dir) >= self._publisher.generation

    def reload(self) -> control.Answer:
        with self._publishing:
            cluster = self._publisher.policy.cluster
            if self._handover:
                self._handover.clear()  # with the old draft, a successor would undo this reload
            try:
                generation = self._publisher.publish()
            except (PolicyError, OSError) as error:
                self._reloads[metrics.RELOADS, "failed"] += 1
                self._reload_error = str(error)
                _log.error("the old policy stays in force:\n%s", error)
                return {"error": str(error)}
            else:
                self._reloads[metrics.RELOADS, "ok"] += 1
                self._reload_error = ""
            finally:
                self._leave_notes()
            self._records.wake()
            warnings = self._follow_passport()
        # The workers follow the timer, so without it the old policy is still the one in force.
        if not _soon(self.in_force, _SWITCH_SECONDS):
            problem = "the server's timer has not taken up the new policy; run rpctl doctor"
            _log.error("%s", problem)
            return {"error": problem}
        _log.warning("policy generation %d is in force", generation)
        if self._publisher.policy.cluster != cluster:
            warnings.append("a change to cluster.redis, node or prefix takes a restart")
        return {"generation": generation, "warnings": warnings}

    def describe(self) -> Iterator[Metric]:
        """Without the names, a scrape that picks some with `name[]` would get nothing."""
        cluster = ClusterState("", False, (), "")
        return metrics.families(metrics.Readings(self._publisher.policy, cluster=cluster))

    def collect(self) -> Iterator[Metric]:
        return metrics.families(self._readings())

    def _readings(self) -> metrics.Readings:
        # The cfg's counts arrive with the timer's next beat; a scrape misses none made before it.
        asked, counts = time.monotonic(), {}

        def fresh() -> bool:
            nonlocal counts
            counts = read_counters(self._state_dir)
            return counts.get(series.HEARTBEAT, 0) >= asked

        _soon(fresh, _FRESH_COUNTS_SECONDS)
        policy = self._publisher.policy
        with self._reading:
            if policy is not self._ledger_policy:  # else a scrape writes nothing
                self._ledger.use(policy)
                self._ledger_policy = policy
            pools, cluster = self._ledger.pools(), self._ledger.cluster_state()
        return metrics.Readings(
            policy=policy,
            counts={**counts, **self._reloads},
            pools=pools,
            cluster=cluster,
            table_ages=self._publisher.table_ages(time.time()),
            timer_age=max(0.0, time.monotonic() - counts.get(series.HEARTBEAT, self._started)),
            reload_failing=bool(self._reload_error),
            crls=self._crls.states(time.time()),
        )

    def _status(self) -> control.Answer:
        readings = self._readings()
        with self._reading:
            holders = self._ledger.holders(MOST_CALLS_SHOWN)
            pools, now = self._ledger.cluster_pools(), self._ledger.now()
        status = status_of(readings, pools, holders, self._calls.describe(holders), now)
        status["emergency_calls"] = self._calls.emergency_calls(MOST_CALLS_SHOWN)
        records = records_status(readings, self._records.problem)
        return status | {"reload_error": self._reload_error or None, "records": records}

    def _listen_for_scrapes(self) -> socketserver.TCPServer:
        host, port = self._metrics_at
        try:
            return exposition.listen(host, port, self)
        except OSError as error:
            raise OperatorError(
                f"cannot serve metrics on {host}:{port} ({error.strerror}); "
                "choose another address with --metrics"
            ) from None

    def _run(self, server: socketserver.TCPServer, cleanup: ExitStack) -> None:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        cleanup.callback(server.server_close)
        cleanup.callback(server.shutdown)
        cleanup.callback(server.socket.shutdown, socket.SHUT_RDWR)  # wakes it at once

    def _refresh_tables(self) -> None:
        while not self._stopping.wait(1):
            with self._publishing:
                for problem in self._publisher.refresh(time.time()):
                    _log.error("%s", problem)


def running_generation(state_dir: Path) -> int:
    """Of the policy that the server's timer has taken up; 0 before its first run."""
    try:
        return int(read_counters(state_dir).get(series.GENERATION, 0))
    except FileNotFoundError:
        return 0


def _soon(condition: Callable[[], bool], seconds: float) -> bool:
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.015)
    return True
