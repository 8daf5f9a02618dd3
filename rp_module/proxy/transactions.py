"""The latest judged requests, in memory that all workers share.

It tells a retransmission from a new request, and a response what its request was granted. Its
size is fixed and the oldest entries give way; a lost entry grants nothing.
"""

import mmap
import re
from typing import NamedTuple

from rp_module.calls.dialog import Dialog, Invite
from rp_module.processes.locks import KeyedLocks
from rp_module.sip.message import Message

_BUCKETS, _WAYS, _KEY_SIZE, _NOTE_SIZE = 1 << 14, 8, 8, 128
_KEYS_SIZE = _WAYS * _KEY_SIZE
_NOTES_AT = _BUCKETS * _KEYS_SIZE
_TURNS_AT = _NOTES_AT + _BUCKETS * _WAYS * _NOTE_SIZE
_BRANCH = re.compile(r";\s*branch\s*=\s*([^;,\s]*)", re.IGNORECASE)


class Note(NamedTuple):
    granted: str = ""  # r-values, joined by commas
    peer: str = ""  # who sent it, if responses to that peer are subject to `egress`
    place: str = ""  # the pool in which it took a place
    failed: str = ""  # not empty once its failure has been seen


def transaction_key(message: Message, via_depth: int = 0) -> int:
    """A response has our Via on top, so its request's is at depth 1."""
    branches = _BRANCH.findall(message.joined("via"))
    branch = branches[via_depth] if len(branches) > via_depth else ""
    # The seed of `hash` is secret and, since the workers are forks, the same in all of them.
    return hash((branch, message.first("call-id"), *message.first("cseq").split()))


def invite_key(dialog: Dialog, invite: Invite) -> int:
    branch = "".join(_BRANCH.findall(invite.via)[:1])
    return hash((branch, dialog.call_id, dialog.invite_cseq, "INVITE"))


class Transactions:
    """Make it before the fork."""

    def __init__(self) -> None:
        self._memory = mmap.mmap(-1, _TURNS_AT + _BUCKETS)
        self._locks = KeyedLocks()

    def put(self, key: int, note: Note) -> bool:
        """True if the key is new. Two workers may hold copies of one request at once."""
        with self._locks(str(key % _BUCKETS)):
            return self._put(key, note)

    def _put(self, key: int, note: Note) -> bool:
        memory, bucket = self._memory, key % _BUCKETS
        tag = key.to_bytes(_KEY_SIZE, signed=True)
        at = memory.find(tag, bucket * _KEYS_SIZE, (bucket + 1) * _KEYS_SIZE)
        if new := at < 0:
            way = memory[_TURNS_AT + bucket] = (memory[_TURNS_AT + bucket] + 1) % _WAYS
            at = bucket * _KEYS_SIZE + way * _KEY_SIZE
        text = " ".join(note).encode()
        if len(text) >= _NOTE_SIZE:
            # The place stays, or a preempted call's late answer would be let through.
            rest = " ".join(note._replace(granted="", peer="")).encode()
            granted = f"{note.granted},".encode()[: _NOTE_SIZE - len(rest)].rpartition(b",")[0]
            text = granted + rest
        start = _NOTES_AT + at // _KEY_SIZE * _NOTE_SIZE
        memory[start : start + len(text) + 1] = text + b"\0"
        memory[at : at + _KEY_SIZE] = tag
        return new

    def get(self, key: int) -> Note | None:
        bucket = key % _BUCKETS
        tag = key.to_bytes(_KEY_SIZE, signed=True)
        at = self._memory.find(tag, bucket * _KEYS_SIZE, (bucket + 1) * _KEYS_SIZE)
        if at < 0:
            return None
        start = _NOTES_AT + at // _KEY_SIZE * _NOTE_SIZE
        fields = self._memory[start : start + _NOTE_SIZE].partition(b"\0")[0].decode().split(" ")
        return Note(*fields) if len(fields) == len(Note._fields) else None
