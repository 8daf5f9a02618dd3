"""The delay from a freed place to the INVITE of the call that waited for it."""

import random
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from statistics import median

from bench.figures import Figure
from bench.machine import BenchError
from bench.options import Options
from bench.servers import Server
from bench.traffic import PEER, PRIORITY_MARK
from rp_module.phone.callee import answer, listening
from rp_module.phone.leg import Leg
from rp_module.phone.line import Line
from rp_module.phone.messages import sdp
from rp_module.sip.message import Message

_PATIENCE = 5.0
_TIMER_SPAN = 0.05  # a hang-up falls anywhere within a round of the proxies' timers


class _Phones:
    """A caller and the callee behind one proxy."""

    def __init__(self, server: Server, stack: ExitStack) -> None:
        caller = Line.to("udp", ("127.0.0.1", server.port), PEER)
        self.caller = stack.enter_context(closing(caller))
        self.callee = stack.enter_context(closing(listening("127.0.0.1", server.callee_port)))

    def dial(self) -> Leg:
        uri = f"sip:callee@{self.callee.address}"
        leg = Leg(self.caller, uri, "<sip:caller@example.com>", f"<{uri}>")
        self.caller.send(leg.request("INVITE", [PRIORITY_MARK.strip()], sdp("audio")))
        return leg

    def connect(self, leg: Leg) -> float:
        """Returns when the INVITE arrived."""
        invite = _expect(self.callee, leg, "INVITE", lambda message: message.method == "INVITE")
        arrived = time.monotonic()
        answer(self.callee, invite)
        leg.establish(_expect(self.caller, leg, "200", lambda message: message.status == 200))
        self.caller.send(leg.request("ACK"))
        return arrived

    def hang_up(self, leg: Leg) -> None:
        self.caller.send(leg.request("BYE"))
        answer(self.callee, _expect(self.callee, leg, "BYE", lambda m: m.method == "BYE"))


def handover(case: str, servers: list[Server], target: float, options: Options) -> list[Figure]:
    """The servers share a pool of one place, which passes from each to the next."""
    with ExitStack() as stack:
        phones = [_Phones(server, stack) for server in servers]
        holder = phones[0].dial()
        phones[0].connect(holder)
        runs: list[list[float]] = [[] for _ in range(options.runs)]
        for delays in runs:
            end = time.monotonic() + options.seconds / 2
            while time.monotonic() < end:
                holding, phones = phones[0], phones[1:] + phones[:1]
                waiter = phones[0].dial()
                _expect(phones[0].caller, waiter, "182", lambda message: message.status == 182)
                time.sleep(_TIMER_SPAN * (0.5 + random.random()))
                freed = time.monotonic()
                holding.hang_up(holder)
                delays.append((phones[0].connect(waiter) - freed) * 1000)
                holder = waiter
    name = "From BYE to the waiting call's INVITE"
    return [
        Figure(case, f"{name}, median", "ms", list(map(median, runs))),
        Figure(case, f"{name}, worst", "ms", list(map(max, runs)), at_most=target),
    ]


def _expect(line: Line, leg: Leg, name: str, wanted: Callable[[Message], bool]) -> Message:
    while message := line.receive(_PATIENCE):
        if message.first("call-id") == leg.call_id and wanted(message):
            return message
    raise BenchError(f"no {name} came within {_PATIENCE:g} s")
