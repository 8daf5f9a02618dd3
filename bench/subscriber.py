"""A priority caller who must first answer a 407, which the generator cannot."""

import time
from hashlib import md5

from rp_module.phone.leg import Leg
from rp_module.phone.line import Line
from rp_module.phone.messages import credentials, sdp
from rp_module.sip.message import Message

_USER, _REALM, _PASSWORD = "chief", "example.com", "secret"
_MARK = "Resource-Priority: dsn.flash-override"
_SOURCE = "127.3.0.1"
_PAUSE_SECONDS = 0.02

HTDIGEST = f"{_USER}:{_REALM}:{md5(f'{_USER}:{_REALM}:{_PASSWORD}'.encode()).hexdigest()}\n"


def timely_percent(proxy_port: int, callee_port: int, start: float, seconds: float) -> float:
    """Makes one call after another, and never retransmits. `start` is from now."""
    line = Line.to("udp", ("127.0.0.1", proxy_port), _SOURCE)
    with line.socket:
        time.sleep(start)
        end, answered = time.monotonic() + seconds, []
        while time.monotonic() < end:
            callee = f"sip:+12025550100@127.0.0.1:{callee_port}"
            answered.append(_call(Leg(line, callee, f"<sip:{_USER}@{_REALM}>", f"<{callee}>")))
            time.sleep(_PAUSE_SECONDS)
    return 100 * sum(answered) / len(answered)


def _call(leg: Leg) -> bool:
    deadline, headers = time.monotonic() + 1, [_MARK]
    for _ in range(2):
        leg.line.send(leg.request("INVITE", headers, sdp("audio")))
        if (response := _final_response(leg, deadline)) is None:
            return False
        if response.status == 200:
            leg.establish(response)
            leg.line.send(leg.request("ACK"))
            leg.line.send(leg.request("BYE"))
            return True
        leg.line.send(leg.acknowledgement(response))
        if response.status != 407:
            return False
        headers.append(credentials(response, "INVITE", leg.target, _USER, _PASSWORD))
    return False


def _final_response(leg: Leg, deadline: float) -> Message | None:
    while time.monotonic() < deadline:
        message = leg.line.receive(deadline - time.monotonic())
        ours = message and message.first("call-id") == leg.call_id and message.cseq == leg.cseq
        if message and ours and message.status >= 200:
            return message
    return None
