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
    spellings: dict[str, str]  # each well-formed r-value, in lower case, to its text as sent
    malformed: tuple[str, ...]


def namespace_of(value: str) -> str:
    return value.partition(".")[0]


def parse_marking(field: str, listed: Container[str]) -> Marking:
    """Read the comma-joined lines of the field. A `listed` namespace may hold one value."""
    items = [item for part in field.split(",") if (item := part.strip(" \t\r\n"))]
    if len(items) > MOST_VALUES:
        return Marking({}, tuple(items))
    spellings: dict[str, str] = {}
    malformed: tuple[str, ...] = ()
    held: set[str] = set()
    contested: set[str] = set()
    for item in items:
        if not (match := R_VALUE.fullmatch(item)):
            malformed += (item,)
        elif (value := item.lower()) not in spellings:
            spellings[value] = item
            if (namespace := match[1].lower()) in listed:
                if namespace in held:
                    contested.add(namespace)
                held.add(namespace)
    if contested:
        rivals = [value for value in spellings if namespace_of(value) in contested]
        malformed += tuple(map(spellings.pop, rivals))
    return Marking(spellings, malformed)
