"""A request reduced to what its decision depends on, so that equal cases share one decision."""

from typing import NamedTuple

from rp_module.decision.dialled import Dialled
from rp_module.decision.request import Attestation
from rp_module.policy.model import Grant, Peer


class Standing(NamedTuple):
    """What the policy says of the caller's user identity."""

    identified: bool = False
    grant: Grant | None = None  # None also where `destinations` rules this call out
    ruled_out: bool = False
    is_psap: bool = False


class Case(NamedTuple):
    peer: Peer | None
    standing: Standing
    dialled: Dialled
    can_be_challenged: bool
    has_asserted: bool
    method: str
    marks: str
    requires: bool
    callback_mark: bool
    in_dialog: bool
    dialog_values: tuple[str, ...] | None
    attestation: Attestation
    callee_called_emergency: bool
    over_rate: bool

    @property
    def initial(self) -> bool:
        return not self.in_dialog and self.method not in ("ACK", "CANCEL", "BYE")
