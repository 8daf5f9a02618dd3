"""How much new work to take on, from the length of the sockets' queues. Pure: time comes in."""

from enum import IntEnum
from typing import NamedTuple

from rp_module.policy.model import Overload

# A queue is measured in targets: the backlog at which the workers are always busy and a
# request still waits only some milliseconds.
_LARGEST_TARGET = 400_000  # bytes, as the kernel charges them
_TARGETS_IN_A_BUFFER = 10
_NO_ORDINARY, _NO_ANSWERS, _HOPELESS, _FULL = 2.0, 3.5, 5.0, 9.0

# A backlog that drains sooner was a hiccup, not overload. A long one cannot wait to be sure.
_STANDING_SECONDS, _STANDING_SECONDS_IF_LONG = 0.3, 0.04
_HOPELESS_SECONDS = 0.3
_CALM_SECONDS = 1.0
_ADAPTING_SECONDS = 0.15
_BURST_SECONDS = 0.03
_FIRST_RATE, _LEAST_RATE = 1000.0, 20.0


class Stage(IntEnum):
    CALM = 0
    REFUSING = 1  # ordinary requests beyond the budget get 503
    DROPPING = 2  # even refusing them costs too much
    RANKING = 3  # the lowest ranks are refused as well


class Backlog(NamedTuple):
    queued: int
    limit: int

    @property
    def targets(self) -> float:
        return self.queued / min(_LARGEST_TARGET, self.limit / _TARGETS_IN_A_BUFFER)


class Orders(NamedTuple):
    stage: Stage = Stage.CALM
    budget: int | None = None  # ordinary requests until the next orders; None: no limit
    lowest_rank_served: int = 1


class Governor:
    """Keeps the backlog at its target. The rate it grants follows the rate that was used, more
    than that below the target and less above it, so it settles on what the host can bear."""

    def __init__(self, now: float) -> None:
        self._then = now
        self._last_short = now  # when the backlog was last below its target
        self._last_bearable = now
        self._last_refusal = now
        self._stage = Stage.CALM
        self._rate = _FIRST_RATE
        self._tokens = float("inf")
        self._granted = 0

    def step(
        self, now: float, backlog: float, left: int, settings: Overload, highest_rank: int
    ) -> Orders:
        """`backlog` is in targets. `left` is what remains of the budget, below 0 if overdrawn."""
        elapsed, self._then = max(now - self._then, 1e-6), now
        used = self._granted - max(left, 0)
        self._tokens -= used
        self._update_stage(now, backlog if settings.enabled else 0.0, overdrawn=left < 0)
        rate = settings.max_cps if settings.enabled else None
        burst = max(1.0, rate or 0.0)  # a fixed ceiling holds over a second
        if self._stage:
            weight = min(1.0, elapsed / _ADAPTING_SECONDS)
            self._rate = max(_LEAST_RATE, self._rate + weight * (used / elapsed - self._rate))
            bearable = self._rate * max(0.0, _NO_ORDINARY - backlog)
            if rate is None or bearable < rate:
                rate, burst = bearable, max(1.0, bearable * _BURST_SECONDS)
        if rate is None:
            self._tokens, self._granted = float("inf"), 0
            return Orders()
        self._tokens = min(burst, self._tokens + rate * elapsed)
        self._granted = int(self._tokens)
        lowest = 1
        if self._stage is Stage.RANKING:
            share = min(1.0, max(0.0, (backlog - _NO_ANSWERS) / (_FULL - _NO_ANSWERS)))
            lowest = max(1, min(highest_rank, 1 + round(share * highest_rank + 0.49)))
        return Orders(self._stage, self._granted, lowest)

    def note_calm(self, now: float) -> None:
        """The backlog was below its target. Stands for a step while there is no budget."""
        self._then = self._last_short = self._last_bearable = now

    def _update_stage(self, now: float, backlog: float, overdrawn: bool) -> None:
        if backlog < 1:
            self._last_short = now
        if backlog < _HOPELESS:
            self._last_bearable = now
        if backlog >= 1 or (overdrawn and backlog >= 0.1):
            self._last_refusal = now
        if self._stage is Stage.CALM:
            patience = _STANDING_SECONDS if backlog < _HOPELESS else _STANDING_SECONDS_IF_LONG
            if backlog < _NO_ORDINARY or now - self._last_short < patience:
                return
            self._rate, self._tokens = _FIRST_RATE, 0.0
        if now - self._last_refusal > _CALM_SECONDS:
            self._stage = Stage.CALM
        elif now - self._last_bearable > _HOPELESS_SECONDS or (
            self._stage is Stage.RANKING and backlog >= _NO_ORDINARY
        ):
            self._stage = Stage.RANKING
        else:
            self._stage = Stage.DROPPING if backlog >= _NO_ANSWERS else Stage.REFUSING
