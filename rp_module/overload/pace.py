"""The steady rate to ask of senders that obey. Pure.

The budget swings within milliseconds, and may be nothing for a while. A sender learns its limit
only from responses, so one that followed the budget would fall silent and then flood again.
"""

_FIRST_RATE, _LEAST_RATE = 1000.0, 20.0
# Backlogs, in targets. The budget starts to refuse at 1, so senders that obey are kept below that.
_IDLE, _AIM, _AIM_IN_A_FLOOD, _LONG = 0.1, 0.5, 1.0, 2.0
_GAIN, _SLOWEST = 0.3, 0.5
_FOLLOWING_SECONDS, _FOLLOWING_SECONDS_IF_LONG = 0.4, 1.5
_PATIENCE_SECONDS, _GROWING_SECONDS = 0.05, 0.15


class Pace:
    """What the server has lately borne, a little more if its backlog is short, and else less."""

    def __init__(self) -> None:
        self.rate = self._borne = _FIRST_RATE  # initial requests a second
        self._idle_for = 0.0

    def step(self, elapsed: float, used: int, backlog: float, binds: bool, flooded: bool) -> None:
        """`binds`: a sender keeps to it and would send more. `flooded`: others do not."""
        self._idle_for = self._idle_for + elapsed if backlog < _IDLE else 0.0
        if binds and self._idle_for > _PATIENCE_SECONDS:
            self._borne *= 1 + min(1.0, elapsed / _GROWING_SECONDS)
        elif backlog >= _IDLE:  # only a busy server shows what it can bear
            lag = _FOLLOWING_SECONDS if backlog < _LONG else _FOLLOWING_SECONDS_IF_LONG
            self._borne += min(1.0, elapsed / lag) * (used / elapsed - self._borne)
        self._borne = max(self._borne, _LEAST_RATE)
        aim = _AIM_IN_A_FLOOD if flooded else _AIM
        self.rate = self._borne * max(_SLOWEST, 1 + _GAIN * (aim - backlog))
