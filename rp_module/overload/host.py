"""What overload control asks of a SIP server, whose cfg sheds requests without Python."""

from typing import NamedTuple, Protocol

from rp_module.overload.controller import Limits


class MarkedCount(NamedTuple):
    """How many requests with the same Resource-Priority the cfg gave the same outcome."""

    outcome: str
    header: str  # Resource-Priority, as it was sent
    requests: int

    @classmethod
    def from_key(cls, key: str, requests: int) -> "MarkedCount":
        """The cfg's key is the outcome, an underscore and the header."""
        outcome, _, header = key.partition("_")
        return cls(outcome=outcome, header=header, requests=requests)


class CfgCounts(NamedTuple):
    """The requests that the cfg has handled without Python since it was last asked."""

    accepted: int
    shed: int
    marked: list[MarkedCount]
    tcp_port: int  # ours, at which the latest request over TCP or TLS came; 0 if none did
    emergency_shed: int  # not among `shed`
    last_emergency_shed: str  # its source address, a space and its Call-ID


class OverloadHost(Protocol):
    """The timer process's access to what the cfg keeps in shared memory."""

    def write_limits(self, limits: Limits) -> None:
        """All but the size of the budget."""

    def budget_left(self) -> int: ...

    def write_budget(self, tokens: int) -> None: ...

    def forget_claims(self) -> None:
        """Start a new period in the count of each source's claims to priority."""

    def take_cfg_counts(self) -> CfgCounts: ...
