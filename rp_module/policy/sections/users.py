"""The keys `users` and `tables`."""

from functools import partial

from rp_module.policy.document import TableKeys, UserKeys
from rp_module.policy.faults import BadValueError
from rp_module.policy.ids import id_key
from rp_module.policy.place import Place
from rp_module.policy.sections.peers import grant_terms
from rp_module.policy.tables.sql_table import SqlTable, database_url
from rp_module.policy.tables.table_file import read_table
from rp_module.policy.tables.user_table import Progress, UserTable


def add_users(entries: list[UserKeys], user_table: UserTable, place: Place) -> None:
    source = user_table.source(str(place.path))
    for keys, here in place.each(entries):
        known_faults = len(place.faults)
        key = here.at("id").parsed(id_key, keys.id)
        destinations = here.at("destinations").all_parsed(id_key, keys.destinations or ())
        terms = grant_terms(keys, destinations, user_table.vocabulary, here)
        if key and terms and len(place.faults) == known_faults and not here.pruned:
            try:
                grant = user_table.grant(terms._replace(capacity=keys.capacity))
                user_table.add(key, grant, source, here.line)
            except BadValueError as error:
                here.fault(error.cause, error.remedy)


def add_tables(
    entries: list[TableKeys], user_table: UserTable, place: Place, progress: Progress | None
) -> tuple[SqlTable, ...]:
    """Adds the users of the files, and returns the SQL tables without running them."""
    tables = []
    for number, (keys, here) in enumerate(place.each(entries), 1):
        if keys.csv and not any(map(here.has, ("sql", "query", "refresh"))):
            path = place.path.parent / keys.csv
            if table := here.at("csv").parsed(partial(read_table, sheet=keys.sheet), path):
                place.faults.extend(user_table.add_table(table, progress))
        elif keys.sql and keys.query and not any(map(here.has, ("csv", "sheet"))):
            url = here.at("sql").parsed(lambda text: database_url(text, place.path), keys.sql)
            if url is not None:
                name = f"{url.get_backend_name()}-{number}"
                tables.append(
                    SqlTable(name, url, keys.query, keys.refresh, str(place.path), here.line)
                )
        elif not here.pruned:
            here.fault(
                f"a table cannot be made of {', '.join(here.written_keys) or 'no keys'}",
                "give 'csv' alone or with 'sheet', or 'sql' and 'query' with an optional 'refresh'",
            )
    return tuple(tables)
