"""The latest judged requests, in memory that all workers share.

It tells a retransmission from a new request, and a response what its request was granted. Its
size is fixed and the oldest entries give way; a lost entry grants nothing.
"""

import mmap
import re
from typing import NamedTuple

from rp_module.calls.dialog import Dialog, Invite
from rp_module.calls.states import CallState
from rp_module.processes.locks import KeyedLocks
from rp_module.sip.message import Message

_BUCKETS, _WAYS, _KEY_SIZE, _RECORD_SIZE = 1 << 14, 8, 8, 128
_KEYS_SIZE = _WAYS * _KEY_SIZE
_RECORDS_AT = _BUCKETS * _KEYS_SIZE
_TURNS_AT = _RECORDS_AT + _BUCKETS * _WAYS * _RECORD_SIZE
_STATES = {state.value: state for state in CallState}
_BRANCH = re.compile(r";\s*branch\s*=\s*([^;,\s]*)", re.IGNORECASE)
BY_OPERATOR = "*"  # in place of the pool of a call that `rpctl hangup` has ended


class TransactionRecord(NamedTuple):
    """What a request's responses and its failure need to know of it."""

    granted: str = ""  # r-values, joined by commas
    peer: str = ""  # who sent it, if responses to that peer are subject to `egress`
    pool: str = ""  # in which it took a place
    # FAILED after its failure; ENDED if it rang too long or was hung up; WAITING for one that the
    # timer hands in, and ARRIVED while that one is being relayed. A suspended INVITE has a second
    # record, which is WAITING until it has been resumed.
    state: CallState = CallState.RINGING


def transaction_key(message: Message, via_depth: int = 0, method: str = "") -> int:
    """A response has our Via on top, so its request's is at depth 1.

    With a `method` in place of their own, an INVITE and its CANCEL have the same key.
    """
    branches = _BRANCH.findall(message.joined("via"))
    branch = branches[via_depth] if len(branches) > via_depth else ""
    cseq = message.first("cseq").split()
    if method:
        cseq[1:] = [method]
    # The seed of `hash` is secret and, since the workers are forks, the same in all of them.
    return hash((branch, message.first("call-id"), *cseq))


def invite_key(dialog: Dialog, invite: Invite) -> int:
    branch = "".join(_BRANCH.findall(invite.via)[:1])
    return hash((branch, dialog.call_id, str(dialog.invite_cseq), "INVITE"))


class Transactions:
    """The table itself. Make it before the fork."""

    def __init__(self) -> None:
        self._memory = mmap.mmap(-1, _TURNS_AT + _BUCKETS)
        self._locks = KeyedLocks()

    def put(self, key: int, record: TransactionRecord) -> bool:
        """True if the key is new. Two workers may hold copies of one request at once."""
        with self._locks(str(key % _BUCKETS)):
            return self._put(key, record)

    def _put(self, key: int, record: TransactionRecord) -> bool:
        memory, bucket = self._memory, key % _BUCKETS
        tag = key.to_bytes(_KEY_SIZE, signed=True)
        at = memory.find(tag, bucket * _KEYS_SIZE, (bucket + 1) * _KEYS_SIZE)
        if new := at < 0:
            way = memory[_TURNS_AT + bucket] = (memory[_TURNS_AT + bucket] + 1) % _WAYS
            at = bucket * _KEYS_SIZE + way * _KEY_SIZE
        text = " ".join(record).encode()
        if len(text) >= _RECORD_SIZE:
            # The pool stays, or a preempted call's late answer would be let through.
            rest = " ".join(record._replace(granted="", peer="")).encode()
            granted = f"{record.granted},".encode()[: _RECORD_SIZE - len(rest)].rpartition(b",")[0]
            text = granted + rest
        start = _RECORDS_AT + at // _KEY_SIZE * _RECORD_SIZE
        memory[start : start + len(text) + 1] = text + b"\0"
        memory[at : at + _KEY_SIZE] = tag
        return new

    def get(self, key: int) -> TransactionRecord | None:
        bucket = key % _BUCKETS
        tag = key.to_bytes(_KEY_SIZE, signed=True)
        at = self._memory.find(tag, bucket * _KEYS_SIZE, (bucket + 1) * _KEYS_SIZE)
        if at < 0:
            return None
        start = _RECORDS_AT + at // _KEY_SIZE * _RECORD_SIZE
        fields = self._memory[start : start + _RECORD_SIZE].partition(b"\0")[0].decode().split(" ")
        if len(fields) != len(TransactionRecord._fields):
            return None  # it is being written
        granted, peer, pool, name = fields
        state = _STATES.get(name, CallState.RINGING)
        return TransactionRecord(granted=granted, peer=peer, pool=pool, state=state)
