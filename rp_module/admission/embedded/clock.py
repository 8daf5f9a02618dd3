"""A ledger's time: the wall clock as it stood when the ledger was made, running on evenly.

It is the time since the boot plus an offset that is stored once. So every process reads the same,
a step of the wall clock moves no deadline, and times that were stored as wall-clock times fit in.
"""

import marshal
import time

from rp_module.admission.embedded import records
from rp_module.admission.embedded.records import Transaction

_LEAST_STEP = 1.0


class Clock:
    """Tells the time that all processes of one ledger share."""

    def __init__(self, txn: Transaction) -> None:
        if txn.get(records.CLOCK) is None:
            txn.put(records.CLOCK, marshal.dumps((time.time() - _since_boot(), 0.0)))
        self._offset: float = marshal.loads(txn.get(records.CLOCK))[0]

    def now(self) -> float:
        return _since_boot() + self._offset

    def was_stepped(self, txn: Transaction) -> bool:
        """Whether the wall clock has been, since the last `note_lag`."""
        return abs(time.time() - self.now() - stored_lag(txn)) > _LEAST_STEP

    def note_lag(self, txn: Transaction) -> None:
        """Only the wall clock outlasts a reboot, so the next ledger must know how the two stood."""
        txn.put(records.CLOCK, marshal.dumps((self._offset, time.time() - self.now())))


def stored_lag(txn: Transaction) -> float:
    """What to add to a stored time to get the wall clock's."""
    stored = txn.get(records.CLOCK)
    return float(marshal.loads(stored)[1]) if stored else 0.0


def _since_boot() -> float:
    return time.clock_gettime(time.CLOCK_BOOTTIME)
