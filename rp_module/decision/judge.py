"""From a request to its decision, with bounded memories of what has been worked out before."""

from functools import lru_cache

from rp_module.decision.caller import find_peer, verified_identities
from rp_module.decision.case import Case, Standing
from rp_module.decision.dialled import DialPlan
from rp_module.decision.grants import offered_values
from rp_module.decision.request import Request
from rp_module.decision.ruling import rule
from rp_module.decision.verdict import Decision
from rp_module.policy.model import Peer, Policy
from rp_module.sip.uri import parse_uri

_REMEMBERED = 2048
_LONGEST_REMEMBERED = 256  # characters from the wire, so that a memory's size has a bound
_NO_USER = Standing()


class Judge:
    def __init__(self, policy: Policy) -> None:
        self.policy = policy
        self._dial_plan = DialPlan(policy)
        self._classify = lru_cache(_REMEMBERED)(self._dial_plan.classify)
        self._decisions: dict[Case, Decision] = {}

    def decide(self, request: Request) -> Decision:
        case = self._case(request)
        decision = self._decisions.get(case)
        if decision is None:
            decision = rule(case, self.policy)
            if len(request.marks) + len(request.method) <= _LONGEST_REMEMBERED:
                if len(self._decisions) >= _REMEMBERED:
                    self._decisions.clear()
                self._decisions[case] = decision
        return decision

    def offers(self, request: Request) -> tuple[str, ...] | None:
        """What an answer to OPTIONS lists in Accept-Resource-Priority."""
        return offered_values(self._case(request), self.policy)

    def is_emergency(self, request_uri: str) -> bool:
        return self._dial_plan.classify(request_uri).emergency

    def _case(self, request: Request) -> Case:
        method, uri, sender, marks, requires, callback_mark, asserted, *rest = request
        peer = find_peer(sender, self.policy)
        # The plain constructor of a named tuple would be a fifth of the whole decision's time.
        return tuple.__new__(
            Case,
            (
                peer,
                self._standing(request, peer) if asserted or sender.user else _NO_USER,
                self._classify(uri) if len(uri) <= _LONGEST_REMEMBERED
                else self._dial_plan.classify(uri),
                sender.can_be_challenged,
                asserted is not None,
                method,
                marks,
                requires,
                callback_mark,
                *rest,
            ),
        )  # fmt: skip

    def _standing(self, request: Request, peer: Peer | None) -> Standing:
        identities = verified_identities(request, peer)
        if not identities:
            return _NO_USER
        psaps = self.policy.callbacks.psaps
        is_psap = (
            request.callback_mark and psaps is not None and any(map(psaps.matches, identities))
        )
        user = self.policy.users.find(identities)
        if user is None:
            return Standing(True, None, False, is_psap)
        destinations = user.grant.destinations
        if destinations is not None and not destinations.matches(parse_uri(request.uri)):
            return Standing(True, None, True, is_psap)
        return Standing(True, user.grant, False, is_psap)
