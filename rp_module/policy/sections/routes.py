"""The key `routes`."""

import re
from collections.abc import Callable
from ipaddress import IPv6Address

from rp_module.policy.document import MatchKeys, RouteKeys
from rp_module.policy.faults import BadValueError, shown, suggestion
from rp_module.policy.ids import typed_number
from rp_module.policy.model import Match, Route
from rp_module.policy.place import Place
from rp_module.policy.vocabulary import Vocabulary
from rp_module.sip.uri import parse_uri

# What RFC 3261 allows in a URI, less the `$` that a host would expand as a variable.
_URI_CHARACTERS = re.compile(r"(?:[A-Za-z0-9\-_.!~*'();/?:@&=+,\[\]]|%[0-9A-Fa-f]{2}){1,1024}")
_SERVICE_URN = re.compile(r"urn:service:[a-z0-9-]+(?:\.[a-z0-9-]+)*", re.IGNORECASE)
_URN_PREFIX = re.compile(r"urn:service:[a-z0-9.-]*", re.IGNORECASE)
_USER = re.compile(r"[\w\-.!~*'()&=+]+")
_METHODS = (
    *("ACK", "BYE", "CANCEL", "INFO", "INVITE", "MESSAGE", "NOTIFY", "OPTIONS", "PRACK"),
    *("PUBLISH", "REFER", "REGISTER", "SUBSCRIBE", "UPDATE"),
)


def compile_routes(
    entries: list[RouteKeys], vocabulary: Vocabulary, root: Place
) -> tuple[Route, ...]:
    peer, pool = _defined_in(root, "peers"), _defined_in(root, "pools")
    return tuple(
        Route(
            match=_match(keys.match, vocabulary, peer, here.at("match")) if keys.match else Match(),
            to=tuple(here.at("to").all_parsed(_next_hop, keys.to or ())),
            retarget=here.at("retarget").parsed(_target, keys.retarget),
            pools=_pools(keys.pool or [], pool, here.at("pool")),
            origin=here.origin,
        )
        for keys, here in root.at("routes").each(entries)
    )


def _pools(names: list[str], pool: Callable[[str], str], place: Place) -> tuple[str, ...]:
    for name in {name for name in names if names.count(name) > 1}:
        place.fault(f"the pool {shown(name)} is listed twice", "list each once")
    return tuple(place.all_parsed(pool, names))


def _defined_in(root: Place, section: str) -> Callable[[str], str]:
    names = set(root.at(section).written_keys)

    def check(name: str) -> str:
        if name not in names:
            remedy = suggestion(name, names, f"define it under '{section}'")
            raise BadValueError(f"{shown(name)} is not one of the {section}", remedy)
        return name

    return check


def _match(
    keys: MatchKeys, vocabulary: Vocabulary, peer: Callable[[str], str], place: Place
) -> Match:
    def any_of(key: str, parse: Callable[[str], str]) -> frozenset[str] | None:
        return frozenset(place.at(key).all_parsed(parse, getattr(keys, key) or ())) or None

    at_least = place.at("at_least").parsed(vocabulary.understood, keys.at_least)
    return Match(
        emergency=keys.emergency,
        callback=keys.callback,
        namespaces=any_of("namespace", vocabulary.namespace),
        at_least=vocabulary.levels[at_least].rank if at_least else None,
        peers=any_of("peer", peer),
        prefixes=tuple(place.at("prefix").all_parsed(_prefix, keys.prefix or ())) or None,
        methods=any_of("method", _method),
        carries=any_of("carries", vocabulary.namespace),
    )


def _method(text: str) -> str:
    if text.upper() not in _METHODS:
        raise BadValueError(f"{shown(text)} is not a SIP method", f"use {', '.join(_METHODS)}")
    return text.upper()


def _prefix(text: str) -> str:
    if len(text) > 1 and text.endswith("*"):
        raise BadValueError(f"the prefix {shown(text)} ends in a star", "leave the star out")
    if number := typed_number(text):
        return number
    if _URN_PREFIX.fullmatch(text):
        return text.lower()
    if not _USER.fullmatch(text):
        raise BadValueError(
            f"{shown(text)} is not a prefix",
            "write the start of a number, of a user name or of a service URN",
        )
    return text


def _is_sip_uri(text: str) -> bool:
    uri = parse_uri(text)
    if not (_URI_CHARACTERS.fullmatch(text) and uri.host.strip(".")) or ".." in uri.host:
        return False
    if uri.host.startswith("["):
        try:
            IPv6Address(uri.host[1:-1])
        except ValueError:
            return False
    return uri.port is None or 0 < uri.port < 65536


def _next_hop(text: str) -> str:
    if not _is_sip_uri(text):
        raise BadValueError(
            f"{shown(text)} is not a SIP URI",
            "write it like sip:host:5060;transport=tcp, without spaces or $",
        )
    return text


def _target(text: str) -> str:
    uri = parse_uri(text)
    is_tel = uri.scheme == "tel" and uri.number and _URI_CHARACTERS.fullmatch(text)
    if not (_is_sip_uri(text) or is_tel or _SERVICE_URN.fullmatch(text)):
        raise BadValueError(
            f"{shown(text)} is not a Request-URI",
            "write a sip:, sips:, tel: or urn:service: URI, without spaces or $",
        )
    return text
