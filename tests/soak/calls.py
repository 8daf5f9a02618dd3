"""Both ends of one call, acting out its plot and coping with whatever the proxy does to it."""

import time

from tests.live.legs import Leg
from tests.live.messages import address_tag, response_to
from tests.live.phones import AUDIO, called_leg

NEVER = float("inf")


class Call:
    def __init__(self, plot, node, traffic):
        self.plot, self.node, self._traffic = plot, node, traffic
        self.caller = Leg(
            traffic.callers,
            f"sip:{plot.callee}@example.com",
            "<sip:alice@example.com>",
            "<sip:bob@example.com>",
        )
        self.caller.call_id = f"{plot.number}-{self.caller.call_id}"
        self.callee = None
        self.final = self.callees_final = 0
        self.queued = self.preempted = self.ended_by_proxy = False
        self.caller_is_done = self.callee_is_done = False
        self.transcript = []
        self._invite = None
        self._proceeding = self._cancelled = self._vanished = False
        self._arrived = self._answered = self._left = NEVER

    def __repr__(self):
        return f"{self.caller.call_id} {self.plot}: {', '.join(self.transcript)}"

    @property
    def is_over(self):
        return self.caller_is_done and (self.callee is None or self.callee_is_done)

    @property
    def stay(self):
        """From when to when the callee counts it: while it must have held a place.

        That begins as its INVITE arrives, and lasts until either end first acts to end it. The
        proxy frees a place before it tells the ends, so a call that it ended counts only until
        the 200 that it still let through. A victim that is never told counts in full.
        """
        if not self.ended_by_proxy:
            return self._arrived, self._left
        return self._arrived, min(self._left, self._answered if self.final == 200 else 0)

    def dial(self):
        marks = [f"Resource-Priority: {self.plot.marks}"] if self.plot.marks else []
        if self.plot.customer:
            marks.append(f"P-Asserted-Identity: <sip:{self.plot.customer}@example.com>")
        invite = self.caller.request("INVITE", marks, AUDIO)
        for _ in range(1 + self.plot.repeats_invite):
            self._send(self.caller, invite)

    def vanish(self):
        self._vanished = True
        self._leave()

    def hear(self, line, message):
        leg = self.caller if line is self.caller.line else self.callee
        method = message.first("cseq").split()[1]
        side = "caller" if leg is self.caller else "callee"
        self.transcript.append(f"{side} got {message.status or ''}{method}")
        self.preempted |= message.first("reason").startswith("preemption")
        if message.status:
            if method == "INVITE":
                self._hear_response(message)
        elif method == "INVITE":
            self._ring(line, message)
        elif leg is None:
            self._traffic.send(line, self.node, response_to(message, "481 No Such Call", "none"))
        elif method == "CANCEL":
            self.ended_by_proxy |= self.preempted or not self._cancelled
            self._send(leg, leg.response(message, "200 OK"))
            self._conclude("487 Request Terminated")
        elif method == "ACK":
            if self.callees_final == 200 and self.plot.ending == "callee hangs up":
                self._traffic.after(self.plot.talks, self._hang_up, leg)
        else:
            status = "481 No Such Call" if self._vanished else "200 OK"
            self._send(leg, leg.response(message, status))
            if method == "BYE":
                self.ended_by_proxy |= "," not in message.joined("via")
                self._finish(leg)

    def _hear_response(self, response):
        status, plot, after = response.status, self.plot, self._traffic.after
        if status < 200:
            self.queued |= status == 182
            if not self._proceeding and plot.ending == "cancel":
                after(plot.rings, self._cancel)
            self._proceeding = True
            return
        assert address_tag(response.first("to")), self
        if status >= 300:
            self._send(self.caller, self.caller.acknowledgement(response))
            if not self.final:
                self.final, self.caller_is_done = status, True
                self.ended_by_proxy |= self.preempted or status not in (486, 487)
            return
        too_late, self.final = self.final >= 300, self.final or status
        self.caller.establish(response)
        if plot.ending == "no ACK" and not too_late:
            return
        self._send(self.caller, self.caller.request("ACK"))
        if too_late:
            self._send(self.caller, self.caller.request("BYE"))
        elif self._cancelled or plot.ending == "caller hangs up":
            after(plot.talks, self._hang_up, self.caller)
        elif plot.ending == "both hang up":
            after(plot.talks, self._hang_up, self.caller, self.callee)
        elif plot.ending == "lost BYE":
            after(plot.talks, self.vanish)

    def _ring(self, line, invite):
        if self.callee:
            return
        self._arrived, self._invite = time.monotonic(), invite
        self.callee = called_leg(line, invite)
        self._send(self.callee, self.callee.response(invite, "180 Ringing"))
        if self.plot.ending not in ("cancel", "no answer"):
            self._traffic.after(self.plot.rings, self._pick_up)

    def _pick_up(self):
        if self.plot.ending == "cancel crosses 200":
            self._cancel()
        self._conclude("486 Busy Here" if self.plot.ending == "failure" else "200 OK")

    def _conclude(self, status):
        if self.callees_final:
            return
        self.callees_final = int(status[:3])
        if self.callees_final == 200:
            self._answered = time.monotonic()
        else:
            self._leave()
            self.callee_is_done = True
        body = AUDIO if self.callees_final == 200 else ""
        self._send(self.callee, self.callee.response(self._invite, status, (), body))

    def _cancel(self):
        if not self.final:
            self._cancelled = True
            self._leave()
            self._send(self.caller, self.caller.request("CANCEL"))

    def _hang_up(self, *legs):
        for leg in legs:
            if not (self.caller_is_done if leg is self.caller else self.callee_is_done):
                self._leave()
                self._finish(leg)
                self._send(leg, leg.request("BYE"))

    def _finish(self, leg):
        if leg is self.caller:
            self.caller_is_done = True
        else:
            self.callee_is_done = True

    def _leave(self):
        self._left = min(self._left, time.monotonic())

    def _send(self, leg, text):
        side = "caller" if leg is self.caller else "callee"
        self.transcript.append(f"{side} sent {text[8:11] if text[:4] == 'SIP/' else text[:3]}")
        self._traffic.send(leg.line, self.node, text)
