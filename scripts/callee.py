"""A callee that answers everything at once."""

import socket
from collections.abc import Callable

from rp_module.phone.line import Line
from rp_module.phone.messages import response_to, sdp
from rp_module.sip.message import Message


def listening(host: str, port: int = 0) -> Line:
    """UDP over IPv4. It answers whoever sent to it last."""
    listener = socket.socket(type=socket.SOCK_DGRAM)
    listener.bind((host, port))
    return Line("udp", listener)


def answer(line: Line, request: Message) -> None:
    # Without a Via it is a keep-alive, or no SIP at all.
    if "via" not in request.fields or request.status or request.method == "ACK":
        return
    if request.method != "INVITE":
        line.send(response_to(request, "200 OK", "callee"))
        return
    contact = [f"Contact: <sip:callee@{line.address}>"]
    line.send(response_to(request, "180 Ringing", "callee", contact))
    # Shows the caller what arrived.
    marks = [f"X-Received-Priority: {request.joined('resource-priority') or 'none'}"]
    line.send(response_to(request, "200 OK", "callee", contact + marks, sdp("audio")))


def keep_answering(line: Line, going_on: Callable[[], bool]) -> None:
    while going_on():
        if request := line.receive(0.1):
            answer(line, request)
