"""Joins IP and SCTP fragments: an INVITE with a PASSporT or a location seldom fits one frame."""

from collections import defaultdict
from collections.abc import Hashable

_FIRST, _LAST = 2, 1  # the flags of SCTP's DATA chunk
_TSNS = 2**32


class IpFragments:
    """Of IPv4 or IPv6, in any order."""

    def __init__(self) -> None:
        self._pieces: dict[Hashable, dict[int, tuple[bytes, bool]]] = defaultdict(dict)
        self._joined: set[Hashable] = set()  # a mirror port shows many fragments twice

    @property
    def unfinished(self) -> int:
        return len(self._pieces.keys() - self._joined)

    def add(self, datagram: Hashable, offset: int, piece: bytes, more: bool) -> bytes | None:
        """The whole payload, once all of it has come."""
        pieces = self._pieces[datagram]
        pieces[offset] = piece, more
        data = b""
        while len(data) in pieces and pieces[len(data)][0]:
            piece, more = pieces[len(data)]
            data += piece
            if not more:
                del self._pieces[datagram]
                self._joined.add(datagram)
                return data
        return None


class SctpFragments:
    """A message's chunks have consecutive TSNs (RFC 9260 section 6.9)."""

    def __init__(self) -> None:
        self._chunks: dict[tuple[Hashable, int], tuple[int, bytes]] = {}
        self._joined: set[tuple[Hashable, int]] = set()

    @property
    def unfinished(self) -> int:
        return sum((each, (tsn - 1) % _TSNS) not in self._chunks for each, tsn in self._chunks)

    def add(self, association: Hashable, tsn: int, flags: int, piece: bytes) -> bytes | None:
        if flags & _FIRST and flags & _LAST:
            return piece
        if (association, tsn) in self._joined:
            return None
        self._chunks[association, tsn] = flags, piece
        first, last = self._end(association, tsn, _FIRST), self._end(association, tsn, _LAST)
        if first is None or last is None:
            return None
        keys = [(association, each % _TSNS) for each in range(first, last + 1)]
        self._joined.update(keys)
        return b"".join(self._chunks.pop(key)[1] for key in keys)

    def _end(self, association: Hashable, tsn: int, flag: int) -> int | None:
        while chunk := self._chunks.get((association, tsn % _TSNS)):
            if chunk[0] & flag:
                return tsn
            tsn += 1 if flag == _LAST else -1
        return None
