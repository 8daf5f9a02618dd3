"""A caller in the demo, who knows what should happen next."""

import time

from rp_module.phone.leg import Leg
from rp_module.phone.line import Line
from rp_module.phone.messages import credentials, sdp
from rp_module.sip.message import Message

_TRUNK = "sip:trunk@example.com"
_PATIENCE = 10.0


class SurpriseError(Exception):
    """The story did not come true."""


class Caller:
    def __init__(self, name: str, proxy: str) -> None:
        transport, host, port = proxy.split(":")
        self.name = name
        self._value = ""
        self._line = Line.to(transport, (host, int(port)))
        self._leg = Leg(self._line, _TRUNK, f"<sip:{name}@example.com>", f"<{_TRUNK}>")
        self.call_id = self._leg.call_id

    def __str__(self) -> str:
        return f"{self.name} {self._value}".strip()

    def dial(self, value: str, password: str) -> None:
        self._value = value
        marks = [f"Resource-Priority: {value}"] if value else []
        self._line.send(self._leg.request("INVITE", marks, sdp("audio")))
        if password:
            proof = credentials(self.expect("407"), "INVITE", _TRUNK, self.name, password)
            self._line.send(self._leg.request("INVITE", [*marks, proof], sdp("audio")))

    def hang_up(self) -> None:
        self._line.send(self._leg.request("BYE"))
        self.expect("200")

    def expect(self, wanted: str, header: str = "") -> Message:
        """A status or a method, with a header line that starts so. It is duly acknowledged."""
        message = self._next(wanted)
        if (got := str(message.status or message.method)) != wanted:
            raise SurpriseError(f"{self.name} got {got} instead of {wanted}")
        name, _, start = header.partition(": ")
        if not message.first(name.lower()).startswith(start):
            raise SurpriseError(f"{self.name} got {wanted} without {header}")
        if not message.status:
            self._line.send(self._leg.response(message, "200 OK"))
        elif message.status >= 300:
            self._line.send(self._leg.acknowledgement(message))
        elif message.status == 200 and message.first("cseq").endswith("INVITE"):
            self._leg.establish(message)
            self._line.send(self._leg.request("ACK"))
        return message

    def _next(self, wanted: str) -> Message:
        deadline = time.monotonic() + _PATIENCE
        while message := self._line.receive(deadline - time.monotonic()):
            late = message.status and message.cseq != self._leg.cseq
            if not late and (not 0 < message.status < 200 or str(message.status) == wanted):
                return message
        raise SurpriseError(f"{self.name} waited in vain for {wanted}")
