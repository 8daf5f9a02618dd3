"""Refuses an INVITE as a next hop would, so that the script's failure route cleans up after it.

Neither host runs a failure route for a response of its own. So the INVITE is relayed to a socket
of this process, which answers it at once.
"""

import socket
from contextlib import suppress
from functools import cache, partial

from rp_module.calls.states import CallState
from rp_module.proxy.host import Next
from rp_module.proxy.plan import Plan, dump_plan, load_plan
from rp_module.proxy.replies import TERMINATED, Reply
from rp_module.proxy.runtime import Runtime
from rp_module.proxy.self_request import connect
from rp_module.sip.message import Message, decode, encode

_PATIENCE_SECONDS = 0.05
_COPIED = {"via": "Via", "from": "From", "call-id": "Call-ID", "cseq": "CSeq"}


def refuse(runtime: Runtime, message: Message, reply: Reply) -> Next:
    host = runtime.host
    earlier = load_plan(host.stored_plan())
    again = earlier and earlier.state is CallState.ENDED  # the script is trying another next hop
    by_script = message.method == "INVITE" and runtime.has_failure_route()
    listener = runtime.udp_listener if by_script else ""
    if not (listener and host.transaction()) or host.is_cancelled():
        host.reply(*reply, stateful=True)
        return Next.STOP
    # A script may take a gateway out of service for these, and tries no other after a 487.
    heard = TERMINATED if again or reply.code == 408 or reply.code >= 500 else reply
    plan = Plan(state=CallState.ENDED, refusal=reply, refusal_heard=heard is reply)
    host.store_plan(dump_plan(plan))
    stand_in = _stand_in(listener)
    _discard_input(stand_in)
    address, port = stand_in.getsockname()[:2]
    host.divert(f"sip:{f'[{address}]' if ':' in address else address}:{port}", listener)
    if not host.relay(then=partial(_answer, runtime, stand_in, heard, reply)):
        host.reply(*reply, stateful=True)
    return Next.STOP


def has_failed(runtime: Runtime, plan: Plan, reply: Reply) -> Next:
    """In the failure route of an INVITE that the proxy has ended. The script goes on."""
    if not plan.refusal_heard:
        runtime.host.reply(*reply, stateful=True)
        runtime.host.store_plan(dump_plan(Plan(state=CallState.ENDED)))
    return Next.GO_ON


@cache
def _stand_in(listener: str) -> socket.socket:
    """It hears that one socket of the server alone."""
    return connect(listener)


def _discard_input(stand_in: socket.socket) -> None:
    stand_in.setblocking(False)
    with suppress(OSError):
        while True:
            stand_in.recv(1)


def _answer(runtime: Runtime, stand_in: socket.socket, heard: Reply, reply: Reply) -> None:
    stand_in.settimeout(_PATIENCE_SECONDS)
    try:
        while (invite := Message(decode(stand_in.recv(65535)))).method != "INVITE":
            pass  # the ACK of an earlier one
        lines = [f"{name}: {invite.joined(field)}\r\n" for field, name in _COPIED.items()]
        head = f"SIP/2.0 {heard.code} {heard.phrase}\r\n{''.join(lines)}"
        to = f"To: {invite.first('to')};tag=rp{abs(hash(lines[0])):x}\r\n"
        stand_in.send(encode(f"{head}{to}{heard.headers}Content-Length: 0\r\n\r\n"))
    except OSError:
        runtime.host.reply(*reply, stateful=True)
