"""How much new work to take on, from the length of the sockets' queues. Pure: time comes in."""

from enum import IntEnum
from typing import NamedTuple

from rp_module.overload.onset import Backlog, Onset
from rp_module.policy.model import Overload

_IDLE, _NO_ORDINARY, _NO_ANSWERS, _HOPELESS, _FULL = 0.1, 2.0, 3.5, 5.0, 9.0  # targets

_HOPELESS_SECONDS, _DRAINING = 0.3, 0.9
_CALM_SECONDS = 1.0
_ADAPTING_SECONDS, _ADAPTING_SECONDS_IF_IDLE = 0.15, 0.05
_BURST_SECONDS = 0.03
_FIRST_RATE, _LEAST_RATE = 1000.0, 20.0
# A 503 and its ACK cost about a fifth of a call. With no more than this many for each call that
# is admitted, refusing takes about half of the server, whatever is offered.
_MOST_REFUSED_FOR_ONE_ADMITTED = 5
_ALWAYS_READ = 8000.0  # a second; where calls are dear, that many refusals still cost little
# Claims that may come to nothing, of kinds that have never come true. One can cost several calls.
_UNPROVEN_AT_ONCE, _UNPROVEN_A_SECOND, _UNPROVEN_A_SECOND_IF_BEHIND = 20, 300, 50
_CLAIMS_SECONDS = 1.0


class Stage(IntEnum):
    CALM = 0
    REFUSING = 1  # ordinary requests beyond the budget get 503
    DROPPING = 2  # even refusing them costs too much
    RANKING = 3  # the lowest ranks are refused as well


class Reading(NamedTuple):
    backlog: Backlog
    left: int = 0  # of the budget; below 0 if it is overdrawn
    shed: int = 0  # plain requests refused or dropped since the last reading


class Limits(NamedTuple):
    stage: Stage = Stage.CALM
    budget: int | None = None  # ordinary requests until the next orders; None: no limit
    lowest_rank_served: int = 1
    share_read: float = 1.0  # of plain requests; the kernel is to drop the others
    unproven: int = 0  # false claims allowed since they were last forgotten
    forget_claims: bool = False


class Controller:
    """Keeps the backlog at its target. The rate it grants follows the rate that was used, more
    than that below the target and less above it, so it settles on what the host can bear."""

    def __init__(self, now: float) -> None:
        self._onset = Onset(now)
        self._then = self._last_bearable = self._last_refusal = now
        self._stage = Stage.CALM
        self._rate = _FIRST_RATE
        self._offered = 0.0  # plain requests a second
        self._share_read = 1.0
        self._tokens = float("inf")
        self._granted = 0
        self._highest = 0.0  # backlog, since it was last bearable
        self._unproven: float = _UNPROVEN_AT_ONCE
        self._claims_since = now

    def step(self, now: float, reading: Reading, settings: Overload, highest_rank: int) -> Limits:
        elapsed, self._then = max(now - self._then, 1e-6), now
        used = self._granted - max(reading.left, 0)
        self._tokens -= used
        if self._stage and reading.backlog.fullness:
            reading = reading._replace(backlog=reading.backlog.at(self._rate))
        backlog = reading.backlog.targets
        self._update_stage(now, reading, settings.enabled)
        rate = settings.max_cps if settings.enabled else None
        burst = max(1.0, rate or 0.0)  # a fixed ceiling holds over a second
        self._share_read = 1.0
        if self._stage:
            self._adapt(elapsed, used, reading)
            bearable = self._rate * max(0.0, _NO_ORDINARY - backlog)
            if rate is None or bearable < rate:
                rate, burst = bearable, max(1.0, bearable * _BURST_SECONDS)
        if rate is None:
            self._tokens, self._granted = float("inf"), 0
            return Limits()
        self._tokens = min(burst, self._tokens + rate * elapsed)
        self._granted = int(self._tokens)
        lowest = 1
        if self._stage is Stage.RANKING:
            share = min(1.0, max(0.0, (backlog - _NO_ANSWERS) / (_FULL - _NO_ANSWERS)))
            lowest = max(1, min(highest_rank, 1 + round(share * highest_rank + 0.49)))
        forget = self._allow_claims(now, elapsed)
        unproven = int(self._unproven)
        return Limits(self._stage, self._granted, lowest, self._share_read, unproven, forget)

    def note_calm(self, now: float) -> None:
        """There was no backlog. Stands for a step while there is no budget."""
        self._then = self._last_bearable = now
        self._onset.note_empty(now)

    def _allow_claims(self, now: float, elapsed: float) -> bool:
        """Little by little, or a flood would spend a second's worth at once. True each second."""
        if now - self._claims_since > _CLAIMS_SECONDS:
            self._claims_since, self._unproven = now, _UNPROVEN_AT_ONCE
            return True
        behind = self._stage > Stage.REFUSING
        self._unproven += elapsed * (_UNPROVEN_A_SECOND_IF_BEHIND if behind else _UNPROVEN_A_SECOND)
        return False

    def _adapt(self, elapsed: float, used: int, reading: Reading) -> None:
        idle = reading.backlog.targets < _IDLE and reading.left < 0
        weight = min(1.0, elapsed / (_ADAPTING_SECONDS_IF_IDLE if idle else _ADAPTING_SECONDS))
        self._rate = max(_LEAST_RATE, self._rate + weight * (used / elapsed - self._rate))
        self._offered += weight * ((used + reading.shed) / elapsed - self._offered)
        readable = max(_ALWAYS_READ, self._rate * (1 + _MOST_REFUSED_FOR_ONE_ADMITTED))
        if self._stage is not Stage.REFUSING:
            self._share_read = 0.0
        elif self._offered > readable:
            self._share_read = readable / self._offered

    def _update_stage(self, now: float, reading: Reading, enabled: bool) -> None:
        backlog = reading.backlog.targets
        self._highest = max(self._highest, backlog)
        if backlog < max(_HOPELESS, _DRAINING * self._highest):
            self._last_bearable, self._highest = now, backlog
        if backlog >= 1 or (reading.left < 0 and backlog >= _IDLE) or self._share_read < 1:
            self._last_refusal = now
        if enabled and self._stage is Stage.CALM:
            if not self._onset.is_overload(now, reading.backlog):
                return
            self._rate, self._offered, self._tokens = _FIRST_RATE, 0.0, 0.0
            self._last_bearable = now
        if not enabled or now - self._last_refusal > _CALM_SECONDS:
            self._stage = Stage.CALM
            self._onset.note_empty(now)
        elif now - self._last_bearable > _HOPELESS_SECONDS or (
            self._stage is Stage.RANKING and backlog >= _NO_ORDINARY
        ):
            self._stage = Stage.RANKING
        else:
            self._stage = Stage.DROPPING if backlog >= _NO_ANSWERS else Stage.REFUSING
