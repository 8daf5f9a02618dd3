"""The timer's commands to OpenSIPS, in the order in which the cfg is to take them."""

import heapq
import itertools
import math
import time
from enum import IntEnum

from rp_module.hosts.opensips.script import Script
from rp_module.sip.message import encode


class Command(IntEnum):
    """What the timer can have the cfg do. rp-timer.cfg has the same numbers."""

    RESUME = 1
    SEND = 2
    ANSWER = 3


class Commands:
    """The commands that wait for the cfg, by the time when each is due."""

    def __init__(self) -> None:
        self._waiting: list[tuple[float, int, Command, dict[str, str]]] = []
        self._serial = itertools.count()

    def add(self, due: float, command: Command, arguments: dict[str, str]) -> None:
        heapq.heappush(self._waiting, (due, next(self._serial), command, arguments))

    def any_waiting(self) -> bool:
        return bool(self._waiting)

    def any_due(self, by: float = math.inf) -> bool:
        return bool(self._waiting) and self._waiting[0][0] <= min(by, time.monotonic())

    def hand_over(self, script: Script) -> Command:
        _, _, command, arguments = heapq.heappop(self._waiting)
        given = [(name, value) for name, value in arguments.items() if value]
        for name, _ in given:
            script.set_pseudoVar("$avp(_rp_names)", name)
        # In hex, since they may hold any byte. Decoding turns the stack over once more.
        for _, value in reversed(given):
            script.set_pseudoVar("$avp(_rp_values_hex)", encode(value).hex())
        return command
