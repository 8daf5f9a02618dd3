"""The open records on disk, so that a call that outlives the keeper still has a whole one."""

import sqlite3
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

import msgspec

from rp_module.records.assembly import OpenRecord
from rp_module.records.event_queue import DIRECTORY

_NAME = "open-1.sqlite"  # with its format's number


class OpenStore:
    """For one thread. Raises sqlite3.Error."""

    def __init__(self, state_dir: Path) -> None:
        path = state_dir / DIRECTORY / _NAME
        try:
            self.found = self._open(path)
        except sqlite3.OperationalError:  # such as a full disk
            raise
        except sqlite3.DatabaseError:  # damaged by a power cut, which has ended its calls too
            self.close()
            path.unlink()
            self.found = self._open(path)

    def _open(self, path: Path) -> list[OpenRecord]:
        self._database = sqlite3.connect(path)
        self._database.executescript(
            "PRAGMA synchronous = OFF; PRAGMA journal_mode = TRUNCATE;"
            "CREATE TABLE IF NOT EXISTS open (name TEXT PRIMARY KEY, record BLOB)"
        )
        found = []
        for (stored,) in self._database.execute("SELECT record FROM open"):
            with suppress(msgspec.MsgspecError):
                found.append(msgspec.json.decode(stored, type=OpenRecord))
        return found

    def save(self, changed: Mapping[str, OpenRecord | None]) -> None:
        kept = ((name, msgspec.json.encode(entry)) for name, entry in changed.items() if entry)
        gone = ((name,) for name, entry in changed.items() if not entry)
        with self._database:
            self._database.executemany("REPLACE INTO open VALUES (?, ?)", kept)
            self._database.executemany("DELETE FROM open WHERE name = ?", gone)

    def close(self) -> None:
        self._database.close()
