"""A table in an SQL database."""

import hashlib
import time
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple
from urllib.parse import quote

from rp_module.policy.environment import expand
from rp_module.policy.faults import BadValueError, Fault, PolicyError
from rp_module.policy.tables.columns import Table, find_columns
from rp_module.policy.tables.user_table import MOST_ROWS

# SQLAlchemy is imported on use: it would double the start-up time of a policy without SQL.
if TYPE_CHECKING:
    from sqlalchemy import URL, Connection

CONNECT_TIMEOUT = 5
QUERY_TIMEOUT = 60
_DRIVERS = {
    "sqlite": "sqlite",
    "postgres": "postgresql+psycopg",
    "postgresql": "postgresql+psycopg",
    "mariadb": "mariadb+pymysql",
    "mysql": "mysql+pymysql",
}
_SECRET_OPTIONS = ("password", "passwd", "sslpassword", "ssl_key_password")


class Answer(NamedTuple):
    """What a query returned, as text."""

    names: list[str]
    rows: list[list[str]]

    def digest(self) -> bytes:
        """The same for the same rows in any order."""
        lines = ["\0".join(self.names), *sorted(map("\0".join, self.rows))]
        return hashlib.sha256("\0\n".join(lines).encode()).digest()


def database_url(template: str, policy_path: Path) -> "URL":
    from sqlalchemy import make_url
    from sqlalchemy.exc import ArgumentError

    text = expand(template)
    try:
        url = make_url(text)
    except (ArgumentError, ValueError):
        url = None
    # An @ in the host is the tail of a password, which a driver's message would then show.
    if url is None or "@" in (url.host or "") or not _is_supported(url):
        raise BadValueError(
            "'sql' is not a database URL (not shown: it may hold a password)",
            "write sqlite:///file, postgresql://user:${PASSWORD}@host/database or mariadb://...",
        )
    url = url.set(drivername=_DRIVERS.get(url.drivername, url.drivername))
    if url.drivername != "sqlite":
        return url
    # Read-only, so that a wrong path is reported and not created.
    file = (policy_path.parent / (url.database or "")).absolute()
    return url.set(database=f"file:{quote(str(file))}", query={"mode": "ro", "uri": "true"})


def _is_supported(url: "URL") -> bool:
    known = url.drivername in _DRIVERS or url.drivername in _DRIVERS.values()
    return known and (url.drivername == "sqlite" or "@" not in (url.database or ""))


@dataclass(frozen=True)
class SqlTable:
    """A query for users, and the database that answers it."""

    name: str  # the kind of database and the position in `tables`: safe as a label
    url: "URL" = field(repr=False)
    query: str
    refresh: float
    file: str
    line: int

    @property
    def fingerprint(self) -> str:
        """The same for the same query on the same database, whatever the password."""
        url = self.url.difference_update_query(_SECRET_OPTIONS)
        where = (url.drivername, url.username, url.host, url.port, url.database)
        identity = repr((where, sorted(url.query.items()), self.query))
        return hashlib.sha256(identity.encode()).hexdigest()[:32]

    def error(self, cause: str, remedy: str) -> PolicyError:
        return PolicyError([Fault(self.file, self.line, f"table {self.name}: {cause}", remedy)])

    def table(self, answer: Answer) -> Table:
        try:
            columns = find_columns(answer.names)
        except BadValueError as error:
            raise self.error(error.cause, f"{error.remedy}, with AS in the query") from None
        return Table(self.name, columns, enumerate(answer.rows, 1), len(answer.rows))

    def fetch(self) -> Answer:
        from sqlalchemy import NullPool, create_engine
        from sqlalchemy.exc import SQLAlchemyError

        try:
            engine = create_engine(self.url, poolclass=NullPool, connect_args=self._timeouts())
            with engine.connect() as connection:
                self._restrict(connection)
                result = connection.exec_driver_sql(
                    self.query, execution_options={"no_parameters": True}
                )
                names = list(result.keys())
                rows = [list(map(_text, row)) for row in islice(result, MOST_ROWS + 1)]
        except ImportError:
            extra = "postgresql" if self.url.get_backend_name() == "postgresql" else "mariadb"
            remedy = f"install kamailio-resource-priority[{extra}]"
            raise self.error("its driver is missing", remedy) from None
        # Drivers raise the last three for options in the URL that they cannot use.
        except (SQLAlchemyError, OSError, TypeError, ValueError) as error:
            remedy = "check the database, the URL and the query"
            raise self.error(self._without_secrets(error), remedy) from None
        if len(rows) > MOST_ROWS:
            raise self.error(f"more than {MOST_ROWS:,} rows", "use prefixes or domains")
        return Answer(names, rows)

    def _timeouts(self) -> dict[str, Any]:
        timeouts = {
            "sqlite": {"timeout": CONNECT_TIMEOUT},
            "postgresql": {
                "connect_timeout": CONNECT_TIMEOUT,
                "keepalives_idle": CONNECT_TIMEOUT,
                "tcp_user_timeout": QUERY_TIMEOUT * 1000,
            },
        }.get(
            self.url.get_backend_name(),
            {"connect_timeout": CONNECT_TIMEOUT, "read_timeout": QUERY_TIMEOUT},
        )
        return {key: value for key, value in timeouts.items() if key not in self.url.query}

    def _restrict(self, connection: "Connection") -> None:
        """The query may not write, nor run for ever."""
        backend = self.url.get_backend_name()
        if backend == "sqlite":
            deadline = time.monotonic() + QUERY_TIMEOUT
            driver: Any = connection.connection.driver_connection
            driver.set_progress_handler(lambda: time.monotonic() > deadline, 100_000)
        elif backend == "postgresql":
            connection.exec_driver_sql("SET TRANSACTION READ ONLY")
            connection.exec_driver_sql(f"SET LOCAL statement_timeout = '{QUERY_TIMEOUT}s'")
        else:
            connection.exec_driver_sql("SET SESSION TRANSACTION READ ONLY")

    def _without_secrets(self, error: Exception) -> str:
        message = str(getattr(error, "orig", None) or error)
        options = self.url.normalized_query
        secrets = [self.url.password, *(s for key in _SECRET_OPTIONS for s in options.get(key, ()))]
        for secret in filter(None, secrets):
            message = message.replace(secret, "***").replace(quote(secret, safe=""), "***")
        return message.strip().partition("\n")[0]


def _text(cell: object) -> str:
    if isinstance(cell, str):
        return cell
    if isinstance(cell, list):
        return ",".join(map(_text, cell))
    if isinstance(cell, bytes):
        return cell.decode("utf-8", "replace")
    return "" if cell is None else str(cell)
