"""From a request to its decision, with bounded memories of what has been worked out before."""

from typing import Any

from msgspec.structs import replace

from rp_module.decision.caller import find_peer, may_assert, verified_identities
from rp_module.decision.case import Case, EquivalentPeers, UserFacts
from rp_module.decision.decision import Decision
from rp_module.decision.dialled import SOS, DialPlan, becomes_sos
from rp_module.decision.grants import offered_values
from rp_module.decision.request import Request
from rp_module.decision.rules import apply_rules
from rp_module.policy.model import Peer, Policy
from rp_module.sip.uri import Uri, parse_uri

_REMEMBERED = 2048
_LONGEST_REMEMBERED = 256  # characters from the wire, so that a memory's size has a bound
_NO_USER = UserFacts()


class Judge:
    """Decides requests under one policy, and remembers its decisions."""

    def __init__(self, policy: Policy) -> None:
        self.policy = policy
        self._dial_plan = DialPlan(policy)
        self._classify = self._dial_plan.classify
        self.strips = any(number.strip for number in policy.access_numbers)
        self._decisions: dict[Case, Decision] = {}
        self._users: dict[tuple[str | None, str, bool], UserFacts] = {}
        self._equivalents = EquivalentPeers(policy)

    def decide(self, request: Request) -> Decision:
        peer = find_peer(request.sender, self.policy)
        case = self._case(request, peer)
        if peer and peer.emergency_only and case.initial:
            case = self._as_emergency(case, request)
        decision = self._decisions.get(case)
        if decision is None:
            decision = apply_rules(case, self.policy)
            _remember(self._decisions, case, decision, request.marks + request.method)
        return decision if decision.peer is peer else decision._replace(peer=peer)

    def offers(self, request: Request) -> tuple[str, ...] | None:
        """What an answer to OPTIONS lists in Accept-Resource-Priority."""
        peer = find_peer(request.sender, self.policy)
        return offered_values(self._case(request, peer), self.policy)

    def strip_prefix(self, request: Request, uri: str) -> Request:
        """The request as it is to be judged, given its Request-URI as that stands."""
        if not (stripped := self._dial_plan.without_prefix(uri)):
            return request
        uris = (*request.rewritten_uris, stripped)
        return request._replace(rewritten_uris=uris, stripped_uri=stripped)

    def asked_by_dialling(self, request: Request) -> list[str]:
        """The values that its numbers ask for, as a header would."""
        numbers = (self._classify(uri).access for uri in (request.uri, *request.rewritten_uris))
        return [number.value for number in numbers if number and number.authorize]

    def is_emergency(self, *request_uris: str) -> bool:
        return any(self._classify(uri).emergency for uri in request_uris)

    def dials_otherwise(self, uri: str, known_uris: tuple[str, ...]) -> bool:
        """Whether this Request-URI says something of the call that those do not."""
        dialled = self._classify(uri)
        return any(dialled) and dialled not in map(self._classify, known_uris)

    def _case(self, request: Request, peer: Peer | None) -> Case:
        return Case(
            peer=peer and self._equivalents[peer],
            method=request.method,
            dialled=self._classify(request.uri),
            user=self._user(request, peer) if request.asserted or request.sender.user else _NO_USER,
            can_be_challenged=request.sender.can_be_challenged,
            has_asserted=request.asserted is not None,
            marks=request.marks,
            requires=request.requires,
            callback_mark=request.callback_mark,
            in_dialog=request.in_dialog,
            dialog_values=request.dialog_values,
            attestation=request.attestation,
            callee_called_emergency=request.callee_called_emergency,
            over_rate=request.over_rate,
            callback_misspelt=request.callback_misspelt,
            verstat=request.verstat,
            hides_marks=request.hides_marks,
            rewritten=tuple(map(self._classify, request.rewritten_uris)),
        )

    def _as_emergency(self, case: Case, request: Request) -> Case:
        """What it dialled can still choose its route, but is no access number."""
        if not becomes_sos(case.peer, request.method, request.uri):
            return case
        dialled, *rewritten = (each._replace(access=None) for each in case.all_dialled)
        return replace(case, dialled=dialled, rewritten=(*rewritten, self._classify(SOS)))

    def _user(self, request: Request, peer: Peer | None) -> UserFacts:
        believed = request.asserted if may_assert(peer) else None
        key = believed, request.sender.user, request.callback_mark
        user = self._users.get(key)
        if user is None:
            user = self._look_up(verified_identities(request, peer), request.callback_mark)
            _remember(self._users, key, user, (believed or "") + request.sender.user)
        destinations = user.grant.destinations if user.grant else None
        called = request.stripped_uri or request.uri
        if destinations is not None and not destinations.matches(parse_uri(called)):
            return user._replace(grant=None, ruled_out=True)
        return user

    def _look_up(self, identities: tuple[Uri, ...], callback_mark: bool) -> UserFacts:
        if not identities:
            return _NO_USER
        psaps = self.policy.callbacks.psaps
        is_psap = callback_mark and psaps is not None and any(map(psaps.matches, identities))
        user = self.policy.users.find(identities)
        return UserFacts(identified=True, grant=user.grant if user else None, is_psap=is_psap)


def _remember(memory: dict[Any, Any], key: object, value: object, wire_text: str) -> None:
    if len(wire_text) <= _LONGEST_REMEMBERED:
        if len(memory) >= _REMEMBERED:
            memory.clear()
        memory[key] = value
