"""Why a PASSporT grants nothing. The names are fixed, so they are safe as metric labels."""

from typing import Literal, get_args

Failure = Literal[
    "malformed",
    "algorithm",
    "stale",
    "orig",
    "dest",
    "values",
    "sph",
    "x5u",
    "certificate_unavailable",
    "certificate_untrusted",
    "certificate_expired",
    "certificate_revoked",
    "not_allowed",
    "signature",
    "replayed",
]
FAILURES: tuple[str, ...] = get_args(Failure)

_LONGEST_QUOTE = 120


class PassportError(Exception):
    """A PASSporT has failed a check."""

    def __init__(self, failure: Failure, detail: str) -> None:
        super().__init__(detail)
        self.failure: Failure = failure
        self.detail = detail


def quoted(value: object) -> str:
    """Something from the wire, made short and printable for a log line."""
    text = ascii(value)
    return text if len(text) <= _LONGEST_QUOTE else text[:_LONGEST_QUOTE] + "..."
