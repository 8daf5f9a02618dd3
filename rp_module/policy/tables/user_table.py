"""Gathers users from the policy file and its tables, and refuses those that contradict."""

from collections.abc import Callable
from copy import deepcopy

from rp_module.policy.faults import BadValueError, Fault, PolicyError, shown
from rp_module.policy.tables.columns import (
    Table,
    cell_capacity,
    cell_id,
    cell_ids,
    cell_values,
    is_header,
)
from rp_module.policy.user_index import (
    GrantTerms,
    UserIndex,
    UserIndexBuilder,
    pack_entry,
    unpack_entry,
)
from rp_module.policy.vocabulary import Vocabulary

MOST_ROWS = 10_000_000
MOST_FAULTS = 100  # in one table
_ROWS_BETWEEN_REPORTS = 20_000

Progress = Callable[[str, int, int], None]  # a table's name, rows done, rows in all


class UserTable:
    """The users gathered so far, from which a `UserIndex` is packed."""

    def __init__(self, vocabulary: Vocabulary) -> None:
        self.vocabulary = vocabulary
        self.warnings: list[Fault] = []
        self._entries = UserIndexBuilder()
        self._grants: dict[GrantTerms, int] = {}
        self._sources: list[str] = []

    def copy(self) -> "UserTable":
        twin = UserTable(self.vocabulary)
        twin._entries = deepcopy(self._entries)
        twin._grants = self._grants.copy()
        twin._sources = self._sources.copy()
        return twin

    def index(self) -> UserIndex:
        return UserIndex(self._entries.pack(self._grants, self._sources))

    def source(self, name: str) -> int:
        self._sources.append(name)
        return len(self._sources) - 1

    def grant(self, terms: GrantTerms) -> int:
        return self._grants.setdefault(terms, len(self._grants))

    def add(self, key: str, grant: int, source: int, line: int) -> None:
        entry = pack_entry(grant, source, line)
        if (first := self._entries.setdefault(key, entry)) != entry:
            its_grant, its_source, its_line = unpack_entry(first)
            if its_grant != grant:
                where = f"{self._sources[its_source]}:{its_line}"
                raise BadValueError(
                    f"{shown(key)} has a different grant or capacity at {where}",
                    "keep one entry, with all the values that it should have",
                )

    def add_table(self, table: Table, progress: Progress | None = None) -> list[Fault]:
        faults: list[Fault] = []
        self._entries.expect(table.size)
        try:
            self._add_rows(table, faults, progress)
        except PolicyError as error:
            faults.extend(error.faults)
        self.warnings += table.warnings
        return faults

    def _add_rows(self, table: Table, faults: list[Fault], progress: Progress | None) -> None:
        source = self.source(table.name)
        id_at, allow_at, default_at, destinations_at, capacity_at, width = table.columns
        grants: dict[tuple[str, str, str, str], int] = {}
        next_report = _ROWS_BETWEEN_REPORTS
        for line, row in table.rows:
            if line >= next_report:
                next_report = line + _ROWS_BETWEEN_REPORTS
                if progress:
                    progress(table.name, line, table.size)
            try:
                if len(row) != width:
                    if "".join(row[width:]).strip():
                        raise BadValueError(
                            f"{shown(' '.join(row[width:]))} stands beyond the last column",
                            "put quotes around a cell that holds a list",
                        )
                    row = [*row, *[""] * (width - len(row))]
                cells = (
                    "" if allow_at is None else row[allow_at],
                    "" if default_at is None else row[default_at],
                    "" if destinations_at is None else row[destinations_at],
                    "" if capacity_at is None else row[capacity_at],
                )
                if not (row[id_at].strip() or "".join(cells).strip()):
                    continue
                key = cell_id(row[id_at])
                if (grant := grants.get(cells)) is None:
                    grant = grants[cells] = self.grant(self._terms(*cells))
                self.add(key, grant, source, line)
            except BadValueError as error:
                if is_header(row) and row[id_at].strip().lower() == "id":
                    continue  # files that were joined repeat it
                if len(faults) == MOST_FAULTS:
                    cause = f"more than {MOST_FAULTS} faults, so the rest was not read"
                    faults.append(Fault(table.name, line, cause, "correct those above first"))
                    return
                faults.append(Fault(table.name, line, error.cause, error.remedy))

    def _terms(self, allow: str, default: str, destinations: str, capacity: str) -> GrantTerms:
        return self.vocabulary.terms(
            map(self.vocabulary.listed, cell_values(allow)),
            map(self.vocabulary.understood, cell_values(default)),
            cell_ids(destinations),
        )._replace(capacity=cell_capacity(capacity))
