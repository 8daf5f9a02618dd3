"""Each peer's `rate`, held across the workers."""

import mmap
import zlib

from rp_module.processes.locks import KeyedLocks

_SLOTS = 1 << 16
_BURST_SECONDS = 1.0


class PeerRates:
    """A rate limiter for each peer, in shared memory. Make it before the fork."""

    def __init__(self) -> None:
        self._locks = KeyedLocks()
        # A slot holds a peer's hash and the time until which it has been served.
        self._slots = memoryview(mmap.mmap(-1, 16 * _SLOTS)).cast("d")

    def take(self, peer: str, rate: float, now: float) -> bool:
        """Count one request, if the rate has room for it. `now` is monotonic."""
        owner = zlib.crc32(peer.encode()) + 1
        slots = self._slots
        with self._locks("all"):  # a search may pass through any other peer's slot
            places = (2 * ((owner + step) % _SLOTS) for step in range(_SLOTS))
            place = next(place for place in places if slots[place] in (owner, 0))
            served = max(slots[place + 1], now)
            if served - now > max(0.0, _BURST_SECONDS - 0.5 / rate):
                return False
            slots[place], slots[place + 1] = owner, served + 1 / rate
            return True
