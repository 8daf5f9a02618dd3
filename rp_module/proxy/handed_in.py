"""A request arrives that the timer has handed the server, as if from a call's caller.

Its header X-RP-Handed-In holds a random word, the caller's source, and the next hop if the script
cannot tell that. It counts only while the timer has it on record, and never goes on.
"""

import secrets
from collections.abc import Callable
from functools import partial

from rp_module.calls.states import CallState
from rp_module.proxy.guard import entry_point
from rp_module.proxy.host import Next
from rp_module.proxy.runtime import Runtime
from rp_module.proxy.transactions import TransactionRecord
from rp_module.sip.message import Message

_HEADER = "X-RP-Handed-In"
FIELD = _HEADER.lower()


def announce(
    runtime: Runtime, source: str, next_hop: str = ""
) -> tuple[str, Callable[[bool], bool]]:
    """For the timer: the header line, and what tells whether the request has been relayed."""
    value = f"{secrets.token_hex(8)}|{source}|{next_hop}"
    runtime.transactions.put(hash(value), TransactionRecord(state=CallState.WAITING))
    return f"{_HEADER}: {value}\r\n", partial(_is_relayed, runtime, value)


@entry_point("request")
def show_as_callers(runtime: Runtime, request: Message) -> Next:
    """RP_SCREEN: a script may check the source, or tell the direction by it."""
    if _is_awaited(runtime, value := request.first(FIELD)):
        runtime.host.set_source(value.split("|")[1])
    return Next.GO_ON


def relay(runtime: Runtime, request: Message) -> bool:
    """RP. False if that is left to the script."""
    host, value = runtime.host, request.first(FIELD)
    if not _is_awaited(runtime, value):
        return False
    host.set_source(None)  # or its response would go to the caller
    host.remove_header(_HEADER)
    if request.method == "CANCEL":
        return False
    if next_hop := value.split("|")[2]:
        host.set_next_hop(next_hop)
    runtime.transactions.put(hash(value), TransactionRecord(state=CallState.ARRIVED))
    return host.relay(then=partial(runtime.transactions.put, hash(value), TransactionRecord()))


def _is_relayed(runtime: Runtime, value: str, is_answered: bool) -> bool:
    """The callee's response can overtake the worker's word that it has relayed the request."""
    record = runtime.transactions.get(hash(value))
    state = record.state if record else CallState.RINGING
    return state is CallState.RINGING or (is_answered and state is CallState.ARRIVED)


def _is_awaited(runtime: Runtime, value: str) -> bool:
    record = runtime.transactions.get(hash(value))
    return record is not None and record.state is CallState.WAITING
