"""Phones that take a request only if it fits one of their dialogs (RFC 3261 section 12.2.2).

They answer by themselves whatever needs no person: BYE, CANCEL, a probe, a re-INVITE.
"""

import re
import secrets
import time
from contextlib import contextmanager

from tests.live.deployments.network import Arrival
from tests.live.messages import (
    Message,
    address_tag,
    address_uri,
    compose,
    decode,
    encode,
    response_to,
    split_addresses,
)
from tests.live.phones import PATIENCE

_HOST_AND_PORT = re.compile(r"sips?:(?:[^@]*@)?(?:\[(.*?)\]|([^:;]+))(?::(\d+))?")
_UNKNOWN = "481 Call/Transaction Does Not Exist"


def address_of(uri):
    six, host, port = _HOST_AND_PORT.match(uri).groups()
    return six or host, int(port or 5060)


def written(address):
    host, port = address
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def _branch(message):
    return re.search(r";branch=([^;,\s]+)", message.first("via"))[1]


class StrictPhone:
    """`proxy` is where its initial requests go. `claims` is the address that it believes it has."""

    def __init__(self, network, name, link, proxy=None, claims=None):
        self.network, self.name, self.link, self.proxy = network, name, link, proxy
        self.address = link.socket.getsockname()[:2]
        self.claims = claims or written(self.address)
        self.contact = f"sip:{name}@{self.claims}"
        if link.transport != "udp":
            self.contact += f";transport={link.transport.replace('wss', 'ws')}"
        self.own_uris = {self.contact}  # what it takes as a Request-URI within a dialog
        self.on_invite = None  # takes the End of each new call
        self.offers_late = False  # its INVITE has no SDP, and its ACK has the answer
        self.ends = []
        self._responses = {}  # by branch and method: the last one, for a retransmitted request
        self._seen = set()
        network.phones.append(self)

    @property
    def uri(self):
        return f"sip:{written(self.address)}"

    def prepare(self, name, uri, caller, to=None):
        """An end that has sent nothing yet. Its Call-ID and tag are made from the name."""
        end = End(self, f"id-{name}", f"<{caller}>;tag=a{name}", f"<{to or uri}>", uri)
        self.ends.append(end)
        return end

    def register(self, address_of_record, *headers):
        domain = address_of_record.partition("@")[2]
        name = secrets.token_hex(6)
        end = self.prepare(name, f"sip:{domain}", address_of_record, to=address_of_record)
        end.send("REGISTER", *headers).hears(200)
        self.ends.remove(end)

    def send(self, text, destination):
        destination = self.network.translations.get(destination, destination)
        self.network.note(f"{self.name} sends to {destination}", text)
        self.link.send(encode(text), destination)

    def respond(self, arrival, status, tag="none", headers=(), body=""):
        text = response_to(arrival.message, status, tag, headers, body)
        self._responses[_branch(arrival.message), arrival.message.method] = text
        self.send(text, arrival.source)

    def read(self):
        for data, source in self.link.read():
            text = decode(data)
            arrival = Arrival(time.monotonic(), self, source, text, message := Message(text))
            if not message.status and data in self._seen:
                if again := self._responses.get((_branch(message), message.method)):
                    self.send(again, source)
                continue
            self._seen.add(data)
            self.network.note(f"{self.name} gets from {source}", text)
            self.network.arrivals.append(arrival)
            if message.status:
                self._take_response(arrival)
            elif message.method == "CANCEL":
                self._take_cancel(arrival)
            elif message.method == "ACK" and self._has_declined(_branch(message)):
                pass
            elif address_tag(message.first("to")):
                self._take_within_dialog(arrival)
            else:
                self._take_initial(arrival)

    def _has_declined(self, branch):
        return Message(self._responses.get((branch, "INVITE"), "")).status >= 300

    def _refuse(self, arrival, status, why):
        self.network.faults.append(f"{self.name} refused {arrival.message}: {why}")
        if arrival.message.method != "ACK" and not arrival.message.status:
            self.respond(arrival, status)

    def _take_response(self, arrival):
        message = arrival.message
        end = next((end for end in self.ends if _branch(message) in end.transactions), None)
        if not end or len(split_addresses(message.joined("via"))) != 1:
            self._refuse(arrival, None, "it answers no request of this phone")
        elif (message.first("call-id"), message.first("from")) != (end.call_id, end.local):
            self._refuse(arrival, None, "its Call-ID or From is not the request's")
        else:
            end.take_response(message)

    def _take_initial(self, arrival):
        message = arrival.message
        if message.method != "INVITE":
            return self.respond(arrival, "200 OK")
        end = End(
            self,
            message.first("call-id"),
            f"{message.first('to')};tag=b{message.first('subject')}",
            message.first("from"),
            address_uri(message.first("contact")),
        )
        end.invite, end.remote_cseq = arrival, message.cseq
        end.routes = split_addresses(message.joined("record-route"))
        self.ends.append(end)
        return self.on_invite and self.on_invite(end)

    def _take_cancel(self, arrival):
        def transaction(request):
            return _branch(request), request.uri, request.first("call-id"), request.cseq

        for end in self.ends:
            if end.invite and transaction(end.invite.message) == transaction(arrival.message):
                end.requests.append(arrival.message)
                self.respond(arrival, "200 OK", end.tag)
                return end.status or end.reply("487 Request Terminated")
        return self._refuse(arrival, _UNKNOWN, "it matches no INVITE")

    def _take_within_dialog(self, arrival):
        message = arrival.message
        end = next((end for end in reversed(self.ends) if end.owns(message)), None)
        if not end:
            self._refuse(arrival, _UNKNOWN, "no dialog has its Call-ID and tags")
        elif end.is_forgotten or (end.is_over and message.method in ("OPTIONS", "ACK")):
            # Those two may cross a BYE, so they are nobody's fault.
            if message.method != "ACK":
                self.respond(arrival, _UNKNOWN)
        elif message.method == "OPTIONS" and end.ignores_probes:
            end.requests.append(message)
        elif objection := self._objection(end, arrival):
            self._refuse(arrival, *objection)
        else:
            end.take_request(arrival)

    def _objection(self, end, arrival):
        message = arrival.message
        parties = [address_uri(value) for value in (message.first("from"), message.first("to"))]
        expected = self.network.translations.get(end.next_hop, end.next_hop)
        if end.is_over:
            return _UNKNOWN, "the dialog has ended"
        if parties != [address_uri(end.remote), address_uri(end.local)]:
            return _UNKNOWN, f"From and To are {parties}, not {end.remote} and {end.local}"
        if message.uri not in self.own_uris:
            return "404 Not Found", f"its Contact is {self.contact}"
        if "route" in message.fields:
            return "404 Not Found", f"it has Route {message.joined('route')}"
        if self.link.transport == "udp" and arrival.source != expected:
            return "403 Forbidden", f"it came from {arrival.source}, not {expected}"
        if message.method == "ACK" and message.cseq != end.remote_invite_cseq:
            return None, f"the INVITE had CSeq {end.remote_invite_cseq}"
        # A probe's CSeq is old on purpose, and its 500 is a sign of life.
        if message.method not in ("ACK", "OPTIONS") and message.cseq <= end.remote_cseq:
            return "500 Server Internal Error", f"it has seen CSeq {end.remote_cseq}"
        return None


class End:
    """One end of a call: its dialog, and what it has been sent."""

    def __init__(self, phone, call_id, local, remote, target):
        self.phone, self.call_id = phone, call_id
        self.local, self.remote, self.target, self.routes = local, remote, target, []
        self.cseq, self.remote_cseq, self.remote_invite_cseq = 0, -1, None
        self.invite = None  # the Arrival that began it, at a callee
        self.status = None  # the final one of the first INVITE
        self.is_over = self.is_forgotten = self.ignores_probes = self.withholds_ack = False
        self.requests, self.responses = [], []
        self.transactions = {}  # by branch: the request

    @property
    def tag(self):
        return address_tag(self.local)

    @property
    def next_hop(self):
        if not address_tag(self.remote) or self.phone.link.transport != "udp":
            return self.phone.proxy
        return address_of(address_uri(self.routes[0]) if self.routes else self.target)

    @property
    def sdp(self):
        host = self.phone.address[0]
        address = f"IN IP{6 if ':' in host else 4} {host}"
        lines = "v=0", f"o=- 1 1 {address}", "s=-", f"c={address}", "t=0 0"
        media = "m=audio 9 RTP/AVP 0", "a=inactive"
        return "".join(f"{line}\r\n" for line in (*lines, *media))

    def owns(self, message):
        tags = address_tag(message.first("to")), address_tag(message.first("from"))
        ours = self.tag, address_tag(self.remote)
        return message.first("call-id") == self.call_id and tags == ours

    def got(self, method):
        return [request for request in self.requests if request.method == method]

    def gets(self, method, seconds=PATIENCE):
        """Waits for a request with that method, and returns the last one."""
        what = f"{method} at {self.phone.name}"
        return self.phone.network.wait(lambda: self.got(method), what, seconds)[-1]

    def send(self, method, *headers):
        self.cseq += 1
        branch = f"z9hG4bK{secrets.token_hex(8)}"
        headers = f"Contact: <{self.phone.contact}>", *headers
        has_offer = method == "INVITE" and not self.phone.offers_late
        text = self._word(method, branch, self.cseq, headers, self.sdp * has_offer)
        self.transactions[branch] = Message(text)
        self.is_over |= method == "BYE"
        self.phone.send(text, self.next_hop)
        return self

    def hears(self, status, method=None, seconds=PATIENCE):
        """Waits for that response to its last request. Any other final one is a failure."""
        *_, last = self.transactions.values()
        cseq = f"{last.cseq} {method or last.method}"

        def response():
            candidates = (each for each in self.responses if each.first("cseq") == cseq)
            return next((r for r in candidates if r.status == status or r.status >= 200), None)

        what = f"{status} to {cseq} at {self.phone.name}"
        found = self.phone.network.wait(response, what, seconds)
        assert found.status == status, f"{found} in place of {what}"
        return found

    def asks(self, other, method, *headers):
        """A whole transaction within the dialog. Returns the request as the other end got it."""
        acknowledged = len(other.got("ACK"))
        self.send(method, *headers).hears(200)
        if method == "INVITE":
            self.phone.network.wait(lambda: other.got("ACK")[acknowledged:], "the ACK")
        return other.got(method)[-1]

    def cancel(self):
        branch, invite = [*self.transactions.items()][-1]
        self.phone.send(self._word("CANCEL", branch, invite.cseq), self.next_hop)
        self.hears(200, "CANCEL")

    def reply(self, status, *headers):
        """Answers the INVITE that began it."""
        code = int(status[:3])
        if code >= 200:
            self.status, self.is_over = code, code >= 300
        self._respond_to_invite(self.invite, status, *headers)

    def forget(self):
        """As after a power cut."""
        self.is_over = self.is_forgotten = True

    def move_to(self, phone):
        self.phone.ends.remove(self)
        self.phone = phone
        phone.ends.append(self)

    @contextmanager
    def moving_to(self, phone):
        """It speaks from the new phone at once, and is reached at the old one until this ends."""
        old, self.phone = self.phone, phone
        phone.ends.append(self)
        yield
        phone.network.work()
        old.ends.remove(self)

    def enter_dialog(self, response):
        """At a caller: takes the 2xx, or a provisional response for an early dialog."""
        self.remote = response.first("to")
        self.routes = split_addresses(response.joined("record-route"))[::-1]
        self.target = address_uri(response.first("contact"))

    def take_request(self, arrival):
        message = arrival.message
        self.requests.append(message)
        if message.method == "ACK":
            return
        if message.cseq <= self.remote_cseq:
            arrival.phone.respond(arrival, "500 Server Internal Error")
            return
        self.remote_cseq = message.cseq
        self.is_over = message.method == "BYE"
        if message.method == "INVITE":
            self.target = address_uri(message.first("contact"))
            self._respond_to_invite(arrival, "200 OK")
        else:
            arrival.phone.respond(arrival, "200 OK")

    def take_response(self, response):
        self.responses.append(response)
        if response.status < 200 or not response.first("cseq").endswith("INVITE"):
            return
        branch = _branch(response)
        invite = self.transactions[branch]
        if is_first := not address_tag(invite.first("to")):
            self.status, self.is_over = response.status, self.is_over or response.status >= 300
        if response.status >= 300:
            ack = self._word("ACK", branch, invite.cseq, to=response.first("to"))
        else:
            if is_first:
                self.enter_dialog(response)
            if self.withholds_ack:
                return
            self.target = address_uri(response.first("contact"))
            ack = self._word("ACK", f"{branch}-ack", invite.cseq, body=self.sdp * (not invite.body))
        self.phone.send(ack, self.next_hop)

    def _respond_to_invite(self, arrival, status, *headers):
        self.remote_invite_cseq = arrival.message.cseq
        headers = f"Contact: <{self.phone.contact}>", *headers
        arrival.phone.respond(arrival, status, self.tag, headers, self.sdp * (status[0] == "2"))

    def _word(self, method, branch, cseq, headers=(), body="", to=None):
        via = f"SIP/2.0/{self.phone.link.transport.upper()} {self.phone.claims}"
        uri, routes = self.target, self.routes
        if routes and not re.search(";lr(?:[;=]|$)", address_uri(routes[0])):
            # A strict router (RFC 3261 section 12.2.1.1)
            uri, routes = address_uri(routes[0]), [*routes[1:], f"<{uri}>"]
        lines = [
            f"Via: {via};branch={branch};rport",
            "Max-Forwards: 70",
            *(f"Route: {route}" for route in routes),
            f"From: {self.local}",
            f"To: {to or self.remote}",
            f"Call-ID: {self.call_id}",
            f"CSeq: {cseq} {method}",
        ]
        return compose(f"{method} {uri} SIP/2.0", [*lines, *headers], body)
