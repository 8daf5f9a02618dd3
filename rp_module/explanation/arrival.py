"""A request as the proxy would receive it."""

import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from rp_module.sip.message import Message
from rp_module.sip.uri import address_tag

REQUEST_LINE = re.compile(r"[A-Za-z]+ \S+ SIP/2\.0[ \t]*\r?$", re.MULTILINE)


class Arrival(NamedTuple):
    """A message, with when and where it was seen if the input tells."""

    message: Message
    time: float | None = None
    source: str = ""  # an IP address
    destination: tuple[str, int] | None = None


def initial_requests(arrivals: Iterable[Arrival]) -> Iterator[Arrival]:
    """The first copy of each: the later ones are retransmitted or forwarded."""
    seen = set()
    for arrival in arrivals:
        message = arrival.message
        key = message.first("call-id"), address_tag(message.first("from")), message.cseq
        in_dialog = address_tag(message.first("to")) or message.method in ("ACK", "CANCEL", "BYE")
        if not in_dialog and key not in seen:
            yield arrival
            if message.first("call-id"):
                seen.add(key)
