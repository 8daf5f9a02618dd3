"""From a policy file to a `Policy`, or to all that is wrong with it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path

from rp_module.policy.document import PolicyKeys
from rp_module.policy.faults import BadValueError, Fault, PolicyError, within_memory
from rp_module.policy.model import Overload, Policy, SessionTimers, Treatment
from rp_module.policy.place import Place
from rp_module.policy.sections.cluster import compile_cluster
from rp_module.policy.sections.emergency import (
    compile_access_numbers,
    compile_callbacks,
    compile_emergency,
)
from rp_module.policy.sections.namespaces import compile_namespaces
from rp_module.policy.sections.order import by_rank, compile_order
from rp_module.policy.sections.passport import compile_passport
from rp_module.policy.sections.peers import compile_peers, compile_treatment
from rp_module.policy.sections.pools import compile_pools
from rp_module.policy.sections.records import compile_records
from rp_module.policy.sections.routes import compile_routes
from rp_module.policy.sections.users import add_tables, add_users
from rp_module.policy.tables.sql_table import Answer, SqlTable
from rp_module.policy.tables.user_table import Progress, UserTable
from rp_module.policy.text_file import MEGABYTE, read_text
from rp_module.policy.validation import validate
from rp_module.policy.vocabulary import Vocabulary
from rp_module.policy.yaml_tree import parse_yaml

LARGEST_POLICY = 16 * MEGABYTE


@dataclass(frozen=True)
class Draft:
    """All that the files say. Only the users of the SQL tables are still to come."""

    without_users: Policy
    user_table: UserTable
    sql_tables: tuple[SqlTable, ...]

    def complete(
        self, answers: Mapping[SqlTable, Answer], progress: Progress | None = None
    ) -> Policy:
        user_table = self.user_table.copy() if answers else self.user_table
        faults = []
        for table, answer in answers.items():
            faults += user_table.add_table(table.table(answer), progress)
        if faults:
            raise PolicyError(faults)
        return replace(self.without_users, users=user_table.index())


def load_policy(
    path: Path, progress: Progress | None = None, warn: Callable[[Fault], None] | None = None
) -> Policy:
    with within_memory(str(path)):
        draft = load_draft(path, progress)
        if warn:
            for warning in draft.user_table.warnings:
                warn(warning)
        return _with_sql_tables(draft, progress)


def _with_sql_tables(draft: Draft, progress: Progress | None) -> Policy:
    answers = {}
    faults: list[Fault] = []
    for table in draft.sql_tables:
        try:
            answers[table] = table.fetch()
        except PolicyError as error:
            faults += error.faults
    try:
        policy = draft.complete(answers, progress)
    except PolicyError as error:
        faults += error.faults
    if faults:
        raise PolicyError(faults)
    return policy


def load_draft(path: Path, progress: Progress | None = None) -> Draft:
    try:
        text = read_text(path, LARGEST_POLICY)
    except BadValueError as error:
        raise PolicyError([Fault(str(path), 0, error.cause, error.remedy)]) from None
    faults: list[Fault] = []
    root = Place(path, faults, parse_yaml(text, str(path), faults), 1)
    keys = validate(root)
    draft = _compile(keys, root, progress) if keys else None
    if faults or not draft:
        raise PolicyError(sorted(faults, key=lambda f: (f.file != str(path), f.file, f.line)))
    return draft


def _compile(keys: PolicyKeys, root: Place, progress: Progress | None) -> Draft:
    namespaces = compile_namespaces(keys.namespaces, root.at("namespaces"))
    known_faults = len(root.faults)
    levels = compile_order(keys.order, namespaces, root.at("order"))
    if len(root.faults) > known_faults or root.at("order").pruned:
        # What a faulty order meant to include is unknown, so no other key is blamed for it.
        levels = compile_order(None, namespaces, root.at("order"))
    vocabulary = Vocabulary(namespaces, levels)
    treatment = compile_treatment(keys, Treatment(), root)
    passport = None
    if keys.passport:
        passport = compile_passport(keys.passport, vocabulary, root.at("passport"))
    vouched = passport is not None and any(each.callbacks for each in passport.authorities)
    user_table = UserTable(vocabulary)
    policy = Policy(
        namespaces=namespaces,
        levels=levels,
        treatment=treatment,
        peers=compile_peers(keys.peers, treatment, vocabulary, root.at("peers")),
        users=user_table.index(),
        monitor=keys.mode == "monitor",
        routes=compile_routes(keys.routes, vocabulary, root),
        pools=compile_pools(keys.pools, vocabulary, root.at("pools")),
        sessions=SessionTimers(
            **keys.sessions.model_dump(exclude_none=True) if keys.sessions else {}
        ),
        overload=Overload(**keys.overload.model_dump() if keys.overload else {}),
        emergency=compile_emergency(keys.emergency, vocabulary, root),
        access_numbers=compile_access_numbers(
            keys.access_numbers, vocabulary, root.at("access_numbers")
        ),
        callbacks=compile_callbacks(keys.callbacks, vouched, vocabulary, root),
        passport=passport,
        cluster=compile_cluster(keys.cluster, root.at("cluster")) if keys.cluster else None,
        dscp=by_rank(keys.dscp, "code point", vocabulary, root.at("dscp")),
        repeat_marks=keys.repeat_marks,
        records=compile_records(keys.records, root.at("records")) if keys.records else None,
    )
    add_users(keys.users, user_table, root.at("users"))
    sql_tables = add_tables(keys.tables, user_table, root.at("tables"), progress)
    return Draft(policy, user_table, sql_tables)
