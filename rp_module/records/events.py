"""What the server's processes tell the keeper of a call.

Events may wait in the queue across an upgrade, so a new field needs a default.
"""

from msgspec import Struct

from rp_module.records.record import CallRecord
from rp_module.sip.message import Message
from rp_module.sip.uri import uri_parameter


class Judged(Struct, tag=True):
    """An initial request has been decided."""

    key: str  # the call's, as in the ledger
    transaction: str
    record: CallRecord
    for_ledger: bool = False  # so more will be heard of it
    provisional: bool = False  # it is to be judged again
    again: bool = False  # and this replaces the earlier decision


class Unjudged(Struct, tag=True):
    """An initial request was dealt with without a decision: in the cfg, or after our failure."""

    time: float
    outcome: str
    source: str
    text: bytes  # the start of the request


class Placed(Struct, tag=True):
    """The call has been given its place, or has begun to wait for one."""

    key: str
    transaction: str
    time: float
    waits: bool


class Settled(Struct, tag=True):
    """The request has been refused after all, or goes on outside the ledger."""

    key: str
    transaction: str
    time: float
    reason: str
    outcome: str = ""  # if it has changed
    response: int | None = None


class Answered(Struct, tag=True):
    """A call in the ledger has had its 2xx."""

    key: str
    time: float


class Ended(Struct, tag=True):
    """A call has left the ledger."""

    key: str
    time: float
    end: str
    reason: str = ""
    by_call_id: str = ""  # of its preemptor
    by_value: str = ""
    record: CallRecord | None = None  # in case it has none yet, and should


Event = Judged | Unjudged | Placed | Settled | Answered | Ended


def transaction_of(request: Message) -> str:
    """Tells a call's requests apart. The same in every process, and after a restart."""
    branch = uri_parameter(request.first("via").partition(",")[0], "branch")
    return ascii(f"{request.cseq} {branch[:100]}")
