"""A worker's part in overload control: the limits that only a decided request can be held to."""

import time
from collections.abc import Callable

from rp_module.decision.decision import Decision, Refusal
from rp_module.decision.request import Request
from rp_module.overload.peer_rates import PeerRates
from rp_module.policy.model import UNMARKED_RANK

_SHED = Refusal(code=503, phrase="Service Unavailable")
_MOST_PROVEN = 1024


class PriorityLimits:
    """Holds requests to their peer's rate and the lowest rank served. Make it before the fork."""

    def __init__(self) -> None:
        self._rates = PeerRates()
        self._proven: set[int] = set()  # in this process

    def apply(
        self,
        request: Request,
        decision: Decision,
        floor: int,
        decide: Callable[[Request], Decision],
    ) -> Decision:
        """`floor` is the lowest rank served. A request over its peer's rate is decided again."""
        peer = decision.peer
        if decision.protected:
            return decision
        if (
            peer
            and peer.rate
            and decision.rank > UNMARKED_RANK
            and not self._rates.take(peer.name, peer.rate, time.monotonic())
        ):
            decision = decide(request._replace(over_rate=True))
        if decision.rank < floor and not decision.refusal:
            return decision._replace(outcome="shed", refusal=_SHED, granted=(), values=())
        return decision

    def is_newly_proven(self, request: Request, decision: Decision) -> bool:
        """Whether the cfg is to be told that this source was granted the priority it claimed."""
        if decision.rank <= UNMARKED_RANK or decision.marked_by_dialling:
            return False
        psap = request.asserted if request.callback_mark else None
        minute = time.monotonic() // 60  # told again each minute, since the cfg forgets some
        claim = hash((request.sender.address, request.marks, psap, minute))
        if claim in self._proven:
            return False
        if len(self._proven) >= _MOST_PROVEN:
            self._proven.clear()
        self._proven.add(claim)
        return True
