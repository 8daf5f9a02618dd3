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
_BEFORE_A_NAME = re.compile(rf"(?<![^!-~])[^!-~]++(?={_NAME}{_UP_TO_COLON})", re.I | re.ASCII)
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


def _mark_names(text: str) -> list[re.Match[str]]:
    """What precedes a mark's name wherever that starts a line for any parser."""
    end = text.find("\r\n\r\n")
    found = _BEFORE_A_NAME.finditer(text, 0, end if end >= 0 else len(text))
    return [space for space in found if _LINE_END.search(space[0])]


def hides_marks(text: str, head: str, fields: dict[str, list[str]]) -> bool:
    """`head` and `fields` are the message's header as we read it."""
    names = len(_mark_names(text))
    lines = sum(len(fields.get(name, ())) for name in MARK_FIELDS)
    return names != lines or bool(names and not _READ_ALIKE.fullmatch(head))


def can_be_erased(text: str) -> bool:
    """Whether a host that replaces `POSIX_PATTERN` leaves none of the marks.

    Its search runs from the second line to the first NUL. And what stands in the middle of a line,
    such as a From tag, it may already have copied to another.
    """
    second_line = text.find("\n", text.find("\r") if text[:4].upper() == "SIP/" else 0)
    nul = text.find("\0")
    return all(
        0 <= second_line < space.end()
        and not 0 <= nul < text.find(":", space.end())
        and ("\r" in space[0] or "\n" in space[0])
        for space in _mark_names(text)
    )
