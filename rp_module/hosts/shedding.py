"""The timer's part in overload control: measure, give the cfg its orders, collect its counts."""

import time
from collections.abc import Callable, Iterable

from rp_module import series
from rp_module.admission.overload import Governor, Orders, Stage
from rp_module.hosts.host import TimerHost
from rp_module.hosts.runtime import Runtime
from rp_module.hosts.sockets import backlog_of, enlarge, has_backlog, listening_udp_sockets
from rp_module.sip.rvalue import parse_marking

MARKED_OUTCOMES = {
    "a": "accepted",
    "c": "challenged",
    "s": "shed",
}  # by the first letter of the cfg's key
_CALM = Orders()
_NAP_MILLISECONDS, _MOST_NAPS = 25, 8
_CLAIMS_PERIOD = 1.0
_MOST_PARSED = 64  # in one tally, so that a flood of distinct marks buys no work


class Shedding:
    def __init__(self, runtime: Runtime, host: TimerHost, now: float) -> None:
        self._runtime = runtime
        self._host = host
        self._sockets = listening_udp_sockets()
        self._enlarged = False
        self._governor = Governor(now)
        self._orders = _CALM
        self._claims_since = now

    def wait_while_calm(self, is_woken: Callable[[int], bool]) -> None:
        """For a fifth of a second at most. `is_woken` waits so many milliseconds."""
        if self._orders != _CALM:
            return
        naps, started = 0, time.monotonic()
        while naps < _MOST_NAPS and not any(map(has_backlog, self._sockets)):
            naps += 1
            if is_woken(_NAP_MILLISECONDS):
                return
        if naps:
            self._governor.note_calm(started + (naps - 1) * _NAP_MILLISECONDS / 1000)

    def _backlog(self) -> float:
        return max([backlog_of(listener).targets for listener in self._sockets], default=0.0)

    def steer(self, now: float) -> None:
        runtime, host, before = self._runtime, self._host, self._orders
        settings = runtime.policy.overload
        if settings.enabled and not self._enlarged:
            self._enlarged = True
            for listener in self._sockets:
                enlarge(listener)
        left = 0 if before.budget is None else host.budget_left()
        orders = self._governor.step(now, self._backlog(), left, settings, runtime.highest_rank)
        if orders.stage != before.stage or orders.lowest_rank_served != before.lowest_rank_served:
            runtime.counters.set(series.OVERLOAD_LEVEL, orders.stage)
            runtime.counters.set(series.LOWEST_RANK_SERVED, orders.lowest_rank_served)
            if Stage.CALM in (orders.stage, before.stage):
                runtime.journal.write("warning", "overload", level=str(int(orders.stage)))
        if runtime.policy.monitor:
            orders = orders._replace(budget=None)
        if orders != before or orders.budget is not None:
            host.set_orders(*orders)
        self._orders = orders
        if orders.budget is not None and now - self._claims_since > _CLAIMS_PERIOD:
            self._claims_since = now
            host.forget_claims()

    def collect(self) -> None:
        counters, policy = self._runtime.counters, self._runtime.policy
        tally = self._host.tally()
        for outcome, count in (("accepted", tally.accepted), ("shed", tally.shed)):
            if count:
                counters.add((series.REQUESTS, *series.level_labels(None), outcome), count)
        for index, (outcome, marks, count) in enumerate(tally.marked):
            asked: Iterable[str] = (marks,)
            if marks not in policy.levels and index < _MOST_PARSED:
                asked = parse_marking(marks, policy.namespaces).spellings
            levels = (policy.levels[value] for value in asked if value in policy.levels)
            highest = max(levels, key=lambda level: level.rank, default=None)
            counters.add((series.REQUESTS, *series.level_labels(highest), outcome), count)
