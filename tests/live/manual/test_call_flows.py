"""The diagrams are played: the phones send what is drawn, and must get just what is drawn."""

import re

import pytest

from rp_module.shipped import SHIPPED
from tests.live.phones import AUDIO, Call, called_leg

PAGE = (SHIPPED / "docs/reference/call-flows.md").read_text()
POLICY = re.search(r"```yaml\n(.*?)```", PAGE, re.DOTALL)[1]
DIAGRAMS = dict(re.findall(r"^### (.*?)\n.*?```mermaid\n(.*?)```", PAGE, re.DOTALL | re.MULTILINE))
ARROW = re.compile(r"( +)(\w+)--?>>(\w+): (.*?)(?: \((\w+)\))?(?:<br>(.*))?")
QUIET_SECONDS = 0.2


class Stage:
    def __init__(self, proxy):
        self.proxy = proxy
        self.ends = {}  # by the participant and whose call it is
        self.invites = {}  # as the gateway got them
        self.failures = {}  # not yet acknowledged

    def play(self, diagram):
        for line in diagram.splitlines():
            if ">>" not in line:
                continue
            indent, sender, receiver, what, whose, header = ARROW.fullmatch(line).groups()
            headers = [header.replace("#59;", ";")] if header else []
            if receiver == "Proxy":
                self.send(sender, whose or sender, what, headers)
            else:
                self.receive(receiver, whose or receiver, what, headers, in_turn=len(indent) == 4)
        for phone in {end.phone for end in self.ends.values()}:
            while phone.listen(QUIET_SECONDS):
                pass
            assert [message for message in phone.unread if message.status != 100] == []

    def send(self, who, whose, what, headers):
        if what == "INVITE":
            self.ends[who, whose] = self.proxy.phone("127.0.0.2").prepare()
        end = self.ends[who, whose]
        if what == "ACK" and who in self.failures:
            end.phone.line.send(end.leg.acknowledgement(self.failures.pop(who)))
        elif what.startswith("487"):
            end.reply(what, to=self.invites[whose])
        elif what[0].isdigit():
            end.reply(
                what, body=AUDIO if (what, end.request.method) == ("200 OK", "INVITE") else ""
            )
        else:
            end.send(what, *headers)

    def receive(self, who, whose, what, headers, in_turn):
        call, kind = self.ends[whose, whose], what.split()[0]
        phone = self.proxy.callee if who == "Gateway" else call.phone

        def is_drawn(message):
            return str(message.status or message.method) == kind

        message = phone.next(
            lambda m: call.owns(m) and m.status != 100 and (in_turn or is_drawn(m))
        )
        assert is_drawn(message), f"{who} got {message} in place of {what}"
        for name, _, value in (header.partition(": ") for header in headers):
            assert message.first(name.lower()) == value
        if message.first("reason"):
            assert "INVITE" not in [earlier.method for earlier in phone.unread]
        if kind == "INVITE":
            self.invites[whose] = message
            self.ends[who, whose] = Call(phone, called_leg(phone.line, message))
        if not message.status:
            self.ends[who, whose].request = message
        elif message.status >= 300:
            self.failures[who] = message
        elif message.status == 200 and message.first("cseq").endswith("INVITE"):
            call.leg.establish(message)


@pytest.mark.parametrize("title", DIAGRAMS)
def test_a_diagram_is_what_goes_over_the_wire(start_proxy, title):
    Stage(start_proxy(POLICY)).play(DIAGRAMS[title])
