"""What Redis decided about this node's calls: their turn has come, or they have lost it."""

from typing import Any

from rp_module.admission.cluster.channels import Steps, TimerChannel
from rp_module.admission.cluster.commands import split_redis_id
from rp_module.admission.embedded import operations
from rp_module.admission.embedded.ledger import EmbeddedLedger
from rp_module.admission.embedded.records import Stage
from rp_module.admission.embedded.tables import Tables
from rp_module.admission.rules import PoolRules, value_of
from rp_module.calls.states import CallEvent


class NotificationReader:
    """Fetches the notifications that Redis holds for this node, and applies them here."""

    def __init__(self, local: EmbeddedLedger, channel: TimerChannel) -> None:
        self._local = local
        self._channel = channel
        # Acknowledged at the next poll, by when the host has told the victims among them.
        self.handled: dict[str, list[bytes]] = {}

    def fetch(self, pools: list[PoolRules], now: float) -> Steps[None]:
        channel = self._channel
        if not pools:
            self.handled.clear()
            return
        if not self.handled:
            (anything,) = yield from channel.ask([channel.commands.any_notifications(pools)])
            if not anything:
                return
        handled, self.handled = self.handled, {}
        questions = (
            channel.on_pools([p], "notifications", *handled.get(p.name, ())) for p in pools
        )
        replies = yield from channel.ask(*questions)
        if not any(replies):
            return
        found: list[Any] = []
        for pool, items in zip(pools, replies, strict=True):
            found += ((*item, pool.name) for item in items)
        with self._local.writing() as tables:
            for _, _, call, name, by_call_id, by_kind, pool_name in sorted(found):
                by = (by_call_id.decode(), value_of(by_kind.decode()))
                if _apply(tables, call, CallEvent[name.decode()], pool_name, by, now):
                    self.handled.setdefault(pool_name, []).extend((call, name))


def _apply(
    tables: Tables, call: bytes, event: CallEvent, pool: str, by: tuple[str, str], now: float
) -> bool:
    """False if it has to wait, since it overtook the reply that the call's worker waits for."""
    entry = tables.find(*split_redis_id(call))
    if entry is None:
        return True
    if entry.stage == Stage.ASKING:
        return False
    if event is CallEvent.RESUME:
        if entry.stage in (Stage.QUEUED, Stage.GRANTED):
            operations.grant(tables, entry)
    elif event is CallEvent.PREEMPTED or entry.stage == Stage.QUEUED:
        operations.dismiss(tables, entry, event, now, pool, by)
    else:
        tables.journal(entry)  # pushed out of a queue that it had left while this node was cut off
    return True
