"""Keeps a fixed number of calls going through some proxies, and keeps the score."""

import heapq
import select
import socket
import time
from collections import Counter, deque
from contextlib import suppress
from itertools import accumulate, count

from tests.live.lines import Line
from tests.live.messages import Message, decode, encode, response_to
from tests.soak.calls import NEVER, Call
from tests.soak.plots import CAPACITY, CORE, plots

_AT_ONCE = CAPACITY + 8
_PAUSE = 0.01  # before a caller dials again, or refusals would crowd out all else
_PATIENCE = 15.0  # for a call to end, and then for what may still come of it


class Traffic:
    """A context manager. Give the proxies `next_hop`, then put their addresses in `nodes`."""

    def __init__(self, seed):
        self.callers, self.callees = Line.listening(CORE), Line.listening("127.0.0.1")
        self.next_hop = f"sip:{self.callees.address}"
        self.nodes = []
        self.dead = set()  # nodes whose calls are lost, and that get no new ones
        self.sent = 0
        self.finals, self.fates, self.endings = Counter(), Counter(), Counter()
        self.stuck = []
        self._plots = plots(seed)
        self._known, self._open = {}, {}
        self._closed, self._stays = deque(), []
        self._timers, self._turns = [], count()
        self._idle = _AT_ONCE
        self._overdue = 0  # so that a server that has died ends the run
        self._lines = {line.socket: line for line in (self.callers, self.callees)}
        for listener in self._lines:
            listener.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 22)
            listener.setblocking(False)

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        for listener in self._lines:
            listener.close()

    def send(self, line, node, text):
        line.socket.sendto(encode(text), node)

    def after(self, seconds, action, *arguments):
        entry = time.monotonic() + seconds, next(self._turns), action, arguments
        heapq.heappush(self._timers, entry)

    def run(self, wants_more):
        """Dials for as long as that is true, then sees the last calls out."""
        while (more := wants_more() and self._overdue < _AT_ONCE) or self._open:
            if more and self._idle:
                self._dial()
            self._turn(0 if more and self._idle else 0.01)

    def serve_until(self, condition, seconds):
        """Dials no more, but still answers. False if the condition has not come true in time."""
        deadline = time.monotonic() + seconds
        while not condition():
            if time.monotonic() > deadline:
                return False
            pause = time.monotonic() + 0.2
            while time.monotonic() < pause:
                self._turn(0.05)
        return True

    def close_the_books(self):
        while self._closed:
            self._score(self._closed.popleft()[1])

    def most_at_once(self, before=NEVER, customer=None):
        stays = (stay for whose, *stay in self._stays if customer in (None, whose))
        steps = sorted(step for start, end in stays for step in ((start, 1), (end, -1)))
        return max(accumulate(change for when, change in steps if when < before))

    def _dial(self):
        nodes = [node for node in self.nodes if node not in self.dead]
        call = Call(next(self._plots), nodes[self.sent % len(nodes)], self)
        self._known[call.caller.call_id] = call
        self._open[call] = time.monotonic() + _PATIENCE
        self._idle -= 1
        self.sent += 1
        call.dial()

    def _turn(self, longest):
        if self._timers:
            longest = min(longest, max(0, self._timers[0][0] - time.monotonic()))
        for listener in select.select(self._lines, [], [], longest)[0]:
            with suppress(BlockingIOError):
                while True:
                    self._hear(self._lines[listener], *listener.recvfrom(65535))
        now = time.monotonic()
        while self._timers and self._timers[0][0] <= now:
            _, _, action, arguments = heapq.heappop(self._timers)
            action(*arguments)
        for call, deadline in list(self._open.items()):
            if call.node in self.dead:
                call.vanish()
                self.fates["lost with its node"] += 1
                del self._known[call.caller.call_id]
            elif call.is_over or now > deadline:
                self._overdue += not call.is_over
                self._closed.append((now + _PATIENCE, call))
            else:
                continue
            del self._open[call]
            self.after(_PAUSE, self._free_a_caller)
        while self._closed and self._closed[0][0] < now:
            self._score(self._closed.popleft()[1])

    def _free_a_caller(self):
        self._idle += 1

    def _hear(self, line, data, node):
        message = Message(decode(data))
        if call := self._known.get(message.first("call-id")):
            call.hear(line, message)
        elif not message.status and message.method != "ACK":
            self.send(line, node, response_to(message, "481 No Such Call", "none"))

    def _score(self, call):
        del self._known[call.caller.call_id]
        self.finals[call.final] += 1
        self.fates["queued"] += call.queued
        self.fates["preempted"] += call.preempted
        if not call.is_over:
            self.stuck.append(call)
        if call.callee:
            self.fates["reached the callee"] += 1
            self.fates["resumed"] += call.queued
            self.endings[call.plot.ending] += not call.preempted
        start, end = call.stay
        if start < end:
            self._stays.append((call.plot.customer, start, end))
