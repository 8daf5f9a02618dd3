"""Refuses an INVITE as a next hop would, so that the script's failure route cleans up after it.

Neither host runs a failure route for a response of its own. So the INVITE is relayed to a socket
of this process, which answers it. Where a script might take the answer for a gateway's failure,
the timer first cancels the INVITE, since no script tries another gateway for a cancelled call.
"""

import socket
from contextlib import suppress
from functools import cache, partial

from rp_module.calls.dialog import Dialog
from rp_module.calls.record import pack
from rp_module.calls.states import CallEvent, CallState
from rp_module.proxy.host import Next
from rp_module.proxy.plan import Plan, dump_plan, load_plan
from rp_module.proxy.replies import Reply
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
    host.store_plan(dump_plan(Plan(state=CallState.ENDED, refusal=reply)))
    cancelled = message if again or reply.code in (408, 487) or reply.code >= 500 else None
    stand_in = _stand_in(listener)
    _discard_input(stand_in)
    address, port = stand_in.getsockname()[:2]
    host.divert(f"sip:{f'[{address}]' if ':' in address else address}:{port}", listener)
    if not host.relay(then=partial(_answer, runtime, stand_in, reply, cancelled)):
        host.reply(*reply, stateful=True)
    return Next.STOP


def has_failed(runtime: Runtime, plan: Plan, reply: Reply) -> Next:
    """In the failure route of an INVITE that the proxy has ended. The script goes on."""
    if not plan.refusal or reply.code == 503:  # which tm would turn into 500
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


def _answer(
    runtime: Runtime, stand_in: socket.socket, reply: Reply, cancelled: Message | None
) -> None:
    stand_in.settimeout(_PATIENCE_SECONDS)
    try:
        while (invite := Message(decode(stand_in.recv(65535)))).method != "INVITE":
            pass  # the ACK of an earlier one
        lines = [f"{name}: {invite.joined(field)}\r\n" for field, name in _COPIED.items()]
        head = f"SIP/2.0 {reply.code} {reply.phrase}\r\n{''.join(lines)}"
        to = f"To: {invite.first('to')};tag=rp{abs(hash(lines[0])):x}\r\n"
        response = f"{head}{to}{reply.headers}Content-Length: 0\r\n\r\n"
        if not (cancelled and _leave_to_timer(runtime, cancelled, response)):
            stand_in.send(encode(response))
    except OSError:
        runtime.host.reply(*reply, stateful=True)


def _leave_to_timer(runtime: Runtime, invite: Message, response: str) -> bool:
    dialog = Dialog.of_invite(invite, runtime.host.flow(), "")
    return runtime.timer_queue.post(CallEvent.REFUSED, pack(dialog).hex(), response)
