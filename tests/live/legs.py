"""What one end of a call needs to word its messages (RFC 3261 sections 8.1 and 12)."""

import secrets
from dataclasses import dataclass, field

from tests.live.lines import Line
from tests.live.messages import address_tag, address_uri, compose, response_to, split_addresses


def _token():
    return secrets.token_hex(8)


@dataclass
class Leg:
    line: Line
    target: str
    local: str  # From, without its tag
    remote: str  # To
    call_id: str = field(default_factory=_token)
    tag: str = field(default_factory=_token)
    routes: list[str] = field(default_factory=list)
    cseq: int = 0
    branch: str = ""
    via_parameters: str = ""

    @property
    def contact(self):
        return f"Contact: <sip:phone@{self.line.address};transport={self.line.transport}>"

    def request(self, method, headers=(), body=""):
        """A new transaction; for CANCEL, the one of the last request."""
        if method != "CANCEL":
            self.branch = _token()
        if method not in ("CANCEL", "ACK"):
            self.cseq += 1
        return self._word(method, self.remote, [self.contact, *headers], body)

    def acknowledgement(self, failure):
        return self._word("ACK", failure.first("to"), [], "")

    def response(self, request, status, headers=(), body=""):
        return response_to(request, status, self.tag, [self.contact, *headers], body)

    def establish(self, response):
        if not address_tag(self.remote):
            self.remote = response.first("to")
            self.routes = split_addresses(response.joined("record-route"))[::-1]
            self.target = address_uri(response.first("contact")) or self.target

    def _word(self, method, to, headers, body):
        via = f"SIP/2.0/{self.line.transport.upper()} {self.line.address}"
        limited = any(line.lower().startswith("max-forwards") for line in headers)
        lines = [
            f"Via: {via};branch=z9hG4bK{self.branch};rport{self.via_parameters}",
            *([] if limited else ["Max-Forwards: 70"]),
            *(f"Route: {route}" for route in self.routes),
            f"From: {self.local};tag={self.tag}",
            f"To: {to}",
            f"Call-ID: {self.call_id}",
            f"CSeq: {self.cseq} {method}",
        ]
        return compose(f"{method} {self.target} SIP/2.0", [*lines, *headers], body)
