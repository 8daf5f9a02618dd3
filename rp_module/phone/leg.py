"""One end of a call: what it needs to word its requests (RFC 3261 sections 8.1 and 12)."""

import secrets
from collections.abc import Iterable
from dataclasses import dataclass, field

from rp_module.phone.line import Line
from rp_module.phone.messages import compose, response_to
from rp_module.sip.message import Message
from rp_module.sip.uri import address_tag, address_uri, split_addresses


def _token() -> str:
    return secrets.token_hex(8)


@dataclass
class Leg:
    """One user agent's side of a dialog."""

    line: Line
    target: str
    local: str  # From, without its tag
    remote: str  # To
    call_id: str = field(default_factory=_token)
    tag: str = field(default_factory=_token)
    routes: list[str] = field(default_factory=list)
    cseq: int = 0
    branch: str = ""

    @property
    def contact(self) -> str:
        return f"Contact: <sip:phone@{self.line.address};transport={self.line.transport}>"

    def request(self, method: str, headers: Iterable[str] = (), body: str = "") -> str:
        """A new transaction; for CANCEL, the one of the last request."""
        if method != "CANCEL":
            self.branch = _token()
            self.cseq += method != "ACK"
        return self._word(method, self.remote, [self.contact, *headers], body)

    def acknowledgement(self, failure: Message) -> str:
        return self._word("ACK", failure.first("to"), [], "")

    def response(
        self, request: Message, status: str, headers: Iterable[str] = (), body: str = ""
    ) -> str:
        return response_to(request, status, self.tag, [self.contact, *headers], body)

    def establish(self, response: Message) -> None:
        if not address_tag(self.remote):
            self.remote = response.first("to")
            self.routes = split_addresses(response.joined("record-route"))[::-1]
            self.target = address_uri(response.first("contact")) or self.target

    def _word(self, method: str, to: str, headers: list[str], body: str) -> str:
        via = f"SIP/2.0/{self.line.transport.upper()} {self.line.address}"
        lines = [
            f"Via: {via};branch=z9hG4bK{self.branch};rport",
            *(f"Route: {route}" for route in self.routes),
            f"From: {self.local};tag={self.tag}",
            f"To: {to}",
            f"Call-ID: {self.call_id}",
            f"CSeq: {self.cseq} {method}",
            *headers,
        ]
        if not any(line.lower().startswith("max-forwards") for line in headers):
            lines.insert(1, "Max-Forwards: 70")
        return compose(f"{method} {self.target} SIP/2.0", lines, body)
