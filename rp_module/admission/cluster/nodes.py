"""This node's name in the cluster, and who else is there."""

import socket
import time
from pathlib import Path
from typing import Any

from rp_module.admission.cluster.channels import Steps, TimerChannel, pause
from rp_module.admission.cluster.connection import OutageError
from rp_module.admission.cluster.timing import Timing
from rp_module.admission.embedded.ledger_file import boot_id
from rp_module.admission.rules import digest


class NameTakenError(OutageError):
    """Another node is alive under this one's name."""


class NodeRegistry:
    """Holds this node's name in Redis's list of live nodes."""

    def __init__(self, channel: TimerChannel, node: str, directory: Path, timing: Timing) -> None:
        self._channel = channel
        self._node = node
        self._timing = timing
        self.has_reported = False
        # Lasts through a restart, but a copy of the state directory does not take it along.
        place = directory.stat()
        self._owner = digest(f"{boot_id()} {socket.gethostname()} {place.st_dev} {place.st_ino}")

    def take_name(self) -> Steps[None]:
        """From a predecessor at once, and from a stranger once its heartbeat has stopped."""
        self.has_reported = False
        lease_end = (yield from self._ask("join"))[0]
        watched = time.monotonic() + self._timing.watch
        while lease_end:
            yield from pause(self._timing.heartbeat / 2)
            latest = (yield from self._ask("join"))[0]
            if latest and latest != lease_end:
                raise NameTakenError(
                    f"Another live node is named {self._node!r}. "
                    "Give each proxy its own 'cluster.node'."
                )
            if latest and time.monotonic() > watched:
                latest = (yield from self._ask("seize"))[0]
            lease_end = latest

    def beat(self) -> Steps[tuple[str, ...]]:
        """The live nodes whose calls Redis knows in full."""
        _, nodes = yield from self._ask("beat")
        return tuple(sorted(node.decode() for node in nodes))

    def _ask(self, action: str) -> Steps[Any]:
        channel = self._channel
        owner, lease = self._owner.hex(), self._timing.lease
        command = channel.commands.on_nodes(action, owner, channel.epoch, self.has_reported, lease)
        return (yield from channel.ask([command]))[0]
