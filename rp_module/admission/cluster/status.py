"""The whole cluster's calls, for `rpctl status`. Each function raises OutageError."""

from collections.abc import Callable, Iterator
from itertools import chain, islice, zip_longest

from rp_module.admission.cluster.channels import RequestChannel
from rp_module.admission.cluster.commands import split_redis_id
from rp_module.admission.embedded.records import Membership, Stage, Totals
from rp_module.admission.ledger import Holder, PoolView
from rp_module.admission.rules import PoolRules, value_of

_Clock = Callable[[], float]


def totals(channel: RequestChannel, membership: Membership, pool: PoolRules) -> PoolView:
    units, held, waiting = channel.on_pools(membership, [pool], "totals")
    return Totals(
        units,
        {kind.decode(): (calls, its_units) for kind, calls, its_units in held},
        {kind.decode(): calls for kind, calls in waiting},
    ).view(pool)


def holders(
    channel: RequestChannel, membership: Membership, pool: PoolRules, most: int, now: _Clock
) -> list[Holder]:
    """Taken from each node in turn, so that a short list shows them all."""
    nodes = channel.ask(membership, ("ZRANGE", channel.commands.key(pool.name, "leases"), 0, -1))
    by_node = (_holders_on(channel, membership, pool, node, now) for node in sorted(nodes))
    found = islice(filter(None, chain.from_iterable(zip_longest(*by_node))), most)
    return sorted(found, key=lambda holder: holder.since)


def _holders_on(
    channel: RequestChannel, membership: Membership, pool: PoolRules, node: bytes, now: _Clock
) -> Iterator[Holder]:
    cursor = b"0"
    while True:
        cursor, rows = channel.on_pools(membership, [pool], "holders", node, cursor)
        read_at = now()
        for party, call_id, kind, units, stage, age, call in rows:
            yield Holder(
                node=node.decode(),
                pool=pool.name,
                party=party.decode(),
                call_id=call_id.decode(),
                value=value_of(kind.decode()),
                units=units,
                state=Stage(stage).state,
                since=read_at - age / 1e6,
                key=split_redis_id(call)[0],
            )
        if cursor == b"0":
            return
