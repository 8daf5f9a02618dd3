"""The Resource-Priority header field (RFC 4412 section 3.1)."""

import re
from collections.abc import Container
from typing import NamedTuple

MOST_VALUES = 32

# token-nodot = 1*( alphanum / "-" / "!" / "%" / "*" / "_" / "+" / "`" / "'" / "~" )
TOKEN_NODOT = re.compile(r"[A-Za-z0-9\-!%*_+`'~]+")
# r-value = namespace "." r-priority
R_VALUE = re.compile(rf"({TOKEN_NODOT.pattern})\.{TOKEN_NODOT.pattern}")


class Marking(NamedTuple):
    """A message's r-values, sorted into well-formed and malformed."""

    spellings: dict[str, str]  # each well-formed r-value, in lower case, to its text as sent
    malformed: tuple[str, ...]

    def not_among(self, understood: Container[str]) -> tuple[str, ...]:
        """The well-formed values that are not understood, in lower case."""
        return tuple(value for value in self.spellings if value not in understood)


def namespace_of(value: str) -> str:
    return value.partition(".")[0]


def why_malformed(value: str) -> str:
    if R_VALUE.fullmatch(value):
        return f"a request may carry one value of each namespace, and {MOST_VALUES} in all"
    return "an r-value is written namespace.priority"


def parse_marking(field: str, listed: Container[str]) -> Marking:
    """Read the comma-joined lines of the field. A `listed` namespace may hold one value."""
    items = [item for part in field.split(",") if (item := part.strip(" \t\r\n"))]
    if len(items) > MOST_VALUES:
        return Marking({}, tuple(items))
    spellings: dict[str, str] = {}
    for item in filter(R_VALUE.fullmatch, items):
        spellings.setdefault(item.lower(), item)
    malformed = [item for item in items if not R_VALUE.fullmatch(item)]
    namespaces = [namespace_of(value) for value in spellings]
    for value, namespace in zip(list(spellings), namespaces, strict=True):
        if namespace in listed and namespaces.count(namespace) > 1:
            malformed.append(spellings.pop(value))
    return Marking(spellings, tuple(malformed))
