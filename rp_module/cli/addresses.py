"""The addresses that options take."""

import ipaddress
import re
from contextlib import suppress
from typing import NamedTuple

import click

from rp_module.policy.faults import BadValueError
from rp_module.policy.ids import id_key
from rp_module.sip.uri import address_uri, parse_uri

_NAME = r"[A-Za-z0-9-]{1,63}(?:\.[A-Za-z0-9-]{1,63})*\.?"
_ENDPOINT = re.compile(rf"(?:\[([0-9a-fA-F:.]+)\]|({_NAME})):([0-9]{{1,5}})")
TRANSPORTS = ("udp", "tcp", "tls")


class Endpoint(NamedTuple):
    """A host and a port."""

    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


class Listener(NamedTuple):
    """A transport, and the endpoint at which a proxy takes SIP over it."""

    transport: str
    endpoint: Endpoint

    def __str__(self) -> str:
        return f"{self.transport}:{self.endpoint}"


def endpoint(text: str) -> Endpoint:
    match = _ENDPOINT.fullmatch(text)
    if not match or not 0 < int(match[3]) < 65536:
        raise click.BadParameter(f"{text!r} is not address:port; write it like 127.0.0.1:9464")
    return Endpoint(match[1] or match[2], int(match[3]))


def sip_address(text: str) -> Listener:
    transport, _, rest = text.partition(":")
    if transport not in TRANSPORTS or not _ENDPOINT.fullmatch(rest):
        raise click.BadParameter(
            f"{text!r} is not transport:address:port; write it like udp:127.0.0.1:5060, "
            "with udp, tcp or tls"
        )
    return Listener(transport, endpoint(rest))


def listener(text: str) -> Listener:
    found = sip_address(text)
    try:
        unspecified = ipaddress.ip_address(found.endpoint.host).is_unspecified
    except ValueError:
        unspecified = True
    if unspecified:
        raise click.BadParameter(
            f"{text!r} cannot stand in Record-Route; name one IP address of this machine"
        )
    return found


def sip_uri(text: str) -> str:
    if not parse_uri(text).host or not re.fullmatch(r"[!#%-\[\]-~]+", text):
        raise click.BadParameter(f"{text!r} is not a SIP URI; write it like sip:127.0.0.1:5080")
    return text


def ip_address(text: str) -> str:
    try:
        return str(ipaddress.ip_address(text.strip("[]")))
    except ValueError:
        raise click.BadParameter(f"{text!r} is not an IP address; write it like 10.0.0.1") from None


def caller_uri(typed: str) -> str:
    """From a URI, name@domain, or an id in any form that the policy takes."""
    text = address_uri(typed) if "<" in typed else typed.strip()
    if not text or parse_uri(text).identity:
        return text
    with suppress(BadValueError):
        text = id_key(text)
    for uri in (f"tel:{text}", f"sip:{text}"):
        if parse_uri(uri).identity and ("@" not in text or uri.startswith("sip:")):
            return uri
    raise click.BadParameter(
        f"{typed!r} is not a caller; write it like alice@example.com or +12025550123"
    )


def request_uri(typed: str) -> str:
    """From a URI, user@host, a name or a number, which may have spaces."""
    text = "".join(typed.split()) or "callee"
    return text if ":" in text else f"sip:{text}" if "@" in text else f"sip:{text}@example.com"
