"""The timer's part in overload control: measure, give the cfg its orders, collect its counts."""

import time
from collections.abc import Callable, Iterable

from rp_module.overload.connections import Connections
from rp_module.overload.controller import Controller, Limits, Reading, Stage
from rp_module.overload.filter_program import SpecialNumbers
from rp_module.overload.onset import EMPTY, Backlog
from rp_module.overload.socket_filter import SocketFilter
from rp_module.overload.sockets import backlog_of, enlarge, has_backlog, listening_udp_sockets
from rp_module.proxy.cfg_settings import CfgSettings, Tally
from rp_module.proxy.host import TimerHost
from rp_module.proxy.runtime import Runtime
from rp_module.sip.rvalue import parse_marking
from rp_module.telemetry import series

# By the first letter of the cfg's key.
MARKED_OUTCOMES = {"a": "accepted", "c": "challenged", "s": "shed"}
_CALM = Limits()
_NAP_MILLISECONDS, _MOST_NAPS = 25, 8
_LEVEL_SECONDS = 1.0  # a level is shown at least this long, so that a scrape can see it
_LOG_SECONDS = 1.0  # between two lines about shed emergency calls
_MOST_PARSED = 64  # in one tally, so that a flood of distinct marks buys no work


class Shedding:
    def __init__(self, runtime: Runtime, host: TimerHost, now: float) -> None:
        self._runtime = runtime
        self._host = host
        self._sockets = listening_udp_sockets()
        self._filter = SocketFilter(self._sockets)
        self._connections = Connections()
        self.controller = Controller(now)
        self._orders = _CALM
        self._on_connections = Backlog()
        self._shed = 0  # plain requests, since the controller's last step
        self._level, self._level_seen = Stage.CALM, now
        self._unlogged, self._last_shed, self._log_due = 0, "", now  # emergency calls

    @property
    def in_overload(self) -> bool:
        return bool(self._orders.stage)

    def follow(self, settings: CfgSettings) -> None:
        """Take up a new policy."""
        policy = self._runtime.policy
        special = SpecialNumbers(settings.emergency_numbers, settings.access_prefixes)
        self._filter.spare(None if settings.defaults or policy.monitor else special)
        for listener in self._sockets if policy.overload.enabled else ():
            enlarge(listener)

    def wait_while_calm(self, is_woken: Callable[[int], bool]) -> None:
        """For a fifth of a second at most. `is_woken` waits so many milliseconds."""
        if self._orders != _CALM or self._on_connections.targets >= EMPTY:
            return
        naps, started = 0, time.monotonic()
        while naps < _MOST_NAPS and not any(map(has_backlog, self._sockets)):
            naps += 1
            if is_woken(_NAP_MILLISECONDS):
                return
        if naps:
            self.controller.note_calm(started + (naps - 1) * _NAP_MILLISECONDS / 1000)

    def steer(self, now: float) -> None:
        runtime, host, before = self._runtime, self._host, self._orders
        backlog = self._backlog(now)
        # Read last: what the workers spend between here and the new orders is not counted.
        left = 0 if before.budget is None else host.budget_left()
        reading, self._shed = Reading(backlog, left, self._shed), 0
        orders = self.controller.step(now, reading, runtime.policy.overload, runtime.highest_rank)
        if runtime.policy.monitor:
            orders = orders._replace(budget=None)
        if orders != before or orders.budget is not None:
            host.write_limits(orders)
        self._orders = orders
        self._filter.let_through(orders.share_read, now)
        if orders.stage or self._level:
            self._show_level(now)
        if orders.forget_claims:
            host.forget_claims()

    def _backlog(self, now: float) -> Backlog:
        if self._runtime.policy.overload.enabled:
            try:
                self._on_connections = self._connections.backlog(now)
            except OSError as error:
                self._on_connections = Backlog()
                self._runtime.log.write("warning", "TCP is not watched", reason=str(error))
        return max([self._on_connections, *map(backlog_of, self._sockets)])

    def _show_level(self, now: float) -> None:
        runtime, before = self._runtime, self._level
        level = max(self._orders.stage, Stage.DROPPING if self._filter.share < 1 else Stage.CALM)
        if level >= before or not level or now - self._level_seen > _LEVEL_SECONDS:
            self._level, self._level_seen = level, now
        runtime.counters.set(series.OVERLOAD_LEVEL, self._level)
        runtime.counters.set(series.LOWEST_RANK_SERVED, self._orders.lowest_rank_served)
        if not (level and before):
            runtime.log.write("warning", "overload", level=str(int(level)))

    def collect(self, now: float) -> None:
        counters, policy = self._runtime.counters, self._runtime.policy
        tally = self._host.tally()
        self._connections.heard_on(tally.stream_port, now)
        shed = tally.shed + self._filter.dropped()
        self._shed += shed
        for outcome, count in (("accepted", tally.accepted), ("shed", shed)):
            if count:
                counters.add((series.REQUESTS, *series.level_labels(None), outcome), count)
        for index, (outcome, marks, count) in enumerate(tally.marked):
            asked: Iterable[str] = (marks,)
            if marks not in policy.levels and index < _MOST_PARSED:
                asked = parse_marking(marks, policy.namespaces).spellings
            levels = (policy.levels[value] for value in asked if value in policy.levels)
            highest = max(levels, key=lambda level: level.rank, default=None)
            counters.add((series.REQUESTS, *series.level_labels(highest), outcome), count)
        self._report_emergency_calls(tally, now)

    def _report_emergency_calls(self, tally: Tally, now: float) -> None:
        runtime = self._runtime
        if count := tally.emergency_shed:
            labels = series.value_labels(runtime.policy.emergency.value or "")
            runtime.counters.add((series.REQUESTS, *labels, "shed"), count)
            runtime.counters.add((series.EMERGENCY, "emergency", "shed"), count)
            self._unlogged, self._last_shed = self._unlogged + count, tally.last_shed
        if self._unlogged and now >= self._log_due:
            source, _, call_id = self._last_shed.partition(" ")
            # At a rate of its own, so that no other warning can take its room.
            runtime.log.always(
                "warning",
                "emergency calls shed",
                count=str(self._unlogged),
                source=source,
                call_id=call_id,
                reason="overload, and too many from an address that is not a peer's",
            )
            self._unlogged, self._log_due = 0, now + _LOG_SECONDS
