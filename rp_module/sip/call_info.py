"""The NENA i3 identifiers that an emergency call carries in Call-Info."""

import re
from typing import NamedTuple

from rp_module.sip.message import Message
from rp_module.sip.uri import split_addresses


class Identifier(NamedTuple):
    """One of the three, and how its Call-Info value is written."""

    name: str
    form: str


CALL = Identifier("call", "<urn:emergency:uid:callid:{}:{}>;purpose=emergency-CallId")
INCIDENT = Identifier(
    "incident", "<urn:emergency:uid:incidentid:{}:{}>;purpose=emergency-IncidentId"
)
SOURCE = Identifier("source", "<{}@{}>;purpose=emergency-source")

# By their URNs, since senders differ over the spelling of the purpose.
_KEPT = {
    CALL: re.compile(r"\s*<?urn:emergency:uid:callid:", re.IGNORECASE),
    INCIDENT: re.compile(r"\s*<?urn:emergency:uid:incidentid:", re.IGNORECASE),
}
_SOURCE = re.compile(r';\s*+purpose\s*+=\s*+"?emergency-source(?![\w.-])', re.IGNORECASE)


def missing_identifiers(message: Message) -> list[Identifier]:
    """Those that a border adds. The source is always among them: it names that border."""
    values = [v for line in message.fields.get("call-info", ()) for v in split_addresses(line)]
    return [*(each for each, urn in _KEPT.items() if not any(map(urn.match, values))), SOURCE]


def lines_with_a_source(message: Message) -> dict[str, list[str]]:
    """Each Call-Info line that has a source identifier, with its other values."""
    return {
        line: [value for value in split_addresses(line) if not _SOURCE.search(value)]
        for line in message.fields.get("call-info", ())
        if _SOURCE.search(line)
    }
