"""The responses that the proxy itself gives."""

from typing import NamedTuple

from rp_module.policy.model import Pool
from rp_module.sip.message import Message
from rp_module.sip.status import reason_phrase

_LARGEST_DATAGRAM = 1300  # RFC 3261 section 18.1.1
_OUR_OWN_LINES = 300  # status line, tags, Supported, Server and Content-Length
_COPIED = ("via", "from", "to", "call-id", "cseq", "record-route")
_CAUSES = {  # RFC 4411 section 7.2 has the first four
    1: "UA Preemption",
    2: "Reserved Resources Preempted",
    3: "Generic Preemption",
    4: "Non-IP Preemption",
    5: "Network Preemption",  # AS-SIP
}
SUPPORTED = "Supported: resource-priority\r\n"


class Reply(NamedTuple):
    """A final response."""

    code: int
    phrase: str
    headers: str = ""


TIMED_OUT = Reply(408, "Request Timeout")
LOOP_DETECTED = Reply(482, "Loop Detected")
TERMINATED = Reply(487, "Request Terminated")
HUNG_UP = TERMINATED._replace(headers='Reason: Q.850;cause=31;text="Ended by the operator"\r\n')
UNAVAILABLE = Reply(503, "Service Unavailable")


def accept_header(offers: tuple[str, ...] | None, request: Message, source: str) -> str:
    """Over UDP it lists as many values as one unfragmented datagram holds, highest first."""
    if offers is None:
        return ""
    listed = ", ".join(offers)
    if source.startswith("udp:"):
        copied = sum(len(request.joined(name)) for name in _COPIED)
        room = max(0, _LARGEST_DATAGRAM - _OUR_OWN_LINES - copied)
        if len(listed) > room:
            listed = listed[: room + 1].rpartition(",")[0]
    return f"Accept-Resource-Priority: {listed}\r\n"


def no_room(pool: Pool | None) -> Reply:
    """Unless the pool chooses, as in RFC 4412 sections 4.6.5 and 4.6.6."""
    code = (pool.refuse or (486 if pool.per == "callee" else 488)) if pool else 488
    warning = 'Warning: 370 proxy "Insufficient Bandwidth"\r\n' if code in (488, 606) else ""
    return Reply(code, reason_phrase(code), warning)


def preempted(pool: Pool | None) -> Reply:
    """For a victim's caller. The BYE or CANCEL that ends a victim gets the same header."""
    cause = pool.cause if pool else 1
    reason = f'Reason: preemption;cause={cause};text="{_CAUSES[cause]}"\r\n'
    return no_room(pool)._replace(headers=reason)
