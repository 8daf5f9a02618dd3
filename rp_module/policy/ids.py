"""Ids, and the keys by which they are found.

A key is `sip:user@host`, a number, a number prefix with its star, or `*@host`.
"""

import re
from collections.abc import Iterable, Sequence

from rp_module.policy.faults import BadValueError, shown
from rp_module.sip.uri import Uri, parse_number, parse_uri

LONGEST_ID = 256
_EXACT_URI = LONGEST_ID + 2
_EXACT_NUMBER = LONGEST_ID + 1
_DOMAIN = 0

_PLAIN = re.compile(r"\+?[0-9]{1,32}|sip:[A-Za-z0-9+._-]{1,64}@[a-z0-9.-]{1,128}")
# 1.2E+10 has lost digits, and 911.0 would gain one when its dot is taken for a separator.
_SPREADSHEET_NUMBER = re.compile(r"\+?[0-9]+(?:(?:[.,][0-9]+)?[eE][+-]?[0-9]+|[.,]00?)")
# What comes along when a number is pasted from a document or an address book.
_TYPOGRAPHY = str.maketrans(
    dict.fromkeys("\u2010\u2011\u2012\u2013\u2014\u2212", "-")
    | dict.fromkeys("\u00a0\u2009\u202f", " ")
    | dict.fromkeys("\u200b\u200e\u200f\u202a\u202c\u202d\u2060", "")
)
_FORMS = 'write sip:user@host, a number, a prefix such as "+1202*" or a domain such as "*@host"'


def typed_number(text: str) -> str:
    """A number as people write it, without separators; empty if the text is no number."""
    if _SPREADSHEET_NUMBER.fullmatch(text):
        raise BadValueError(
            f"{shown(text)} is a number as a spreadsheet rewrites it",
            "format the column as text and enter all the digits again",
        )
    if "(0)" in text and text.startswith("+"):
        raise BadValueError(f"{shown(text)} has an optional digit", "leave out the (0)")
    return parse_number(text.translate(_TYPOGRAPHY))


def id_key(written: str) -> str:
    if _PLAIN.fullmatch(written):
        return written
    text = written.translate(_TYPOGRAPHY).strip()
    if key := len(text) <= LONGEST_ID and text.isprintable() and _key(text):
        return key
    bare_address = "*" not in text and parse_uri(f"sip:{text}").user and ":" not in text
    remedy = f"write {shown(f'sip:{text}')}" if bare_address else _FORMS
    raise BadValueError(f"{shown(written)} is not an id", remedy)


def _key(text: str) -> str:
    if ":" not in text and "@" not in text:
        if text.endswith("*"):
            stem = "+" if text == "+*" else typed_number(text[:-1])
            return stem and f"{stem}*"
        return typed_number(text)
    if text.startswith("<") and text.endswith(">"):
        text = text[1:-1]
    uri = parse_uri(f"sip:{text}" if text.startswith("*@") else text)
    if uri.host and uri.user == "*":
        return f"*@{uri.host}"
    # A star would look like a wildcard here, and match nobody.
    return "" if uri.host and uri.user.endswith("*") else uri.identity


def prefix_lengths(keys: Iterable[str]) -> tuple[int, ...]:
    """The lengths of the number prefixes among the keys, longest first."""
    return tuple(sorted({len(key) - 1 for key in keys if key[-1] == "*"}, reverse=True))


def names_host(key: str) -> bool:
    return "@" in key or key.startswith("sip:")


def candidates(identity: Uri, lengths: Sequence[int], hosts: bool) -> list[tuple[int, str]]:
    """The keys that would match, the most specific first, each after its specificity.

    `lengths` and `hosts` say which forms of key there are to be found.
    """
    host = hosts and identity.host
    keys = [(_EXACT_URI, identity.identity)] if host else []
    if number := identity.global_number:
        if number[-1] != "*":
            keys.append((_EXACT_NUMBER, number))
        for length in lengths:
            if length <= len(number):
                keys.append((length, f"{number[:length]}*"))
    if host:
        keys.append((_DOMAIN, f"*@{host}"))
    return keys


class KeySet:
    """Ids in the forms of `users`: SIP URI, number, number prefix or domain."""

    __slots__ = ("_has_hosts", "_keys", "_lengths")  # part of the compiled policy's format

    def __init__(self, keys: Iterable[str]) -> None:
        self._keys = frozenset(keys)
        self._lengths = prefix_lengths(self._keys)
        self._has_hosts = any(map(names_host, self._keys))

    def ids(self) -> list[str]:
        return sorted(self._keys)

    def matches(self, identity: Uri) -> bool:
        possible = candidates(identity, self._lengths, self._has_hosts)
        return any(key in self._keys for _, key in possible)
