"""The whole cluster's calls, for `rpctl status`. Each function raises OutageError."""

from collections.abc import Callable, Iterator
from itertools import chain, islice, zip_longest

from rp_module.admission.cluster.channels import RequestChannel
from rp_module.admission.embedded.records import STATES, Link, Tally
from rp_module.admission.ledger import Holder, PoolView
from rp_module.admission.rules import PoolRules, value_of


def totals(channel: RequestChannel, link: Link, pool: PoolRules) -> PoolView:
    units, held, waiting = channel.on_pool(link, pool, "totals")
    return Tally(
        units,
        {kind.decode(): (calls, its_units) for kind, calls, its_units in held},
        {kind.decode(): calls for kind, calls in waiting},
    ).view(pool)


def holders(
    channel: RequestChannel, link: Link, pool: PoolRules, most: int, clock: Callable[[], float]
) -> list[Holder]:
    """Taken from each node in turn, so that a short list shows them all."""
    nodes = channel.ask(link, ("ZRANGE", channel.commands.key(pool.name, "leases"), 0, -1))
    turns = zip_longest(*(_holders_on(channel, link, pool, node, clock) for node in sorted(nodes)))
    found = islice(filter(None, chain.from_iterable(turns)), most)
    return sorted(found, key=lambda holder: holder.since)


def _holders_on(
    channel: RequestChannel, link: Link, pool: PoolRules, node: bytes, clock: Callable[[], float]
) -> Iterator[Holder]:
    cursor = b"0"
    while True:
        cursor, rows = channel.on_pool(link, pool, "holders", node, cursor)
        now = clock()
        for callee, call_id, kind, units, stage, age in rows:
            names = (node.decode(), pool.name, callee.decode(), call_id.decode())
            yield Holder(*names, value_of(kind.decode()), units, STATES[stage], now - age / 1e6)
        if cursor == b"0":
            return
