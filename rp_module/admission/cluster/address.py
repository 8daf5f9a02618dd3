"""The URL in `cluster.redis`. No message repeats any of it, since it may hold passwords."""

import ssl
from dataclasses import dataclass, field
from urllib.parse import parse_qsl, unquote, urlsplit

from rp_module.admission.ledger import LedgerError

_TLS_FILES = ("ssl_ca_certs", "ssl_certfile", "ssl_keyfile")
_OPTIONS = ("ssl", *_TLS_FILES, "sentinel_username", "sentinel_password")


@dataclass(frozen=True, slots=True)
class Login:
    """What a new connection authenticates with, and the database that it selects."""

    username: str = ""
    password: str = field(default="", repr=False)
    database: int = 0


@dataclass(frozen=True, slots=True)
class Address:
    """Where Redis is, and how to connect to it."""

    hosts: tuple[tuple[str, int], ...]  # the server, or the Sentinels
    service: str  # empty without Sentinel
    login: Login
    sentinel_login: Login
    tls: ssl.SSLContext | None


def parse_address(url: str) -> Address:
    try:
        return _parse(url)
    except ValueError:
        raise LedgerError(
            "'cluster.redis' is not a Redis URL. Write redis://host:6379/0, rediss://host or "
            "redis+sentinel://host,host/service, and percent-encode the password."
        ) from None


def _parse(url: str) -> Address:
    scheme, _, rest = url.partition("://")
    rest, _, query = rest.partition("?")
    authority, _, database = rest.partition("/")
    user, _, listed = authority.rpartition("@")
    username, _, password = user.partition(":")
    service, default_port = "", 6379
    if scheme == "redis+sentinel":
        service, _, database = database.partition("/")
        default_port = 26379
    if not service and (scheme not in ("redis", "rediss") or "," in listed):
        raise ValueError(scheme)
    hosts = []
    for host in (urlsplit(f"//{each}") for each in listed.split(",")):
        if not host.hostname:
            raise ValueError(listed)
        hosts.append((host.hostname, host.port or default_port))

    options = dict(parse_qsl(query.replace("+", "%2B"), keep_blank_values=True))
    if not options.keys() <= set(_OPTIONS) or options.get("ssl", "true") != "true":
        raise LedgerError(
            f"'cluster.redis' takes only the options ssl=true, {', '.join(_OPTIONS[1:])}."
        )
    # Naming a certificate and then sending the password in the clear is never what was meant.
    secure = scheme == "rediss" or any(option.startswith("ssl") for option in options)
    return Address(
        hosts=tuple(hosts),
        service=unquote(service),
        login=Login(unquote(username), unquote(password), int(database or 0)),
        sentinel_login=Login(
            options.get("sentinel_username", ""), options.get("sentinel_password", "")
        ),
        tls=_tls_context(*map(options.get, _TLS_FILES)) if secure else None,
    )


def _tls_context(ca: str | None, certificate: str | None, key: str | None) -> ssl.SSLContext:
    try:
        context = ssl.create_default_context(cafile=ca)
        if certificate:
            context.load_cert_chain(certificate, key, password="")  # never prompt
    except OSError as error:
        raise LedgerError(
            f"A certificate or key named in 'cluster.redis' cannot be read: {error.strerror}."
        ) from None
    return context
