"""The last good answer of each SQL table, kept on disk for when its database fails."""

import gzip
import json
import os
import zlib
from collections.abc import Iterable

from rp_module.policy.private_directory import PrivateDirectory
from rp_module.policy.tables.sql_table import Answer, SqlTable

_VERSION = 1
_PREFIX = "table-"


class LastGood:
    """A file's modification time is when the database last gave that answer."""

    def __init__(self, directory: PrivateDirectory) -> None:
        self._directory = directory

    def load(self, table: SqlTable) -> tuple[Answer, float] | None:
        path = self._directory.path / (_PREFIX + table.fingerprint)
        try:
            version, names, rows = json.loads(gzip.decompress(path.read_bytes()))
            return (Answer(names, rows), path.stat().st_mtime) if version == _VERSION else None
        except (OSError, EOFError, ValueError, zlib.error):
            return None

    def save(self, table: SqlTable, answer: Answer, now: float) -> None:
        data = gzip.compress(json.dumps([_VERSION, *answer]).encode(), compresslevel=1)
        self._directory.replace(_PREFIX + table.fingerprint, [data])
        self.confirm(table, now)

    def confirm(self, table: SqlTable, now: float) -> None:
        os.utime(self._directory.path / (_PREFIX + table.fingerprint), (now, now))

    def keep_only(self, tables: Iterable[SqlTable]) -> None:
        wanted = {_PREFIX + table.fingerprint for table in tables}
        for path in self._directory.path.glob(f"{_PREFIX}*"):
            if path.name not in wanted:
                path.unlink()
