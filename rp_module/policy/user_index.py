"""All users as one immutable hash table in a buffer, which workers map instead of copying."""

import json
import struct
from array import array
from collections.abc import Collection, Sequence
from itertools import accumulate
from typing import NamedTuple
from zlib import crc32

from rp_module.policy.ids import KeySet, candidates, names_host, prefix_lengths
from rp_module.policy.model import Grant, User
from rp_module.sip.uri import Uri

CACHED_GRANTS = 4096
_PARTS = struct.Struct("=7Q")  # where each part of the buffer ends


class GrantTerms(NamedTuple):
    """A user's grant and capacity, in a form that compares by value."""

    allow: tuple[str, ...]
    default: tuple[str, ...]
    destinations: tuple[str, ...]  # id keys; empty: anywhere
    capacity: int | None = None

    def grant(self) -> Grant:
        destinations = KeySet(self.destinations) if self.destinations else None
        return Grant(frozenset(self.allow), tuple(self.default), destinations)


# An entry is one integer, because a million tuples are slow to build and to collect.
def pack_entry(grant: int, source: int, line: int) -> int:
    return grant << 36 | source << 26 | line


def unpack_entry(entry: int) -> tuple[int, int, int]:
    return entry >> 36, entry >> 26 & 0x3FF, entry & 0x3FFFFFF


def _stored(key: str) -> bytes:
    return key.encode("utf-8", "surrogatepass")


class UserIndexBuilder:
    """Gathers entries in the buffer's own form. A dict of them would be four times as large."""

    def __init__(self) -> None:
        self._entries = array("Q")
        self._digests = array("I")
        self._key_ends = array("I", [0])
        self._keys = bytearray()
        self._slots = array("I", [0])
        self._prefixes: dict[int, str] = {}  # one key of each length
        self._has_hosts = False

    def expect(self, more: int) -> None:
        """Makes room at once, which is faster than growing."""
        self._resize(max(len(self._entries) + more, len(self._slots) // 2 - 1))

    def setdefault(self, key: str, entry: int) -> int:
        stored, slots, ends = _stored(key), self._slots, self._key_ends
        slot = digest = crc32(stored)
        mask = len(slots) - 1
        while number := slots[slot & mask]:
            if (
                self._digests[number - 1] == digest
                and self._keys[ends[number - 1] : ends[number]] == stored
            ):
                return self._entries[number - 1]
            slot += 1
        slots[slot & mask] = count = len(ends)
        self._entries.append(entry)
        self._digests.append(digest)
        self._keys += stored
        ends.append(len(self._keys))
        if key[-1] == "*":
            self._prefixes[len(key)] = key
        self._has_hosts = self._has_hosts or names_host(key)
        if 2 * count > mask:
            self._resize(count)
        return entry

    def _resize(self, count: int) -> None:
        size = 1 << (2 * count).bit_length()  # at most half full, so probes end soon
        if size != len(self._slots):
            slots, mask = array("I", [0]) * size, size - 1
            for number, slot in enumerate(self._digests, 1):
                while slots[slot & mask]:
                    slot += 1
                slots[slot & mask] = number
            self._slots = slots

    def pack(self, grants: Collection[GrantTerms], sources: Sequence[str]) -> bytes:
        self._resize(len(self._entries))
        terms = [json.dumps(grant).encode() for grant in grants]
        has_defaults = any(grant.default for grant in grants)
        has_capacities = any(grant.capacity is not None for grant in grants)
        lengths = prefix_lengths(self._prefixes.values())
        summary = [sources, lengths, self._has_hosts, has_defaults, has_capacities]
        parts: tuple[array[int] | bytearray | bytes, ...] = (
            self._entries,
            self._key_ends,
            array("I", accumulate(map(len, terms), initial=0)),
            self._slots,
            self._keys,
            b"".join(terms),
            json.dumps(summary).encode(),
        )
        ends = accumulate(memoryview(part).nbytes for part in parts)
        return b"".join((_PARTS.pack(*ends), *parts))


class UserIndex:
    """A policy's users, read from the buffer that `UserIndexBuilder` made."""

    def __init__(self, buffer: bytes | memoryview) -> None:
        self.buffer = memoryview(buffer)
        ends = _PARTS.unpack_from(buffer)
        body = self.buffer[_PARTS.size :]
        entries, key_ends, term_ends, slots, self._keys, self._terms, summary = (
            body[start:end] for start, end in zip((0, *ends), ends, strict=False)
        )
        self._entries = entries.cast("Q")
        self._key_ends = key_ends.cast("I")
        self._term_ends = term_ends.cast("I")
        self._slots = slots.cast("I")
        self._sources, self._lengths, self._has_hosts, *flags = json.loads(bytes(summary))
        self.has_defaults: bool = flags[0]
        self.has_capacities = any(flags[1:])  # an earlier layout lacks it
        self._mask = len(self._slots) - 1
        self._grants: dict[int, tuple[Grant, int | None]] = {}

    def __len__(self) -> int:
        return len(self._entries)

    def find(self, identities: Sequence[Uri], with_capacity: bool = False) -> User | None:
        """The most specific entry for any of a caller's identities, or that has a capacity."""
        best, user = -1, None
        for identity in identities:
            for specificity, key in candidates(identity, self._lengths, self._has_hosts):
                found = self._under(key) if specificity > best else None
                if found and not (with_capacity and found.capacity is None):
                    best, user = specificity, found
        return user

    def _under(self, key: str) -> User | None:
        stored = _stored(key)
        slot = crc32(stored)
        while number := self._slots[slot & self._mask]:
            if self._keys[self._key_ends[number - 1] : self._key_ends[number]] == stored:
                terms, source, line = unpack_entry(self._entries[number - 1])
                grant, capacity = self._grant(terms)
                return User(key, grant, f"{self._sources[source]}:{line}", capacity)
            slot += 1
        return None

    def _grant(self, number: int) -> tuple[Grant, int | None]:
        if number not in self._grants:
            if len(self._grants) >= CACHED_GRANTS:
                self._grants.clear()
            stored = self._terms[self._term_ends[number] : self._term_ends[number + 1]]
            terms = GrantTerms(*json.loads(bytes(stored)))
            self._grants[number] = terms.grant(), terms.capacity
        return self._grants[number]
