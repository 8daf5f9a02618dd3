"""The timer's part in overload control: measure, give the cfg its limits, collect its counts."""

import time
from collections.abc import Callable, Collection, Iterable

from rp_module.overload.advising import Advising
from rp_module.overload.buckets import refill
from rp_module.overload.connections import Connections
from rp_module.overload.controller import Controller, Limits, OverloadLevel, Reading
from rp_module.overload.filter_program import SpecialNumbers
from rp_module.overload.host import CfgCounts, OverloadHost
from rp_module.overload.onset import EMPTY, Backlog
from rp_module.overload.socket_filter import SocketFilter
from rp_module.overload.sockets import buffer_of, enlarge, listening_udp_sockets
from rp_module.policy.model import Policy
from rp_module.sip.rvalue import parse_marking
from rp_module.telemetry import series
from rp_module.telemetry.counters import Counters
from rp_module.telemetry.log import Log

_NO_LIMITS = Limits()
_NAP_MILLISECONDS, _MOST_NAPS = 25, 8
_CALM = 40_000  # bytes queued: a few dozen datagrams, below the target of the smallest buffer
_LEVEL_SECONDS = 1.0  # a level is shown at least this long, so that a scrape can see it
_LOG_SECONDS = 1.0  # between two lines about shed emergency calls
_MOST_PARSED = 64  # in one collection, so that a flood of distinct marks buys no work


class Shedding:
    """Runs the controller in the timer process, and applies its limits to the cfg and sockets."""

    _policy: Policy  # from the first `follow`

    def __init__(
        self, host: OverloadHost, counters: Counters, log: Log, advising: Advising, now: float
    ) -> None:
        self._host = host
        self._advising = advising
        self._counters = counters
        self._log = log
        self._sockets = listening_udp_sockets()
        self._filter = SocketFilter(self._sockets)
        self._connections = Connections()
        self.controller = Controller(now)
        self._limits = _NO_LIMITS
        self._tcp_backlog = Backlog()
        self._shed = 0  # plain requests, since the controller's last step
        self._shown_level, self._shown_at = OverloadLevel.CALM, now
        self._unlogged, self._last_shed, self._log_due = 0, "", now  # emergency calls

    @property
    def in_overload(self) -> bool:
        return bool(self._limits.level)

    def follow(
        self,
        policy: Policy,
        emergency_numbers: Collection[str],
        access_prefixes: Collection[str],
        has_defaults: bool,
    ) -> None:
        """Take up a new policy. `has_defaults`: an unmarked request may be given priority."""
        self._policy = policy
        self._advising.follow(policy)
        special = SpecialNumbers(
            emergency_numbers, access_prefixes, policy.peers.emergency_networks()
        )
        self._filter.compile(None if has_defaults or policy.monitor else special)
        if policy.overload.enabled:
            for listener in self._sockets:
                enlarge(listener)

    def wait_while_calm(self, is_woken: Callable[[int], bool]) -> None:
        """For a fifth of a second at most. `is_woken` waits so many milliseconds."""
        if self._limits != _NO_LIMITS or self._tcp_backlog.targets >= EMPTY:
            return
        naps, started = 0, time.monotonic()
        while naps < _MOST_NAPS and all(buffer_of(one).queued <= _CALM for one in self._sockets):
            naps += 1
            if is_woken(_NAP_MILLISECONDS):
                return
        if naps:
            self.controller.note_calm(started + (naps - 1) * _NAP_MILLISECONDS / 1000)

    def steer(self, now: float) -> None:
        """Measure the backlog and set the limits that hold until the next tick."""
        policy, host, before = self._policy, self._host, self._limits
        backlog = self._backlog(now)
        left = 0 if before.budget is None else host.budget_left()
        held_back = self._advising.is_any_held_back
        reading = Reading(backlog=backlog, budget_left=left, shed=self._shed, held_back=held_back)
        self._shed = 0
        limits = self.controller.step(now, reading, policy.overload, policy.top_rank - 1)
        if policy.monitor:
            limits = limits._replace(budget=None)
        if (budget := self._advising.divide(limits, now).budget) is not None:
            self._advising.take_back(refill(host.budget_left, host.write_budget, left, budget), now)
        if limits != before or limits.budget is not None:
            host.write_limits(limits)
        self._limits = limits
        self._filter.let_through(limits.share_read, now)
        if limits.level or self._shown_level:
            self._show_level(now)
        if limits.forget_claims:
            host.forget_claims()

    def _backlog(self, now: float) -> Backlog:
        if self._policy.overload.enabled:
            try:
                self._tcp_backlog = self._connections.backlog(now)
            except OSError as error:
                self._tcp_backlog = Backlog()
                self._log.write("warning", "TCP is not watched", reason=str(error))
        buffers = map(buffer_of, self._sockets)
        udp_backlogs = (Backlog.of_datagrams(buffer.queued, buffer.limit) for buffer in buffers)
        return max([self._tcp_backlog, *udp_backlogs])

    def _show_level(self, now: float) -> None:
        before = self._shown_level
        level = self._limits.level
        if self._filter.share < 1:
            level = max(level, OverloadLevel.DROPPING)
        if level >= before or not level or now - self._shown_at > _LEVEL_SECONDS:
            self._shown_level, self._shown_at = level, now
        self._counters.set(series.OVERLOAD_LEVEL, self._shown_level)
        self._counters.set(series.LOWEST_RANK_SERVED, self._limits.lowest_rank_served)
        if not (level and before):
            self._log.write("warning", "overload", level=str(int(level)))

    def collect(self, now: float) -> None:
        """Add to the metrics what the cfg and the socket filter have counted."""
        counters, policy = self._counters, self._policy
        counts = self._host.take_cfg_counts()
        self._connections.heard_on(counts.tcp_port, now)
        shed = counts.shed + self._filter.dropped()
        self._shed += shed
        for outcome, count in (("accepted", counts.accepted), ("shed", shed)):
            if count:
                counters.add((series.REQUESTS, *series.level_labels(None), outcome), count)
        for index, (outcome, header, count) in enumerate(counts.marked):
            asked: Iterable[str] = (header,)
            if header not in policy.levels and index < _MOST_PARSED:
                asked = parse_marking(header, policy.namespaces).spellings
            levels = (policy.levels[value] for value in asked if value in policy.levels)
            highest = max(levels, key=lambda level: level.rank, default=None)
            counters.add((series.REQUESTS, *series.level_labels(highest), outcome), count)
        self._report_emergency_calls(counts, now)
        self._advising.report(now)

    def _report_emergency_calls(self, counts: CfgCounts, now: float) -> None:
        if count := counts.emergency_shed:
            labels = series.value_labels(self._policy.emergency.value or "")
            self._counters.add((series.REQUESTS, *labels, "shed"), count)
            self._counters.add((series.EMERGENCY, "emergency", "shed"), count)
            self._unlogged, self._last_shed = self._unlogged + count, counts.last_emergency_shed
        if self._unlogged and now >= self._log_due:
            source, _, call_id = self._last_shed.partition(" ")
            # At a rate of its own, so that no other warning can take its room.
            self._log.always(
                "warning",
                "emergency calls shed",
                count=str(self._unlogged),
                source=source,
                call_id=call_id,
                reason="overload, and too many from an address that is not a peer's",
            )
            self._unlogged, self._log_due = 0, now + _LOG_SECONDS
