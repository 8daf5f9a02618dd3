"""Callers and callees on raw sockets. Everything waits for a message, never for a set time."""

import time

from tests.live.legs import Leg
from tests.live.lines import Line
from tests.live.messages import address_tag, address_uri, credentials, sdp, split_addresses

PATIENCE = 10.0
AUDIO = sdp("audio")


def until(condition, seconds=PATIENCE):
    """Polls until the condition gives something true, and returns that."""
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f"still {result!r} after {seconds} s"
        time.sleep(0.01)
    return result


def values(message):
    return [value.strip() for value in message.joined("resource-priority").split(",") if value]


def offers(message):
    return message.joined("accept-resource-priority").replace(",", " ").split()


def called_leg(line, request):
    return Leg(
        line,
        address_uri(request.first("contact")),
        request.first("to"),
        request.first("from"),
        request.first("call-id"),
        routes=split_addresses(request.joined("record-route")),
    )


class Phone:
    """A socket. What is not yet asked for stays in `unread`; `heard` has all, in order."""

    def __init__(self, line):
        self.line = line
        self.unread = []
        self.heard = []
        self.raw = {}  # message to its bytes
        self._seen = set()

    @classmethod
    def listening(cls, host="127.0.0.1", port=0):
        return cls(Line.listening(host, port))

    @property
    def uri(self):
        return f"sip:{self.line.address}"

    def listen(self, seconds):
        """Takes in one message, if one comes in time."""
        if (message := self.line.receive(seconds)) is None:
            return False
        self.keep(message, self.line.last_bytes)
        return True

    def keep(self, message, data):
        """A retransmitted request is heard, but is not unread twice."""
        self.raw[message] = data
        self.heard.append(message)
        if message.status or data not in self._seen:
            self.unread.append(message)
        self._seen.add(data)

    def next(self, wanted, seconds=PATIENCE):
        deadline = time.monotonic() + seconds
        while True:
            for message in self.unread:
                if wanted(message):
                    self.unread.remove(message)
                    return message
            left = deadline - time.monotonic()
            assert left > 0, f"not among {[m.start_line for m in self.heard[-12:]]}"
            self.listen(left)

    def catch_up(self):
        while self.listen(0.001):
            pass

    def requests(self, method, call=None):
        """Those that have arrived so far. Ask after an event that would have come later."""
        self.catch_up()
        return [
            message
            for message in self.heard
            if message.method == method and (call is None or call.owns(message))
        ]

    def prepare(self, uri="sip:bob@example.com", caller="sip:alice@example.com", to=None, **leg):
        return Call(self, Leg(self.line, uri, f"<{caller}>", f"<{to or uri}>", **leg))

    def send(self, marks=None, *headers, method="INVITE", body=None, **prepared):
        """Starts a call, or with `method` any other initial request."""
        call = self.prepare(**prepared)
        call.send(method, *([f"Resource-Priority: {marks}"] if marks else []), *headers, body=body)
        return call

    def incoming(self, call=None, method="INVITE", seconds=PATIENCE):
        """The callee's end of the next initial request, or of that of `call`."""
        request = self.next(
            lambda m: m.method == method and (call is None or call.owns(m)), seconds
        )
        end = Call(self, called_leg(self.line, request))
        end.request = request
        return end


class Call:
    """One end of a call."""

    def __init__(self, phone, leg):
        self.phone = phone
        self.leg = leg
        self.request = None  # the one that came last
        self.sent = None  # the text of the one that went last
        self._last = None

    @property
    def id(self):
        return self.leg.call_id

    @property
    def values(self):
        return values(self.request)

    def owns(self, message):
        return message.first("call-id") == self.id

    def send(self, method, *headers, body=None):
        body = (AUDIO if method == "INVITE" else "") if body is None else body
        self.sent = self.leg.request(method, headers, body)
        if method not in ("ACK", "CANCEL"):
            self._last = method, headers, body
        self.phone.line.send(self.sent)
        return self

    def response(self, status=None, method=None, seconds=PATIENCE):
        """The next with that status; without one, the final one. A failure is acknowledged."""
        cseq = [str(self.leg.cseq), method or self._last[0]]
        response = self.phone.next(
            lambda m: (
                self.owns(m)
                and m.first("cseq").split() == cseq
                and address_tag(m.first("from")) == self.leg.tag
                and (m.status == status or m.status >= 200)
            ),
            seconds,
        )
        if response.status >= 300 and cseq[1] == "INVITE":
            self.phone.line.send(self.leg.acknowledgement(response))
        assert status in (None, response.status), response.start_line
        if 200 <= response.status < 300 and cseq[1] != "CANCEL":
            self.leg.establish(response)
        return response

    def log_in(self, user, password="secret", status=407):
        """Takes the challenge and sends the request again, with credentials."""
        method, headers, body = self._last
        self.proof = credentials(self.response(status), method, self.leg.target, user, password)
        return self.send(method, *headers, self.proof, body=body)

    def expect(self, method, seconds=PATIENCE):
        self.request = self.phone.next(lambda m: m.method == method and self.owns(m), seconds)
        return self.request

    def reply(self, status, *headers, body="", to=None):
        self.phone.line.send(self.leg.response(to or self.request, status, headers, body))
        return self

    def pick_up(self, caller, *headers, body=AUDIO):
        """Answers the INVITE in hand, and sees the caller's ACK through."""
        self.reply("200 OK", *headers, body=body)
        answer = caller.response(200)
        caller.send("ACK")
        self.expect("ACK")
        return answer

    def hang_up(self, other):
        self.send("BYE")
        other.expect("BYE")
        other.reply("200 OK")
        self.response(200)

    def cancelled(self):
        """Takes the CANCEL of the INVITE in hand, answers both, and returns the CANCEL."""
        invite = self.request
        cancel = self.expect("CANCEL")
        self.reply("200 OK").reply("487 Request Terminated", to=invite)
        return cancel
