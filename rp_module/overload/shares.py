"""As a server: divides the budget among the clients, and finds what to tell each. Pure.

Each client has a small bucket of its own, and all other senders have one between them. They are
filled evenly, and what none has room for is left in the common budget. So no sender gets more than
another that wants as much, whether or not it obeys.
"""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import NamedTuple

OTHERS = 0  # the number of the share of all who are not clients

_BURST, _BURST_SECONDS = 5, 0.03
_QUIET_SECONDS = 10.0  # after which a bucket is no longer filled
_SMOOTHING_SECONDS = 0.1
_LIMITED_SECONDS = 1.0  # after a client last came near its share
_FOLLOWING = 2.0  # requests within a dialog, for each initial one
_FEWEST_SMOOTHED = 10  # requests; a slow stream is averaged over longer
_LONGEST_SMOOTHING = 1.0
_NEAR = 0.7  # of its share; a client that sends less is not limited
_AT_ITS_LIMIT = 0.5  # lower, since a rate is measured later than it is raised
_WANTED_GAIN = 0.3
_GROWTH = 1.5  # a limited client may want more than it sends
_LEAST_RATE = 5.0  # beyond what goes on regardless, so that a new emergency call finds room
_MOST_LOSS = 99


class ShareCounts(NamedTuple):
    """What the cfg has counted of one share since it was last asked."""

    left: int = 0  # in its bucket; below 0 if more came
    initial: int = 0  # requests
    in_dialog: int = 0
    claims: int = 0  # initial requests that went on beyond the budget


class Advice(NamedTuple):
    """The same limit by either algorithm. Both are of all requests (RFC 7339 section 5.3)."""

    rate: int
    loss: int


@dataclass(slots=True)
class _Share:
    """One bucket, and its sender's requests a second."""

    tokens: int = 0
    asked_at: float = -math.inf
    initial: float = 0.0
    in_dialog: float = 0.0
    claims: float = 0.0
    wanted: float = 0.0  # initial ones that it would send without a limit, if it obeys by loss
    advice: Advice | None = None
    limited_until: float = 0.0

    def measure(self, count: ShareCounts, now: float, elapsed: float, weight: float) -> None:
        self.tokens = max(0, count.left)
        if count.initial:
            self.asked_at = now
        self.initial += weight * (count.initial / elapsed - self.initial)
        self.in_dialog += weight * (count.in_dialog / elapsed - self.in_dialog)
        self.claims += weight * (count.claims / elapsed - self.claims)
        passed = 1 - self.advice.loss / 100 if self.advice else 1.0
        # Slowly, since what is read now may have been sent before it was told.
        wanted = (self.initial + self.in_dialog) / passed - self.in_dialog
        change = math.exp(weight * _WANTED_GAIN)
        self.wanted = max(self.initial, self.wanted / change, min(wanted, self.wanted * change))


class Shares:
    """The buckets, by number."""

    def __init__(self, now: float) -> None:
        self._shares: dict[int, _Share] = {}  # the one that was filled last comes last
        self._last_step = now
        self.fair_rate = 0.0  # initial requests a second, for a sender that wants more

    def step(
        self, now: float, counts: Mapping[int, ShareCounts], budget: int, rate: float
    ) -> tuple[dict[int, int], int]:
        """Each bucket's content and the common budget. `rate` is that of all senders together."""
        elapsed, self._last_step = max(now - self._last_step, 1e-6), now
        self._keep_only(counts)
        smoothing = min(_LONGEST_SMOOTHING, _FEWEST_SMOOTHED / max(self.fair_rate, 1.0))
        weight = min(1.0, elapsed / max(_SMOOTHING_SECONDS, smoothing))
        for number, count in counts.items():
            self._shares[number].measure(count, now, elapsed, weight)
        self.fair_rate = self._level(rate)
        common = self._fill(budget, now)
        return {number: share.tokens for number, share in self._shares.items()}, common

    @property
    def is_any_held_back(self) -> bool:
        """Whether a client sends about as much as it has been told, or more."""
        limited = (share for share in self._shares.values() if share.advice)
        return any(share.initial > _AT_ITS_LIMIT * self.fair_rate for share in limited)

    def advise(self, number: int, share_read: float) -> Advice | None:
        """After `step`. None: no limit. The socket filter drops all but `share_read` of any."""
        share, now = self._shares[number], self._last_step
        if share.initial > _NEAR * self.fair_rate or not share_read:
            share.limited_until = now + _LIMITED_SECONDS
        if now >= share.limited_until:
            share.advice = None
            return None
        initial = max(self.fair_rate, _LEAST_RATE) + share.claims
        # Each further call brings its ACK, and in time a BYE.
        following = min(_FOLLOWING, share.in_dialog / max(share.initial, 1e-6))
        allowed = initial + share.in_dialog + following * (initial - share.initial)
        wanted = share.wanted + allowed - initial
        loss = round(100 * (1 - allowed / wanted)) if wanted > allowed else 0
        dropped = initial / share_read - initial if share_read else 0.0
        share.advice = Advice(rate=math.ceil(allowed + dropped), loss=min(_MOST_LOSS, loss))
        return share.advice

    def _keep_only(self, numbers: Collection[int]) -> None:
        kept = {number: share for number, share in self._shares.items() if number in numbers}
        self._shares = {number: _Share() for number in numbers if number not in kept} | kept

    def _level(self, rate: float) -> float:
        """The most that any may have, if those that want less have all they want."""
        wants = sorted(s.initial * (_GROWTH if s.advice else 1) for s in self._shares.values())
        for index, want in enumerate(wants[:-1]):
            if want * (len(wants) - index) >= rate:
                return rate / (len(wants) - index)
            rate -= want
        return rate

    def _fill(self, budget: int, now: float) -> int:
        size = max(_BURST, int(self.fair_rate * _BURST_SECONDS))
        shares = self._shares
        while budget and (
            numbers := [
                number
                for number, share in shares.items()
                if share.tokens < size and now - share.asked_at < _QUIET_SECONDS
            ]
        ):
            each = max(1, budget // len(numbers))
            for number in numbers[:budget]:
                share = shares[number] = shares.pop(number)
                given = min(each, size - share.tokens)
                share.tokens += given
                budget -= given
        return budget
