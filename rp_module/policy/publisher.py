"""Compiles the policy outside the SIP workers and hands it to them."""

import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from rp_module.policy.faults import PolicyError, within_memory
from rp_module.policy.generation import (
    COUNTER,
    COUNTER_FORMAT,
    CURRENT,
    DIRECTORY,
    GenerationError,
    open_generation,
    serialize,
    stored_generation,
)
from rp_module.policy.loader import Draft, load_draft
from rp_module.policy.model import Policy
from rp_module.policy.private_directory import PrivateDirectory
from rp_module.policy.tables.last_good import LastGood
from rp_module.policy.tables.sql_table import Answer, SqlTable

_MOST_PROBLEMS = 5  # from one attempt, since attempts repeat


@dataclass
class _InForce:
    """The rows of an SQL table that are published, and when to ask again."""

    answer: Answer
    confirmed: float  # when the database last gave it
    due: float


class Publisher:
    """Writes each generation of the policy, and refreshes its SQL tables. Not thread-safe.

    Every `now` is `time.time()`, since a table's age outlives a restart.
    """

    def __init__(
        self,
        policy_path: Path,
        state_dir: Path,
        running_generation: Callable[[], int] = lambda: 0,  # the server's; 0 before its first tick
    ) -> None:
        self._path = policy_path
        self._running_generation = running_generation
        self._directory = PrivateDirectory(state_dir / DIRECTORY)
        self._last_good = LastGood(self._directory)
        self._policy: Policy | None = None
        self.draft: Draft | None = None  # what a successor needs to go on refreshing SQL tables
        self._tables: dict[SqlTable, _InForce] = {}
        # For each replaced generation that the server may still run: when its rows were confirmed.
        self._replaced: dict[int, dict[SqlTable, float]] = {}
        self._problems: list[str] = []
        self.generation = 0

    @property
    def policy(self) -> Policy:
        if self._policy is None:
            raise GenerationError("nothing has been published yet")
        return self._policy

    def take_over(self, draft: Draft | None) -> None:
        """Go on from what is published. The files may have been edited since, and are not read."""
        self._policy = open_generation(self._directory.path / CURRENT)
        self.generation = self._policy.generation
        # The last publisher may have been killed before it told the workers.
        with self._directory.locked():
            self._directory.overwrite(COUNTER, COUNTER_FORMAT.pack(self.generation))
        self.draft = draft
        for table in draft.sql_tables if draft else ():
            if not (found := self._last_good.load(table)):
                raise GenerationError(
                    f"the stored rows of {table.name} are lost; restart the server"
                )
            self._tables[table] = _InForce(*found, due=time.time())

    def publish(self) -> int:
        """Reads every file and table again. After an error the old policy stays in force."""
        with within_memory(str(self._path)):
            return self._publish()

    def _publish(self) -> int:
        draft = load_draft(self._path)
        now = time.time()
        stored = {
            table: _InForce(*found, due=now + table.refresh)
            for table in draft.sql_tables
            if (found := self._last_good.load(table))
        }
        tables: dict[SqlTable, _InForce] = {}
        problems: list[str] = []
        for table in draft.sql_tables:
            try:
                tables[table] = _read(table, stored.get(table), now)
            except PolicyError as error:
                if table not in stored:
                    raise
                tables[table] = stored[table]
                problems += _kept(table, error)
        policy = _complete_or_fall_back(draft, tables, stored, problems)
        with self._directory.locked():
            for table, state in tables.items():
                if state is not stored.get(table):
                    self._last_good.save(table, state.answer, now)
            self._last_good.keep_only(tables)
            self._write(policy)
        # Without SQL nothing is compiled again, and a large table of users need not stay in memory.
        self.draft = draft if tables else None
        self._tables, self._problems = tables, problems
        return self.generation

    def refresh(self, now: float) -> list[str]:
        """Runs the queries that are due, waiting for them. Returns the problems to log."""
        problems, self._problems = self._problems, []
        for table, state in list(self._tables.items()):
            # The second test holds when the clock was set back.
            if now >= state.due or state.due - now > 2 * table.refresh + 1:
                state.due = now + table.refresh
                try:
                    with within_memory(table.file, table.line):
                        self._refresh(table, now)
                except PolicyError as error:
                    problems += _kept(table, error)
                except OSError as error:
                    problems.append(f"table {table.name} cannot be stored: {error}")
        return problems

    def table_ages(self, now: float) -> dict[str, float]:
        """For each SQL table, the seconds since its database gave the rows that are in force.

        Rows that are published are not in force until the server's timer has taken them up.
        """
        confirmed = self._confirmed()
        older = self._replaced.get(self._running_generation(), {}) if confirmed else {}
        return {table.name: max(0.0, now - older.get(table, at)) for table, at in confirmed.items()}

    def _confirmed(self) -> dict[SqlTable, float]:
        return {table: state.confirmed for table, state in self._tables.items()}

    def _refresh(self, table: SqlTable, now: float) -> None:
        assert self.draft
        old = self._tables[table]
        new = _read(table, old, now)
        if new.answer.digest() == old.answer.digest():
            with suppress(FileNotFoundError):
                self._last_good.confirm(table, now)
                old.confirmed = now
                return
        policy = _complete(self.draft, {**self._tables, table: new})
        with self._directory.locked():
            self._last_good.save(table, new.answer, now)
            self._write(policy)
        self._tables[table] = new

    def _write(self, policy: Policy) -> None:
        if self._tables:
            running = self._running_generation() or self.generation
            kept = {number: times for number, times in self._replaced.items() if number >= running}
            self._replaced = {**kept, self.generation: self._confirmed()}
        directory = self._directory
        latest = max(self.generation, stored_generation(directory.path / CURRENT))
        with suppress(FileNotFoundError):
            if len(counter := (directory.path / COUNTER).read_bytes()) == COUNTER_FORMAT.size:
                latest = max(latest, *COUNTER_FORMAT.unpack(counter))
        policy = replace(policy, generation=latest + 1)
        directory.replace(CURRENT, serialize(policy))
        directory.overwrite(COUNTER, COUNTER_FORMAT.pack(policy.generation))
        self.generation, self._policy = policy.generation, policy


def _read(table: SqlTable, before: _InForce | None, now: float) -> _InForce:
    answer = table.fetch()
    if not answer.rows and before and before.answer.rows:
        remedy = "to revoke everybody, leave one row with an empty 'allow'"
        raise table.error("the query suddenly returns no rows", remedy)
    return _InForce(answer, now, now + table.refresh)


def _complete(draft: Draft, tables: Mapping[SqlTable, _InForce]) -> Policy:
    return draft.complete({table: state.answer for table, state in tables.items()})


def _complete_or_fall_back(
    draft: Draft,
    tables: dict[SqlTable, _InForce],
    stored: Mapping[SqlTable, _InForce],
    problems: list[str],
) -> Policy:
    """A bad row must not keep the proxy from starting: its table gives way to the stored one."""
    while True:
        try:
            return _complete(draft, tables)
        except PolicyError as error:
            fresh = [table for table in stored if tables[table] is not stored[table]]
            blamed = [table for table in fresh if error.faults[0].file == table.name] or fresh
            if not blamed:
                raise
            tables[blamed[0]] = stored[blamed[0]]
            problems += _kept(blamed[0], error)


def _kept(table: SqlTable, error: PolicyError) -> list[str]:
    faults = error.faults[:_MOST_PROBLEMS]
    return [f"{fault} (the last good rows of {table.name} stay in force)" for fault in faults]
