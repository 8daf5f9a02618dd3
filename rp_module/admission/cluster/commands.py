"""The keys in Redis and the commands on them. The scripts beside this file are the other half."""

import json
import time
from collections.abc import Sequence
from hashlib import sha1
from importlib.resources import files

from rp_module.admission.cluster.connection import Command
from rp_module.admission.embedded.records import Entry
from rp_module.admission.rules import PoolRules, Rules, kind_of
from rp_module.policy.model import Cluster

FORMAT = 1

STALE = b"STALE"  # the reply of any script to a node that Redis does not know under that epoch

_RULES_MILLISECONDS, _RULES_RENEWAL = 60_000, 20.0


class _Script:
    """A Lua script joined from files, and the digest by which Redis knows it."""

    def __init__(self, *parts: str) -> None:
        directory = files(__package__) / "scripts"
        self.source = "\n".join((directory / f"{part}.lua").read_text() for part in parts)
        self.sha = sha1(self.source.encode(), usedforsecurity=False).hexdigest()


_POOL = _Script("tables", "fast_path", "victims", "scheduling", "operations")
_NODES = _Script("nodes")
_CONTACTS = _Script("contacts")


def redis_id(key: str, serial: int) -> str:
    return f"{serial:012x} {key}"


def split_redis_id(joined: bytes) -> tuple[str, int]:
    serial, _, key = joined.decode().partition(" ")
    return key, int(serial, 16)


def call_arguments(rules: Rules, entry: Entry) -> Command:
    """A call as the scripts' `read_call` takes it, for an operation on the call's pools."""
    claim = entry.claim
    call_id = claim.call_id.encode(errors="replace")
    arguments: Command = (
        redis_id(claim.key, entry.serial),
        kind_of(claim),
        int(claim.protected),
        call_id,
    )
    for name, party, units, capacity in claim.places:
        if pool := rules.pools.get(name):
            instance = pool.instance_for(party).hex() if pool.divided else ""
            shown = party[:200].encode(errors="replace")
            arguments += (
                instance,
                units,
                shown,
                capacity if pool.divided and capacity is not None else "",
            )
    return arguments


def milliseconds(seconds: float) -> int:
    return round(seconds * 1000)


class Commands:
    """Words one connection's commands, and remembers which rules have been sent on it."""

    def __init__(self, cluster: Cluster) -> None:
        self._node = cluster.node
        self._prefix = f"{cluster.prefix}:{FORMAT}:"
        self._sent: dict[str, tuple[str, float]] = {}

    def forget(self) -> None:
        self._sent.clear()

    def load_scripts(self) -> list[Command]:
        return [("SCRIPT", "LOAD", script.source) for script in (_POOL, _NODES, _CONTACTS)]

    def key(self, pool: str, name: str) -> str:
        return f"{self._prefix}pool:{{{pool}}}:{name}"

    def mailbox_key(self, kind: str, name: str) -> str:
        return f"{self._prefix}{kind}:{name}"

    def on_pools(
        self, pools: Sequence[PoolRules], epoch: str, *arguments: str | bytes | int
    ) -> list[Command]:
        """An operation of operations.lua, preceded by the pools' rules if Redis may lack them."""
        keys = [self.key(pool.name, "epochs") for pool in pools]
        script: Command = ("EVALSHA", _POOL.sha, len(keys), *keys)
        return [
            *self.renew_rules(pools),
            (*script, self._node, epoch, pools[0].edition, *arguments),
        ]

    def renew_rules(self, pools: Sequence[PoolRules]) -> list[Command]:
        commands: list[Command] = []
        now = time.monotonic()
        for pool in pools:
            edition, until = self._sent.get(pool.name, ("", 0.0))
            if edition != pool.edition or now > until:
                name = self.key(pool.name, f"rules:{pool.edition}")
                commands.append(("SET", name, _encode_rules(pool), "PX", _RULES_MILLISECONDS))
                self._sent[pool.name] = pool.edition, now + _RULES_RENEWAL
        return commands

    def any_notifications(self, pools: list[PoolRules]) -> Command:
        return ("EXISTS", *(self.key(pool.name, f"news:{self._node}") for pool in pools))

    def on_nodes(self, action: str, owner: str, epoch: str, ready: bool, lease: float) -> Command:
        arguments = (action, self._node, owner, epoch, int(ready), milliseconds(lease))
        return ("EVALSHA", _NODES.sha, 1, f"{self._prefix}nodes", *arguments)

    def publish_window(self, identity: bytes, left: float) -> Command:
        return self._contact("window", identity, "publish", self._node, milliseconds(left))

    def is_window_open(self, identity: bytes) -> Command:
        return self._contact("window", identity, "is_open")

    def tie_token(self, token: bytes, key: str, lifetime: float) -> Command:
        return self._contact("token", token, "tie", key, max(milliseconds(lifetime), 1))

    def _contact(self, kind: str, name: bytes, *arguments: str | int) -> Command:
        return ("EVALSHA", _CONTACTS.sha, 1, f"{self._prefix}{kind}:{name.hex()}", *arguments)


def _encode_rules(pool: PoolRules) -> str:
    rights_by_kind = {
        kind: {name: value for name, value in rights._asdict().items() if value is not None}
        for kind, rights in pool.rights_by_kind.items()
    }
    rules = {"capacity": pool.capacity, "preempt": pool.preempt, "length": pool.queue.length}
    if pool.queue.total is not None:
        rules["total"] = pool.queue.total
    if pool.emergency != "wait":
        rules |= {"emergency": pool.emergency, "overflow": pool.overflow}
    return json.dumps({**rules, "standings": rights_by_kind}, separators=(",", ":"))
