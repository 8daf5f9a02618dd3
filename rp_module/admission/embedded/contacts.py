"""What the embedded store remembers beyond a call: emergency contacts and used PASSporTs."""

import marshal

from rp_module.admission.embedded import records
from rp_module.admission.embedded.records import TIME, Transaction, alarm_key, scan
from rp_module.admission.ledger import Claim
from rp_module.admission.rules import digest


def window_key(identity: str) -> bytes:
    return records.WINDOW + digest(identity)


def begin_call(txn: Transaction, claim: Claim) -> None:
    for identity in claim.callers:
        txn.put(records.EMERGENCY + digest(identity) + claim.key.encode(), b"")


def end_call(txn: Transaction, claim: Claim, now: float, window: float) -> None:
    for identity in claim.callers:
        txn.delete(records.EMERGENCY + digest(identity) + claim.key.encode())
        open_window(txn, window_key(identity), now, window)


def open_window(txn: Transaction, key: bytes, now: float, window: float) -> None:
    earlier = txn.get(key)
    if earlier is None:
        txn.put(alarm_key(now + window, key), b"")
    txn.put(key, max(TIME.pack(now), earlier or b""))


def has_call_up(txn: Transaction, key: bytes) -> bool:
    return any(scan(txn, records.EMERGENCY + key[1:]))


def time_left(txn: Transaction, key: bytes, now: float, window: float) -> float:
    """Of a window or a token; not above zero once it has run out."""
    stored = txn.get(key)
    if stored is None:
        return 0.0
    end: float = (
        marshal.loads(stored)[0] if key[:1] == records.TOKEN else TIME.unpack(stored)[0] + window
    )
    return end - now


def tie_token(txn: Transaction, key: bytes, call: str, now: float, lifetime: float) -> bool:
    stored = txn.get(key)
    if stored is None:
        txn.put(alarm_key(now + lifetime, key), b"")
    else:
        expiry, owner = marshal.loads(stored)
        if now < expiry:
            return bool(owner == call)
    txn.put(key, marshal.dumps((now + lifetime, call)))
    return True


def expire(txn: Transaction, key: bytes, now: float, window: float) -> None:
    """Its alarm has rung: forget a window or token, unless it was renewed meanwhile."""
    left = time_left(txn, key, now, window)
    if left > 0:
        txn.put(alarm_key(now + left, key), b"")
    else:
        txn.delete(key)
