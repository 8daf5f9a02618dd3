"""Finds the marks in a message that one parser would read as header fields and another would not.

Parsers differ over a bare CR or LF, folding, and stray bytes around a name. What ours does not
see it cannot judge, and what the host's does not see it cannot remove by name.
"""

import re

MARK_FIELDS = ("resource-priority", "priority", "priority-verstat", "p-asserted-identity")

# OpenSIPS compares names with bit 0x20 set, which makes a hyphen of a CR.
_NAME = "((resource[-\r])?priority([-\r]verstat)?|p[-\r]asserted[-\r]identity)"
# A NUL ends the name for a parser that compares C strings.
_UP_TO_COLON = r"(?:\0[^:\n]{0,64}+|[^!-~]*+):"
_NAMED = re.compile(rf"(?<![^!-~])([^!-~]++){_NAME}(?={_UP_TO_COLON})", re.IGNORECASE | re.ASCII)
_LINE_END = re.compile("[\0-\x08\n-\x1f\x85\u2028\u2029\udc85]")
# The hosts read a status line up to its CR, and OpenSIPS reads a name up to its colon.
_READ_ALIKE = re.compile(
    r"(?:sip/[^\r\n]*+\r|(?!sip/)[^\r\n]*+\r?)"
    r"(?:\n[\w.!%*+`'~-]++[ \t]*+:.*+(?:\n[ \t].*+)*+)*+\n?",
    re.IGNORECASE | re.ASCII,
)

# For a host to find each such line with, in the C locale: a POSIX extended regular expression.
POSIX_PATTERN = f"{_NAME}([^!-~]|\n)*:[^\n]*(\n[ \t][^\n]*)*\n?"
REPLACEMENT = "X-Removed: ambiguous\r\n"


def mark_names(text: str) -> list[int]:
    """Where a mark's name starts a line for any parser, before every parser's end of the header."""
    start = len(text) - len(text.lstrip("\r\n"))
    end = text.find("\r\n\r\n", start)
    found = _NAMED.finditer(text, 0, end if end >= 0 else len(text))
    return [name.end(1) for name in found if _LINE_END.search(name[1])]


def beyond_the_pattern(text: str) -> list[int]:
    """Those of the names that a host's search misses: it runs from the second line to a NUL."""
    start = len(text) - len(text.lstrip("\r\n"))
    first = text.find("\n", text.find("\r", start) if text[start:].upper()[:4] == "SIP/" else start)
    nul = text.find("\0")
    names = mark_names(text)
    return [at for at in names if at < first or 0 <= nul < text.find(":", at)]


def hides_marks(text: str, head: str, fields: dict[str, list[str]]) -> bool:
    """`head` and `fields` are the message's header as we read it."""
    names = len(mark_names(text))
    lines = sum(len(fields.get(name, ())) for name in MARK_FIELDS)
    return names != lines or bool(names and not _READ_ALIKE.fullmatch(head))
