"""A request reduced to what its decision depends on, so that equal cases share one decision."""

from typing import NamedTuple

from msgspec import Struct

from rp_module.decision.dialled import Dialled
from rp_module.decision.request import Attestation
from rp_module.policy.model import AccessNumber, Grant, Peer, Policy


class UserFacts(NamedTuple):
    """What the policy says of the caller's user identity."""

    identified: bool = False
    grant: Grant | None = None  # None also where `destinations` rules this call out
    ruled_out: bool = False
    is_psap: bool = False


class EquivalentPeers(dict[Peer, Peer]):
    """For each peer, the first that was met with the same terms: they share their decisions."""

    def __init__(self, policy: Policy) -> None:
        self._in_routes = {name for route in policy.routes for name in route.match.peers or ()}
        self._by_terms: dict[tuple[object, ...], Peer] = {}

    def __missing__(self, peer: Peer) -> Peer:
        terms: tuple[object, ...] = (peer,)
        # A default, a rate or `emergency_only` would name the peer's own line as a reason.
        if not (
            peer.grant.default or peer.rate or peer.emergency_only or peer.name in self._in_routes
        ):
            identity = peer.asserts_identity, peer.forwards_identity
            terms = peer.grant.allow, peer.treatment, peer.require_passport, *identity
        self[peer] = self._by_terms.setdefault(terms, peer)
        return self[peer]


class Case(Struct, frozen=True, kw_only=True):
    """All that the rules read of a request. It is the key of a remembered decision."""

    peer: Peer | None  # the caller's, or an equivalent one
    method: str
    dialled: Dialled  # by the Request-URI as it came
    user: UserFacts = UserFacts()
    can_be_challenged: bool = False
    has_asserted: bool = False
    marks: str = ""
    requires: bool = False
    callback_mark: bool = False
    in_dialog: bool = False
    dialog_values: tuple[str, ...] | None = None
    attestation: Attestation = Attestation()
    callee_called_emergency: bool = False
    over_rate: bool = False
    callback_misspelt: bool = False
    verstat: bool = False
    hides_marks: bool = False
    rewritten: tuple[Dialled, ...] = ()  # by what the script has made of the Request-URI

    @property
    def all_dialled(self) -> tuple[Dialled, ...]:
        return self.dialled, *self.rewritten

    @property
    def dials_emergency(self) -> bool:
        return any(dialled.emergency for dialled in self.all_dialled)

    def access(self, authorize: bool = False) -> AccessNumber | None:
        """The number by which an initial request gains a value, or else asks for one."""
        numbers = (dialled.access for dialled in self.all_dialled if self.initial)
        return next((each for each in numbers if each and each.authorize == authorize), None)

    @property
    def initial(self) -> bool:
        return not self.in_dialog and self.method not in ("ACK", "CANCEL", "BYE")
