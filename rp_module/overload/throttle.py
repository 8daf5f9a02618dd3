"""As a client: which requests a next hop may be sent. Pure: time comes in.

Both algorithms keep one figure, the requests sent in excess. It is the leaky bucket of RFC 7415
section 3.5.2, where each rank has a higher threshold than the one below. Under `loss` it grows by
that share of each request, and shrinks by each one that is held back.
"""

from rp_module.overload.neighbours import RANKS_REMEMBERED, Server
from rp_module.overload.via import RATE, Feedback
from rp_module.policy.model import UNMARKED_RANK

TIMEOUT_SECONDS = 32.0  # RFC 3261 timers B and F
_TIMEOUTS = 3  # in a row, after which a next hop counts as silent
_FIRST_PAUSE, _LONGEST_PAUSE = 1.0, 32.0  # between probes
_LONGEST_VALIDITY = 60.0  # or one wrong response could cut a route off for good
_TARDY_SECONDS = 2.0  # for so long after a stop, an older response does not undo it
_STEP, _STEP_SECONDS = 4.0, 0.02  # between two thresholds: so many requests, or so much of a rate
_RANK_SECONDS = 5.0
_PROTECTED_STEPS = 3  # above the highest threshold that any other request has reached

_RATE = RATE.encode()


def hear(server: Server, feedback: Feedback | None, now: float) -> None:
    """A response has come from it."""
    server.unanswered, server.silent_from = 0, 0.0
    if not feedback:
        return
    if (sequence := feedback.sequence) is not None:
        # One far below the last has overflowed (RFC 7339 section 4.4).
        if now < server.sequence_until and server.sequence / 2 <= sequence <= server.sequence:
            return
        server.sequence = sequence
    if not is_limited(server, now) or server.algorithm != feedback.algorithm.encode():
        server.excess, server.drained_at = 0.0, now
    _drain(server, now)
    server.algorithm, server.value = feedback.algorithm.encode(), feedback.value
    validity = min(feedback.validity_ms / 1000, _LONGEST_VALIDITY)
    server.limited_until, server.sequence_until = now + validity, now + (validity or _TARDY_SECONDS)


def is_limited(server: Server, now: float) -> bool:
    return now < server.limited_until and (server.algorithm == _RATE or server.value > 0)


def is_silent(server: Server, now: float) -> bool:
    return 0 < server.silent_from <= now


def note_sent(server: Server, now: float) -> None:
    """A request that should be answered."""
    server.unanswered += 1
    if server.unanswered == _TIMEOUTS:
        server.silent_from = now + TIMEOUT_SECONDS
        server.next_probe = server.silent_from + _FIRST_PAUSE


def take_probe(server: Server, now: float) -> bool:
    """Whether a silent next hop is due to be tried again (RFC 7339 section 5.9)."""
    if now < server.next_probe:
        return False
    server.next_probe = now + min(now - server.silent_from, _LONGEST_PAUSE)
    return True


def take(server: Server, rank: int, protected: bool, now: float) -> bool:
    """Count an initial request. False if it is to be held back."""
    if not is_limited(server, now):
        return True
    by_rate = server.algorithm == _RATE
    if server.value == (0 if by_rate else 100):
        return False
    _drain(server, now)
    steps = _steps_above_others(server, now) + _PROTECTED_STEPS if protected else 0
    threshold = _threshold(server, steps or _note_rank(server, rank, now))
    if by_rate:
        is_sent = server.excess <= threshold
        server.excess += is_sent
    else:
        server.excess += server.value / 100
        is_sent = server.excess < threshold
        server.excess -= not is_sent
    return is_sent


def take_regardless(server: Server, now: float) -> None:
    """Count a request that cannot be held back. Others make up for it, but no emergency call."""
    if is_limited(server, now):
        _drain(server, now)
        most = _threshold(server, _steps_above_others(server, now) + _PROTECTED_STEPS - 1)
        cost = 1.0 if server.algorithm == _RATE else server.value / 100
        server.excess = max(server.excess, min(server.excess + cost, most))


def _drain(server: Server, now: float) -> None:
    if server.algorithm == _RATE:
        elapsed = max(0.0, now - server.drained_at)
        server.excess = max(0.0, server.excess - elapsed * server.value)
    server.drained_at = now


def _threshold(server: Server, steps: int) -> float:
    if server.algorithm == _RATE:
        return (1 + steps) * max(_STEP, server.value * _STEP_SECONDS)
    return 1 + steps * _STEP


def _recent_ranks(server: Server, now: float) -> list[int]:
    seen = zip(server.ranks, server.ranks_seen_at, strict=True)
    return [rank for rank, seen_at in seen if rank and now - seen_at < _RANK_SECONDS]


def _steps_above_others(server: Server, now: float) -> int:
    return len(_recent_ranks(server, now))


def _note_rank(server: Server, rank: int, now: float) -> int:
    """Its steps above an ordinary request. Only the ranks in use count, of perhaps hundreds."""
    if rank <= UNMARKED_RANK:
        return 0
    ranks = list(server.ranks)
    oldest = min(range(RANKS_REMEMBERED), key=server.ranks_seen_at.__getitem__)
    place = ranks.index(rank) if rank in ranks else oldest
    server.ranks[place], server.ranks_seen_at[place] = rank, now
    return sum(other <= rank for other in _recent_ranks(server, now))
