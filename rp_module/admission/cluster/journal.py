"""Tells Redis what this node did without asking: a batch of the local journal at a time."""

import marshal
from collections import defaultdict
from itertools import islice

from rp_module.admission.cluster.channels import Steps, TimerChannel
from rp_module.admission.cluster.commands import call_id, describe, milliseconds
from rp_module.admission.cluster.connection import Command
from rp_module.admission.embedded import contacts
from rp_module.admission.embedded.ledger import EmbeddedLedger
from rp_module.admission.embedded.records import (
    ASKING,
    CALL,
    EMERGENCY,
    JOINED,
    JOURNAL,
    NUMBER,
    TOKEN,
    WINDOW,
    Entry,
    scan,
)
from rp_module.admission.embedded.tables import Tables

BATCH = 200

# An emergency call that is up is published this often, for three times as long and a window more.
RENEWAL = 5.0


class Journal:
    def __init__(self, local: EmbeddedLedger, channel: TimerChannel) -> None:
        self._local = local
        self._channel = channel

    def note_page(self, prefix: bytes, start: bytes) -> bytes | None:
        """Journal some of what is stored under a prefix. Returns where to go on, if anywhere."""
        with self._local.begin() as txn:
            if not any(scan(txn, prefix, start)):
                return None
        with self._local.write() as txn:
            tables = self._local.tables(txn)
            page = list(islice(scan(txn, prefix, start), BATCH))
            for key, value in page:
                if prefix == CALL:
                    tables.journal(Entry.decode(value))
                else:
                    txn.put(JOURNAL + (WINDOW + key[1:13] if prefix == EMERGENCY else key), b"")
        return page[-1][0] + b"\0" if len(page) == BATCH else None

    def send_batch(self, now: float) -> Steps[bool]:
        """True if more may remain. If it fails, joining again makes up for the lost batch."""
        with self._local.begin() as txn:
            if not any(scan(txn, JOURNAL)):
                return False
        with self._local.write() as txn:
            notes = list(islice(scan(txn, JOURNAL), BATCH))
            for key, _ in notes:
                txn.delete(key)
        with self._local.begin() as txn:
            groups, reported = self._compose(self._local.tables(txn), notes, now)
        yield from self._channel.ask(*groups)
        if reported:
            self._note_overtaken(reported)
        return len(notes) == BATCH

    def _compose(
        self, tables: Tables, notes: list[tuple[bytes, bytes]], now: float
    ) -> tuple[list[list[Command]], list[Entry]]:
        groups = []
        answered: dict[str, list[str]] = defaultdict(list)
        ended: dict[str, list[str]] = defaultdict(list)
        standing: dict[str, list[Entry]] = defaultdict(list)
        for note, news in notes:
            if note[1:2] != CALL:
                groups += self._contact(tables, note[1:], now)
                continue
            key, (serial,) = note[2 : -NUMBER.size].decode(), NUMBER.unpack(note[-NUMBER.size :])
            entry = tables.find(key)
            if entry is None or entry.serial != serial:
                if news:
                    ended[news[1:].decode()].append(call_id(key, serial))
            elif not news:
                answered[entry.claim.pool].append(call_id(key, serial))
            elif entry.stage != ASKING:
                standing[entry.claim.pool].append(entry)
        pools = tables.rules.pools
        for name in answered.keys() & pools.keys():
            groups.append(self._channel.on_pool(pools[name], "answer", *answered[name]))
        for name in (ended.keys() | standing.keys()) & pools.keys():
            fields: list[str | bytes | int] = ["report", int(tables.link.phase == JOINED)]
            fields += (len(ended[name]), *ended[name])
            for entry in standing[name]:
                age = milliseconds(max(now - entry.since, 0))
                fields += (entry.stage, age, *describe(pools[name], entry))
            groups.append(self._channel.on_pool(pools[name], *fields))
        return groups, [entry for entries in standing.values() for entry in entries]

    def _contact(self, tables: Tables, key: bytes, now: float) -> list[list[Command]]:
        commands, window = self._channel.commands, tables.rules.window
        left = contacts.time_left(tables.txn, key, now, window)
        if key[:1] == TOKEN:
            if left <= 0:
                return []
            return [[commands.tie_token(key[1:], marshal.loads(tables.txn.get(key))[1], left)]]
        if contacts.has_call_up(tables.txn, key):
            left = window + 3 * RENEWAL
        return [[commands.publish_window(key[1:], left)]]

    def _note_overtaken(self, reported: list[Entry]) -> None:
        """A worker's release or resize may have reached Redis ahead of the report."""
        with self._local.write() as txn:
            tables = self._local.tables(txn)
            for sent in reported:
                entry = tables.find(sent.claim.key)
                if not entry or (entry.serial, entry.claim.units) != (
                    sent.serial,
                    sent.claim.units,
                ):
                    tables.journal(sent)
