"""Tells overload from a hiccup, by how a backlog moves. Pure: time comes in."""

from typing import NamedTuple

_LARGEST_TARGET = 400_000  # bytes, as the kernel charges them
_TARGETS_IN_A_BUFFER = 10
_FAST_SERVER = 2500.0  # calls a second

EMPTY = 0.25  # targets
_NEAR_ITS_PEAK = 0.98
# Shares of the buffer. The fuller it is, the less time there is to make sure.
_HALF_FULL, _OVERFLOWING = 0.5, 0.8
_BUSY_SECONDS, _FORESIGHT_SECONDS = 1.0, 0.1


class Backlog(NamedTuple):
    """What waits unread. Its target keeps the workers busy, and a request waiting milliseconds."""

    targets: float = 0.0  # as a multiple of the target
    fullness: float = 0.0  # of a buffer that loses what it has no room for

    @classmethod
    def of_datagrams(cls, queued: int, limit: int) -> "Backlog":
        target = min(_LARGEST_TARGET, limit / _TARGETS_IN_A_BUFFER)
        return cls(targets=queued / target, fullness=queued / limit)

    def for_rate(self, rate: float) -> "Backlog":
        """A server that takes so many calls a second may get a longer target. It would clear the
        usual one in less time than a process waits for its turn."""
        targets = self.targets * min(1.0, _FAST_SERVER / rate)
        return self._replace(targets=max(targets, self.fullness * _TARGETS_IN_A_BUFFER))


class Onset:
    """Detects overload: a server below its capacity gains on a backlog, whatever stall left it."""

    def __init__(self, now: float) -> None:
        self.note_empty(now)

    def note_empty(self, now: float) -> None:
        self._last_reading = self._last_empty = now
        self._peak = self._fullness = self._growth = 0.0

    def is_overload(self, now: float, backlog: Backlog) -> bool:
        if backlog.targets < EMPTY:
            self.note_empty(now)
            return False
        growth = (backlog.fullness - self._fullness) / max(now - self._last_reading, 1e-6)
        steady_growth = min(growth, self._growth)  # one burst is no trend
        self._last_reading, self._fullness, self._growth = now, backlog.fullness, growth
        # A connection's backlog stops growing by itself: the rest waits at the sender.
        self._peak = max(self._peak, backlog.targets) if backlog.fullness else 0.0
        if backlog.targets < max(1.0, _NEAR_ITS_PEAK * self._peak):
            return False
        return (
            now - self._last_empty >= _BUSY_SECONDS
            or backlog.fullness >= _HALF_FULL
            or backlog.fullness + steady_growth * _FORESIGHT_SECONDS >= _OVERFLOWING
        )
