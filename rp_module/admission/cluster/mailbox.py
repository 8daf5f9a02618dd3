"""Questions from one node's keeper to the others, since only a call's own node has its dialog."""

import json
import secrets
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

from rp_module.admission.cluster.address import parse_address
from rp_module.admission.cluster.channels import RequestChannel
from rp_module.admission.cluster.commands import milliseconds
from rp_module.admission.cluster.connection import OutageError
from rp_module.admission.cluster.timing import Timing
from rp_module.admission.embedded.records import Membership, Phase
from rp_module.policy.model import Cluster

_LIFETIME = 10.0  # seconds; nobody acts on the question of an asker that has long gone
_POLL_SECONDS = 0.03


class RedisMailbox:
    """A Mailbox in Redis. A failure here does not cut the node off."""

    def __init__(self, cluster: Cluster, membership: Callable[[], Membership]) -> None:
        self._node, self._membership = cluster.node, membership
        self._redis = RequestChannel(parse_address(cluster.redis), cluster, Timing(request=1.0))
        self._key = self._redis.commands.mailbox_key

    def ask(self, questions: Mapping[str, Any], patience: float) -> dict[str, Any]:
        answers: dict[str, Any] = {}
        tickets = {node: secrets.token_hex(8) for node in questions}
        deadline = time.monotonic() + patience
        with suppress(OutageError):
            expiry = milliseconds(int(self._command("TIME")[0]) + _LIFETIME)
            for node, ticket in tickets.items():
                box = self._key("questions", node)
                self._command("HSET", box, ticket, json.dumps(questions[node]))
                self._command("PEXPIREAT", box, expiry)
            while tickets and time.monotonic() < deadline:
                time.sleep(_POLL_SECONDS)
                for node, ticket in list(tickets.items()):
                    if answer := self._command("GET", self._key("answer", ticket)):
                        answers[node] = json.loads(answer)
                        del tickets[node]
            for node, ticket in tickets.items():
                self._command("HDEL", self._key("questions", node), ticket)
        return answers

    def answer(self, respond: Callable[[Any], Any]) -> None:
        box = self._key("questions", self._node)
        with suppress(OutageError):
            found = self._command("HGETALL", box)
            for ticket, question in zip(found[::2], found[1::2], strict=True):
                if self._command("HDEL", box, ticket):
                    answer = json.dumps(respond(json.loads(question)))
                    key = self._key("answer", ticket.decode())
                    self._command("SET", key, answer, "PX", milliseconds(_LIFETIME))

    def _command(self, *command: str | bytes | int) -> Any:
        membership = self._membership()
        if membership.phase != Phase.JOINED:
            raise OutageError("this node is on its own")
        return self._redis.ask(membership, command)

    def close(self) -> None:
        self._redis.close()
