"""The result of judging a request: frozen data that a host applies and `explain` prints."""

from typing import Literal, NamedTuple

from rp_module.policy.model import Level, Peer, Route

Outcome = Literal[
    "accepted",
    "downgraded",
    "stripped",
    "challenged",
    "forbidden",
    "unknown",
    "malformed",
    "blocked",
    "timeout",
    "cancelled",
    "shed",
]


class Reason(NamedTuple):
    """One step towards a decision, in words."""

    text: str  # holds nothing from the wire but well-formed r-values
    origin: str = ""  # the policy line behind it


class Refusal(NamedTuple):
    """The response that a refused request gets."""

    code: int
    phrase: str
    offers: tuple[str, ...] | None = None  # for Accept-Resource-Priority


class Decision(NamedTuple):
    """What becomes of a request: its values, rank and route, or its refusal."""

    outcome: Outcome
    refusal: Refusal | None
    values: tuple[str, ...]  # all that goes on, understood or not, spelled as it was sent
    granted: tuple[str, ...]  # the understood ones among them, in lower case
    rewrites: bool  # whether `values` differs from what came
    level: Level | None  # the highest granted
    rank: int
    counted_as: Level | None  # the highest asked for or granted
    emergency: bool
    callback: bool
    marked_by_dialling: bool
    drops_callback_mark: bool
    drops_asserted_identity: bool
    peer: Peer | None
    route: Route | None
    reasons: tuple[Reason, ...]
    drops_verstat: bool
    per_call: bool  # it has a value for this call's sake, which lasts only as long as its dialog
    dscp: int | None  # the code point of its rank

    @property
    def protected(self) -> bool:
        """Never preempted, shed or held to a rate."""
        return self.emergency or self.callback
