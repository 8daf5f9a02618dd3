"""A callee that answers everything at once."""

import socket
from collections.abc import Callable

from rp_module.phone.line import Line
from rp_module.phone.messages import response_to, sdp
from rp_module.sip.message import Message


def listening(host: str, port: int = 0) -> Line:
    """UDP. It answers whoever sent to it last."""
    listener = socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET, socket.SOCK_DGRAM)
    try:
        listener.bind((host, port))
    except OSError:
        listener.close()
        raise
    return Line("udp", listener)


def wants_answer(message: Message) -> bool:
    if "via" not in message.fields or len(message.start_line) < 3:
        return False  # a keep-alive, or no SIP at all
    return not message.status and message.method != "ACK"


def answer(line: Line, request: Message) -> None:
    if not wants_answer(request):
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
