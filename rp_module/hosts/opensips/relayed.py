"""Requests that t_uac_dlg would garble. The script relays them, as if one end had sent them."""

import re
import secrets

from rp_module.calls.dialog import LocalRequest
from rp_module.proxy.dialog_token import make_token
from rp_module.proxy.self_request import SelfRequest
from rp_module.sip.message import Message

# It reads \r and \n as line ends, and cuts or rewrites a Route that has a ! in it. A caller who
# put them into a Call-ID could otherwise never be preempted.
_GARBLED = re.compile(r"\\[rn]|^Route:.*!", re.MULTILINE)


def would_be_garbled(request: LocalRequest) -> bool:
    return bool(_GARBLED.search(request.headers))


def through_the_script(request: LocalRequest, secret: str) -> SelfRequest:
    transport, _, address = request.socket.partition(":")
    start_line = f"{request.method} {request.uri} SIP/2.0\r\n"
    token = make_token(secret, Message(start_line + request.headers).first("call-id"))
    text = (
        f"{start_line}Via: SIP/2.0/{transport.upper()} proxy.invalid;rport"
        f";branch=z9hG4bK{secrets.token_hex(8)}\r\n"
        f"Route: <sip:{address};transport={transport};lr{token}>\r\n"
        f"{request.headers}Max-Forwards: 70\r\nContent-Length: 0\r\n\r\n"
    )
    # A request that follows a route set leaves by the socket that it came in on.
    return SelfRequest(text, request.socket, any_listener=False)
