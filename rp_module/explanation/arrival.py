"""A message as the proxy would receive it."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from rp_module.explanation.omissions import Omission, Omissions
from rp_module.sip.message import Message
from rp_module.sip.uri import address_tag


class Arrival(NamedTuple):
    """A message, with when and where it was seen if the input tells."""

    message: Message
    time: float | None = None
    source: str = ""  # an IP address
    destination: tuple[str, int] | None = None


def initial_requests(
    arrivals: Iterable[Arrival], proxy: tuple[str, int] | None, omissions: Omissions
) -> Iterator[Arrival]:
    """The first copy of each: the later ones are retransmitted or forwarded."""
    seen = set()
    for arrival in arrivals:
        message = arrival.message
        key = message.first("call-id"), address_tag(message.first("from")), message.cseq
        if message.method == "SIP/2.0":
            omissions.add(Omission.RESPONSE)
        elif proxy and arrival.destination not in (proxy, None):
            omissions.add(Omission.OTHER_SERVER)
        elif address_tag(message.first("to")) or message.method in ("ACK", "CANCEL", "BYE"):
            omissions.add(Omission.IN_DIALOG)
        elif key in seen:
            omissions.add(Omission.REPEATED)
        else:
            yield arrival
            if message.first("call-id"):
                seen.add(key)
