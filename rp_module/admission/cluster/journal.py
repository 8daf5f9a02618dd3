"""Tells Redis what this node did without asking: a batch of the local journal at a time."""

import marshal
from collections import defaultdict
from itertools import islice

from rp_module.admission.cluster.channels import Steps, TimerChannel
from rp_module.admission.cluster.commands import call_arguments, milliseconds, redis_id
from rp_module.admission.cluster.connection import Command
from rp_module.admission.embedded import contacts, records
from rp_module.admission.embedded.ledger import EmbeddedLedger
from rp_module.admission.embedded.records import NUMBER, Entry, Phase, Stage, scan
from rp_module.admission.embedded.tables import Tables

BATCH = 200

# An emergency call that is up is published this often, for three times as long and a window more.
RENEWAL = 5.0

_Names = tuple[str, ...]


class JournalSender:
    """Sends Redis the changes that the embedded store has noted in its journal."""

    def __init__(self, local: EmbeddedLedger, channel: TimerChannel) -> None:
        self._local = local
        self._channel = channel

    def note_page(self, prefix: bytes, start: bytes) -> bytes | None:
        """Journal some of what is stored under a prefix. Returns where to go on, if anywhere."""
        with self._local.begin() as txn:
            if not any(scan(txn, prefix, start)):
                return None
        with self._local.writing() as tables:
            page = list(islice(scan(tables.txn, prefix, start), BATCH))
            for key, value in page:
                if prefix == records.CALL:
                    tables.journal(Entry.decode(value))
                else:
                    noted = records.WINDOW + key[1:13] if prefix == records.EMERGENCY else key
                    tables.txn.put(records.JOURNAL + noted, b"")
        return page[-1][0] + b"\0" if len(page) == BATCH else None

    def send_batch(self, now: float) -> Steps[bool]:
        """True if more may remain. If it fails, joining again makes up for the lost batch."""
        with self._local.begin() as txn:
            if not any(scan(txn, records.JOURNAL)):
                return False
        with self._local.write() as txn:
            notes = list(islice(scan(txn, records.JOURNAL), BATCH))
            for key, _ in notes:
                txn.delete(key)
        with self._local.reading() as tables:
            groups, reported = self._compose(tables, notes, now)
        yield from self._channel.ask(*groups)
        if reported:
            self._note_overtaken(reported)
        return len(notes) == BATCH

    def _compose(
        self, tables: Tables, notes: list[tuple[bytes, bytes]], now: float
    ) -> tuple[list[list[Command]], list[Entry]]:
        groups = []
        # By their pools' names, since Redis must deal with all the places of a call at once.
        answered: dict[_Names, list[str]] = defaultdict(list)
        ended: dict[_Names, list[str]] = defaultdict(list)
        current: dict[_Names, list[Entry]] = defaultdict(list)
        pools = tables.rules.pools
        for note, change in notes:
            if note[1:2] != records.CALL:
                groups += self._contact(tables, note[1:], now)
                continue
            key, (serial,) = note[2 : -NUMBER.size].decode(), NUMBER.unpack(note[-NUMBER.size :])
            entry = tables.find(key, serial)
            listed = entry.claim.units if entry else change[1:].decode().split(",")
            if not (names := tuple(name for name in listed if name in pools)):
                continue
            if entry is None:
                ended[names].append(redis_id(key, serial))
            elif not change:
                answered[names].append(redis_id(key, serial))
            elif entry.stage != Stage.ASKING:
                current[names].append(entry)
        for names, ids in answered.items():
            groups.append(self._channel.on_pools([pools[name] for name in names], "answer", *ids))
        for names in ended.keys() | current.keys():
            joined = int(tables.membership.phase == Phase.JOINED)
            fields: Command = ("report", joined, len(ended[names]), *ended[names])
            for entry in current[names]:
                age = milliseconds(max(now - entry.since, 0))
                fields += (int(entry.stage), age, entry.waits_in)
                fields += call_arguments(tables.rules, entry)
            groups.append(self._channel.on_pools([pools[name] for name in names], *fields))
        return groups, [entry for entries in current.values() for entry in entries]

    def _contact(self, tables: Tables, key: bytes, now: float) -> list[list[Command]]:
        commands, window = self._channel.commands, tables.rules.window
        left = contacts.time_left(tables.txn, key, now, window)
        if key[:1] == records.TOKEN:
            if left <= 0:
                return []
            return [[commands.tie_token(key[1:], marshal.loads(tables.txn.get(key))[1], left)]]
        if contacts.has_call_up(tables.txn, key):
            left = window + 3 * RENEWAL
        return [[commands.publish_window(key[1:], left)]]

    def _note_overtaken(self, reported: list[Entry]) -> None:
        """A worker's release or resize may have reached Redis ahead of the report."""
        with self._local.writing() as tables:
            for sent in reported:
                entry = tables.find(sent.claim.key, sent.serial)
                if entry is None or entry.claim.units != sent.claim.units:
                    tables.journal(sent)
