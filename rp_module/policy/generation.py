"""A published policy on disk.

`current` holds a header, the users' hash table and the pickled rest. It is only ever replaced,
so an old generation lives exactly as long as a worker has it mapped. `generation` holds one
number, which changes after `current` has: workers map it and watch it.
"""

import io
import mmap
import pickle
import struct
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any
from zlib import crc32

from rp_module.policy import model
from rp_module.policy.ids import KeySet
from rp_module.policy.model import Level, Peer, Policy
from rp_module.policy.peer_index import PeerIndex
from rp_module.policy.user_index import UserIndex
from rp_module.sip.namespaces import Namespace

DIRECTORY = "policy"
CURRENT = "current"
COUNTER = "generation"
COUNTER_FORMAT = struct.Struct("=Q")

_MAGIC = b"RPPOLICY"
_VERSION = 1
_HEADER = struct.Struct("=8sIIQQQ")  # magic, version, layout, generation, two lengths
_DATACLASSES = [c for c in vars(model).values() if isinstance(c, type) and is_dataclass(c)]
_CLASSES = {
    (c.__module__, c.__name__): c for c in (*_DATACLASSES, Namespace, Level, KeySet, PeerIndex)
}
# Pickle restores fields by position, so a release with other fields must not read the file.
_LAYOUT = crc32(
    repr(
        [[field.name for field in fields(c)] for c in _DATACLASSES]
        + [list(names) for names in (Level._fields, KeySet.__slots__, PeerIndex.__slots__)]
    ).encode()
)
# Those that `_upgrade` knows.
_EARLIER_LAYOUTS = (0x5AC84BBF, 0xFC423085, 0x784066FE, 0x372B9651, 0xA709E94B)


class GenerationError(Exception):
    """No usable policy is published."""


class _Pickler(pickle.Pickler):
    """Writes a policy without its users, which are stored beside it."""

    def persistent_id(self, obj: object) -> str | None:
        return "users" if isinstance(obj, UserIndex) else None

    def reducer_override(self, obj: object) -> Any:
        # Calling the class is several times faster than a frozen dataclass's __setstate__.
        if isinstance(obj, Peer):
            return Peer, tuple(getattr(obj, field.name) for field in fields(obj))
        return NotImplemented


class _Unpickler(pickle.Unpickler):
    """Reads a policy back, and admits no class but the model's."""

    users: UserIndex

    def persistent_load(self, pid: Any) -> UserIndex:
        return self.users

    def find_class(self, module: str, name: str) -> type:
        return _CLASSES[module, name]


def serialize(policy: Policy) -> list[bytes | memoryview]:
    users, rest = policy.users.buffer, io.BytesIO()
    _Pickler(rest, protocol=5).dump(policy)
    header = _HEADER.pack(_MAGIC, _VERSION, _LAYOUT, policy.generation, len(users), rest.tell())
    return [header, users, rest.getvalue()]


def stored_generation(path: Path) -> int:
    """The number in a file's header; 0 if there is none."""
    try:
        with path.open("rb") as file:
            magic, _, _, generation, _, _ = _HEADER.unpack(file.read(_HEADER.size))
    except (OSError, struct.error):
        return 0
    return int(generation) if magic == _MAGIC else 0


def map_file(path: Path) -> memoryview:
    try:
        with path.open("rb") as file:
            return memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ))
    except (OSError, ValueError) as error:
        raise GenerationError(f"no published policy can be read at {path}: {error}") from None


def open_generation(path: Path) -> Policy:
    data = map_file(path)
    try:
        magic, version, layout, _, users_size, rest_size = _HEADER.unpack_from(data)
        users_end = _HEADER.size + users_size
        if magic != _MAGIC or len(data) != users_end + rest_size:
            raise ValueError("wrong header or size")
        if version != _VERSION or layout not in (_LAYOUT, *_EARLIER_LAYOUTS):
            raise ValueError("written by another release; restart the server")
        unpickler = _Unpickler(io.BytesIO(data[users_end:]))
        unpickler.users = UserIndex(data[_HEADER.size : users_end])
        policy: Policy = unpickler.load()
        if layout != _LAYOUT:
            _upgrade(policy)
        return policy
    except Exception as error:  # a damaged pickle can raise nearly anything
        raise GenerationError(f"the published policy {path} is unusable: {error}") from error


def _upgrade(policy: Policy) -> None:
    """Pickle leaves unset what an earlier layout lacks. A Peer is made by calling its class."""
    parts: list[Any] = [policy, policy.emergency, *policy.access_numbers]
    for route in policy.routes:
        pools: object = route.pools
        if not isinstance(pools, tuple):  # it was one name, or None
            object.__setattr__(route, "pools", (pools,) if pools else ())
        parts.append(route.match)
    for pool in policy.pools.values():
        per: object = pool.per
        if isinstance(per, bool):  # it was a flag
            object.__setattr__(pool, "per", "callee" if per else None)
        parts += filter(None, (pool, pool.queue))
    if passport := policy.passport:
        sign: object = passport.sign
        if not isinstance(sign, tuple):  # it was one key, or None
            object.__setattr__(passport, "sign", (sign,) if sign else ())
        parts += passport, *passport.authorities
    for part in parts:
        for field in fields(part):
            if not hasattr(part, field.name):
                object.__setattr__(part, field.name, field.default)
