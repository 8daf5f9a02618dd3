"""What a cfg may do in Python's place: repeat a decision that rests on the peer alone."""

from typing import NamedTuple, Protocol

from rp_module.decision.caller import may_forward_identity
from rp_module.decision.decision import Decision
from rp_module.decision.judge import Judge
from rp_module.decision.request import Request, Sender
from rp_module.policy.model import Policy

_MOST_SHORTCUTS = 500  # from each worker, under one policy
_LONGEST_MARKS = 64


class Shortcut(NamedTuple):
    """Under this policy, these marks from this address to an ordinary number go on as they are."""

    generation: int
    address: str
    marks: str
    with_asserted_identity: bool  # whatever identity that is
    decision: Decision


class ShortcutHost(Protocol):
    """Optional: a host without it gives the same results, at a higher cost."""

    def add_shortcut(self, shortcut: Shortcut) -> None: ...

    def answered_request(self) -> tuple[str, str] | None:
        """For the response in hand: its request's source address, and its marks as they came."""

    def expect_ack(self, call_id: str) -> None:
        """Have the cfg take note of this call's ACK, and keep it from Python."""

    def awaits_ack(self, call_id: str) -> bool: ...

    def forget_ack(self, call_id: str) -> None: ...


class Shortcuts:
    """Tells the cfg of each decision that it may repeat, under one policy."""

    def __init__(self, host: ShortcutHost, judge: Judge) -> None:
        self._host = host
        self._judge = judge
        self._most = _MOST_SHORTCUTS if _allows_shortcuts(judge.policy) else 0
        self._has_egress = any(peer.egress for peer in judge.policy.peers.all)
        self._tried: set[tuple[str, str, bool]] = set()

    def learn(self, request: Request) -> None:
        address, asserted = request.sender.address, request.asserted is not None
        case = address, request.marks, asserted
        if len(self._tried) >= self._most or case in self._tried or len(case[1]) > _LONGEST_MARKS:
            return
        self._tried.add(case)
        if request.marks and self._judge.policy.records:  # only Python can make its record
            return
        decision = self._peers_own(address, request.marks)
        if decision and (may_forward_identity(decision.peer) or not asserted):
            shortcut = Shortcut(
                generation=self._judge.policy.generation,
                address=address,
                marks=request.marks,
                with_asserted_identity=asserted,
                decision=decision,
            )
            self._host.add_shortcut(shortcut)

    def granted(self) -> tuple[str, ...]:
        """What the request of the response in hand was granted, if it took a shortcut."""
        request = self._host.answered_request() if self._most else None
        decision = self._peers_own(*request) if request else None
        return decision.granted if decision else ()

    def sources_own(self, address: str, marks: str) -> Decision | None:
        """The decision, if it is to let the request go on as it is and rests on nothing else."""
        if not self._most or (marks and self._has_egress):  # the next hop decides which go on
            return None
        decision = self._judge.decide(Request("INVITE", "sip:ordinary", Sender(address), marks))
        peer = decision.peer
        if peer and peer.emergency_only:  # what its INVITE is given, its other requests are not
            return None
        if (peer and peer.rate) or decision.outcome != "accepted" or decision.rewrites:
            return None
        if (marks and not decision.granted) or not marks.isascii():
            return None
        return decision if marks or decision.dscp is None else None

    def _peers_own(self, address: str, marks: str) -> Decision | None:
        decision = self.sources_own(address, marks)
        if decision and decision.peer and not (decision.route and decision.route.acts):
            return decision
        return None


def _allows_shortcuts(policy: Policy) -> bool:
    """Whether no user, number or method can change such a decision."""
    return not (
        policy.monitor
        or policy.repeat_marks  # which needs each request's grant in the table of transactions
        or policy.users.has_defaults
        or (policy.passport and policy.passport.sign)
        or any(route.match.prefixes or route.match.methods for route in policy.routes)
    )
