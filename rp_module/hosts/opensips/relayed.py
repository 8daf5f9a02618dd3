"""Requests that t_uac_dlg would garble. The script relays them, as if one end had sent them."""

import re

from msgspec.structs import replace

from rp_module.calls.requests import LocalRequest
from rp_module.proxy.dialog_token import make_token
from rp_module.proxy.self_request import SelfRequest, with_via
from rp_module.sip.message import Message

# It reads \r and \n as line ends, and cuts or rewrites a Route that has a ! in it. A caller who
# put them into a Call-ID could otherwise never be preempted.
_GARBLED = re.compile(r"\\[rn]|^Route:.*!", re.MULTILINE)


def would_be_garbled(request: LocalRequest) -> bool:
    return bool(_GARBLED.search(request.headers))


def through_the_script(request: LocalRequest, secret: str) -> SelfRequest:
    transport, _, address = request.socket.partition(":")
    token = make_token(secret, Message(with_via(request, request.socket)).first("call-id"))
    route = f"Route: <sip:{address};transport={transport};lr{token}>\r\n"
    # A request that follows a route set leaves by the socket that it came in on.
    text = with_via(replace(request, headers=route + request.headers), request.socket)
    return SelfRequest(text, request.socket)
