"""Has the kernel drop plain requests, at a small part of what it would cost to read them."""

import socket
import struct
from array import array
from collections.abc import Sequence
from contextlib import suppress

from rp_module.overload.filter_program import SpecialNumbers, drop_plain_requests, keep_at_random
from rp_module.overload.sockets import buffer_of

WANTED_OPTION_MEMORY = 128 << 10  # net.core.optmem_max, which bounds a filter's size
_SO_ATTACH_FILTER, _SO_DETACH_FILTER = 26, 27
_LONGEST_DROPPED = (1500, 1000, 700, 400)  # bytes; the first whose program fits is used
# The kernel compiles each new filter, so small changes of the share wait.
_SMALL_CHANGE, _SETTLED_SECONDS = 0.25, 0.1


class SocketFilter:
    """Attaches the filter to the UDP sockets while it is needed, and counts what it drops."""

    def __init__(self, sockets: Sequence[socket.socket]) -> None:
        self._sockets = sockets
        self._programs: list[bytes] = []
        self._changed = 0.0
        self._drops = self._uncounted = 0
        self.share = 1.0  # of plain requests that get through

    def compile(self, special_numbers: SpecialNumbers | None) -> None:
        """None: any request may have priority, so nothing is ever dropped."""
        self.let_through(1.0, self._changed)
        self._programs = [
            drop_plain_requests(special_numbers, longest)
            for longest in _LONGEST_DROPPED
            if special_numbers is not None
        ]

    def let_through(self, share: float, now: float) -> None:
        if share == self.share or not self._programs:
            return
        small = share < 1 and abs(share - self.share) < _SMALL_CHANGE * self.share
        if small and now - self._changed < _SETTLED_SECONDS:
            return
        if self.share == 1:
            self._drops = self._total_drops()
        elif share == 1:
            self._uncounted = self.dropped()
        self.share, self._changed = share, now
        for listener in self._sockets:
            if share == 1:
                _detach(listener)
            else:
                self._attach(listener, keep_at_random(share))

    def dropped(self) -> int:
        """How many datagrams were dropped since it was last asked."""
        count, self._uncounted = self._uncounted, 0
        if self.share < 1:
            before, self._drops = self._drops, self._total_drops()
            count += (self._drops - before) % 2**32
        return count

    def _total_drops(self) -> int:
        return sum(buffer_of(listener).drops for listener in self._sockets)

    def _attach(self, listener: socket.socket, sampler: bytes) -> None:
        while self._programs:
            for _ in range(2):
                code = array("Q", sampler + self._programs[0])
                address, length = code.buffer_info()
                program = struct.pack("HP", length, address)
                try:
                    listener.setsockopt(socket.SOL_SOCKET, _SO_ATTACH_FILTER, program)
                    return
                except OSError:
                    _detach(listener)  # there may be room for one filter, but not for two
            del self._programs[0]
        # The cfg still drops what it cannot afford to refuse.
        self.share = 1.0


def _detach(listener: socket.socket) -> None:
    with suppress(FileNotFoundError):
        listener.setsockopt(socket.SOL_SOCKET, _SO_DETACH_FILTER, 0)
