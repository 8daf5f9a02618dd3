"""How much new work to take on, from the length of the sockets' queues. Pure: time comes in."""

from enum import IntEnum
from typing import NamedTuple

from rp_module.overload.onset import Backlog, Onset
from rp_module.overload.pace import Pace
from rp_module.policy.model import Overload

# Backlogs, in targets.
_IDLE = 0.1  # the workers could do more
_NO_BUDGET = 2.0
_DROPPING = 3.5
_UNBEARABLE = 5.0  # unless it drains
_FULL = 9.0  # only the highest rank is served

_UNBEARABLE_SECONDS, _DRAINING = 0.3, 0.9
_CALM_SECONDS = 1.0
_ADAPTING_SECONDS, _ADAPTING_SECONDS_IF_IDLE = 0.15, 0.05
_BURST_SECONDS = 0.03
_FIRST_RATE, _LEAST_RATE = 1000.0, 20.0
_FLOOD = 1.5  # requests offered for each that is admitted
# A 503 and its ACK cost about a fifth of a call. With no more than this many for each call that
# is admitted, refusing takes about half of the server, whatever is offered.
_MOST_REFUSED_FOR_ONE_ADMITTED = 5
_ALWAYS_READ = 8000.0  # a second; where calls are dear, that many refusals still cost little
# Unauthorized claims of unproven claimants (rp-claims.cfg). One can cost as much as several calls.
_UNPROVEN_AT_ONCE, _UNPROVEN_A_SECOND, _UNPROVEN_A_SECOND_IF_DROPPING = 20, 300, 50
_CLAIMS_SECONDS = 1.0


class OverloadLevel(IntEnum):
    """The value of the metric `rp_overload_level`."""

    CALM = 0
    REFUSING = 1  # ordinary requests beyond the budget get 503
    DROPPING = 2  # even refusing them costs too much
    SHEDDING_RANKS = 3  # the lowest ranks are refused as well


class Reading(NamedTuple):
    """What the timer has measured since the controller's last step."""

    backlog: Backlog
    budget_left: int = 0  # below 0 if more requests came than the budget allowed
    shed: int = 0  # plain requests, refused or dropped
    held_back: bool = False  # a client of overload signalling is at its limit


class Limits(NamedTuple):
    """What the cfg and the socket filter are to enforce until the controller's next step."""

    level: OverloadLevel = OverloadLevel.CALM
    budget: int | None = None  # ordinary requests; None: no limit
    lowest_rank_served: int = 1
    share_read: float = 1.0  # of plain requests; the kernel is to drop the others
    unproven_limit: int = 0  # unauthorized claims allowed since they were last forgotten
    forget_claims: bool = False
    rate: float = 0.0  # initial requests a second, to divide among senders that obey


class Controller:
    """Keeps the backlog at its target, by a token bucket of ordinary requests.

    The bucket fills faster than it was used while the backlog is below the target, and slower above
    it, so its rate settles on what the host can bear.
    """

    def __init__(self, now: float) -> None:
        self._onset = Onset(now)
        self._last_step = self._last_bearable = self._last_refusal = now
        self._level = OverloadLevel.CALM
        self._rate = _FIRST_RATE
        self._offered = 0.0  # plain requests a second
        self._share_read = 1.0
        self._pace = Pace()
        self._tokens = float("inf")
        self._budget = 0
        self._peak = 0.0  # backlog, since it was last bearable
        self._unproven_limit: float = _UNPROVEN_AT_ONCE
        self._claims_since = now

    def step(self, now: float, reading: Reading, settings: Overload, highest_rank: int) -> Limits:
        elapsed, self._last_step = max(now - self._last_step, 1e-6), now
        used = self._budget - max(reading.budget_left, 0)
        self._tokens -= used
        if self._level and reading.backlog.fullness:
            reading = reading._replace(backlog=reading.backlog.for_rate(self._rate))
        backlog = reading.backlog.targets
        self._update_level(now, reading, settings.enabled)
        rate = settings.max_cps if settings.enabled else None
        burst = max(1.0, rate or 0.0)  # a fixed ceiling holds over a second
        self._share_read = 1.0
        steady_rate = rate or float("inf")
        if self._level:
            self._adapt(elapsed, used, reading)
            binds = reading.held_back and self._pace.rate < steady_rate
            flooded = self._offered > _FLOOD * self._rate
            self._pace.step(elapsed, used, backlog, binds, flooded)
            steady_rate = min(steady_rate, self._pace.rate)
            if binds:  # the storm goes on, at the sender
                self._last_refusal = now
            bearable = self._rate * max(0.0, _NO_BUDGET - backlog)
            if rate is None or bearable < rate:
                rate, burst = bearable, max(1.0, bearable * _BURST_SECONDS)
        if rate is None:
            self._tokens, self._budget = float("inf"), 0
            return Limits()
        self._tokens = min(burst, self._tokens + rate * elapsed)
        self._budget = int(self._tokens)
        lowest = 1
        if self._level is OverloadLevel.SHEDDING_RANKS:
            share = min(1.0, max(0.0, (backlog - _DROPPING) / (_FULL - _DROPPING)))
            lowest = max(1, min(highest_rank, 1 + round(share * highest_rank + 0.49)))
        forget_claims = self._raise_unproven_limit(now, elapsed)
        return Limits(
            level=self._level,
            budget=self._budget,
            lowest_rank_served=lowest,
            share_read=self._share_read,
            unproven_limit=int(self._unproven_limit),
            forget_claims=forget_claims,
            rate=steady_rate,
        )

    def note_calm(self, now: float) -> None:
        """There was no backlog. Stands for a step while there is no budget."""
        self._last_step = self._last_bearable = now
        self._onset.note_empty(now)

    def _raise_unproven_limit(self, now: float, elapsed: float) -> bool:
        """Little by little, or a flood would spend a second's worth at once. True each second."""
        if now - self._claims_since > _CLAIMS_SECONDS:
            self._claims_since, self._unproven_limit = now, _UNPROVEN_AT_ONCE
            return True
        dropping = self._level >= OverloadLevel.DROPPING
        rate = _UNPROVEN_A_SECOND_IF_DROPPING if dropping else _UNPROVEN_A_SECOND
        self._unproven_limit += elapsed * rate
        return False

    def _adapt(self, elapsed: float, used: int, reading: Reading) -> None:
        idle = reading.backlog.targets < _IDLE and reading.budget_left < 0
        weight = min(1.0, elapsed / (_ADAPTING_SECONDS_IF_IDLE if idle else _ADAPTING_SECONDS))
        self._rate = max(_LEAST_RATE, self._rate + weight * (used / elapsed - self._rate))
        self._offered += weight * ((used + reading.shed) / elapsed - self._offered)
        readable = max(_ALWAYS_READ, self._rate * (1 + _MOST_REFUSED_FOR_ONE_ADMITTED))
        if self._level is not OverloadLevel.REFUSING:
            self._share_read = 0.0
        elif self._offered > readable:
            self._share_read = readable / self._offered

    def _update_level(self, now: float, reading: Reading, enabled: bool) -> None:
        backlog = reading.backlog.targets
        self._peak = max(self._peak, backlog)
        if backlog < max(_UNBEARABLE, _DRAINING * self._peak):
            self._last_bearable, self._peak = now, backlog
        if backlog >= 1 or (reading.budget_left < 0 and backlog >= _IDLE) or self._share_read < 1:
            self._last_refusal = now
        if enabled and self._level is OverloadLevel.CALM:
            if not self._onset.is_overload(now, reading.backlog):
                return
            self._rate, self._offered, self._tokens = _FIRST_RATE, 0.0, 0.0
            self._last_bearable, self._pace = now, Pace()
        if not enabled or now - self._last_refusal > _CALM_SECONDS:
            self._level = OverloadLevel.CALM
            self._onset.note_empty(now)
        elif now - self._last_bearable > _UNBEARABLE_SECONDS or (
            self._level is OverloadLevel.SHEDDING_RANKS and backlog >= _NO_BUDGET
        ):
            self._level = OverloadLevel.SHEDDING_RANKS
        else:
            self._level = OverloadLevel.DROPPING if backlog >= _DROPPING else OverloadLevel.REFUSING
