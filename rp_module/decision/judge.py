"""From a request to its decision, with bounded memories of what has been worked out before."""

from typing import Any

from rp_module.decision.caller import find_peer, verified_identities
from rp_module.decision.case import Case, Standing, StandIns
from rp_module.decision.decision import Decision
from rp_module.decision.dialled import DialPlan
from rp_module.decision.grants import offered_values
from rp_module.decision.request import Request
from rp_module.decision.rules import rule
from rp_module.policy.model import Peer, Policy
from rp_module.sip.uri import Uri, parse_uri

_REMEMBERED = 2048
_LONGEST_REMEMBERED = 256  # characters from the wire, so that a memory's size has a bound
_NO_USER = Standing()
_UNLISTED = Standing(identified=True)
_PEER_FIELD = Decision._fields.index("peer")


class Judge:
    def __init__(self, policy: Policy) -> None:
        self.policy = policy
        self._classify = DialPlan(policy).classify
        self._decisions: dict[Case, Decision] = {}
        self._standings: dict[tuple[str | None, str, bool], Standing] = {}
        self._stand_ins = StandIns(policy)

    def decide(self, request: Request) -> Decision:
        peer = find_peer(request.sender, self.policy)
        case = self._case(request, peer)
        decision = self._decisions.get(case)
        if decision is None:
            decision = rule(case, self.policy)
            _remember(self._decisions, case, decision, request.marks + request.method)
        if decision.peer is peer:
            return decision
        fields = list(decision)
        fields[_PEER_FIELD] = peer
        return tuple.__new__(Decision, fields)

    def offers(self, request: Request) -> tuple[str, ...] | None:
        """What an answer to OPTIONS lists in Accept-Resource-Priority."""
        peer = find_peer(request.sender, self.policy)
        return offered_values(self._case(request, peer), self.policy)

    def is_emergency(self, *request_uris: str) -> bool:
        return any(self._classify(uri).emergency for uri in request_uris)

    def dials_otherwise(self, uri: str, known_uris: tuple[str, ...]) -> bool:
        """Whether this Request-URI says something of the call that those do not."""
        dialled = self._classify(uri)
        return any(dialled) and dialled not in map(self._classify, known_uris)

    def _case(self, request: Request, peer: Peer | None) -> Case:
        method, uri, sender, marks, requires, callback_mark, asserted, *rest, uris = request
        # The plain constructor of a named tuple would be a fifth of the whole decision's time.
        return tuple.__new__(
            Case,
            (
                peer and self._stand_ins[peer],
                self._standing(request, peer) if asserted or sender.user else _NO_USER,
                self._classify(uri),
                sender.can_be_challenged,
                asserted is not None,
                method,
                marks,
                requires,
                callback_mark,
                *rest,
                tuple(map(self._classify, uris)),
            ),
        )

    def _standing(self, request: Request, peer: Peer | None) -> Standing:
        believed = request.asserted if peer and peer.asserts_identity else None
        key = believed, request.sender.user, request.callback_mark
        standing = self._standings.get(key)
        if standing is None:
            standing = self._look_up(verified_identities(request, peer), request.callback_mark)
            _remember(self._standings, key, standing, (believed or "") + request.sender.user)
        destinations = standing.grant.destinations if standing.grant else None
        if destinations is not None and not destinations.matches(parse_uri(request.uri)):
            return standing._replace(grant=None, ruled_out=True)
        return standing

    def _look_up(self, identities: tuple[Uri, ...], callback_mark: bool) -> Standing:
        if not identities:
            return _NO_USER
        psaps = self.policy.callbacks.psaps
        is_psap = callback_mark and psaps is not None and any(map(psaps.matches, identities))
        user = self.policy.users.find(identities)
        if user is None and not is_psap:
            return _UNLISTED
        return Standing(True, user.grant if user else None, False, is_psap)


def _remember(memory: dict[Any, Any], key: object, value: object, wire_text: str) -> None:
    if len(wire_text) <= _LONGEST_REMEMBERED:
        if len(memory) >= _REMEMBERED:
            memory.clear()
        memory[key] = value
