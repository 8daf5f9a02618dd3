"""Finds a message's headers among the lines that follow its start line."""

import re
from collections import Counter

from rp_module.explanation.omissions import Omission, Omissions

KNOWN_NAME = (
    r"(?:(?:Accept|Allow|Content|Geolocation|Min|P|Proxy|Refer|Referred|Session|X)(?:-\w+)*+(?<!\bP)"
    r"(?<!\bX)|Alert-Info|Authorization|CSeq|Call-ID|Call-Info|Contact|Date|Diversion|Event|Expires"
    r"|From|History-Info|Identity|Max-Forwards|Path|Priority|Privacy|Reason|Record-Route|Replaces"
    r"|Require|Resource-Priority|Route|Subject|Supported|To|User-Agent|Via)"
)
_KNOWN_HEADER = re.compile(rf"(?:{KNOWN_NAME}|[cfiklmtvy]) *:", re.IGNORECASE)
_HEADER = re.compile(r"(?!(?:sips?|tel|urn|https?):)([A-Za-z][\w.!%*+`'~-]*)[ \t]*:", re.IGNORECASE)
# What stands before one of these stands before every line of the message.
_LANDMARK = re.compile(
    r"(?<!\w)(?:(?:Via|From|To|Call-ID|CSeq|Resource-Priority) *:|v: *SIP/)", re.IGNORECASE
)
_ONCE = {"from", "to", "call-id", "cseq"}
_BODY_UNLIKE_HEADERS = re.compile(r"sdp|multipart|xml", re.IGNORECASE)
_SHORTEST_WRAPPED_LINE = 60
_LONGEST_QUOTED = 60
_ELISION = re.compile(r"\s*[<[(]?(?:\.{3,}|\u2026|snip(?:ped)?|cut)[>\])]?\s*", re.IGNORECASE)
_SHORTENED = re.compile(r" ?\[(?:truncated|\u2026)\] ?")


def without_margin(lines: list[str]) -> list[str]:
    """Takes off indentation, quotation marks of mail, or the log's prefix of each line."""
    found = [line[: landmark.start()] for line in lines if (landmark := _LANDMARK.search(line))]
    # grep ends its margin with a hyphen, but so does the start of a name such as Refer-To.
    margins = Counter(_pattern(each) for each in found if len(found) > 2 or each[-1:] != "-")
    if not margins:
        return [line.lstrip("> \t") for line in lines]
    pattern = min(margins, key=lambda each: (-margins[each], len(each)))
    # An empty line has lost the margin's last spaces.
    margin = re.compile(rf"{pattern}|{pattern.rstrip(' ')}\s*$")
    return [line[start.end() :] if (start := margin.match(line)) else line for line in lines]


def _pattern(margin: str) -> str:
    """Times and process ids change from line to line, and grep sets a match off with colons."""
    pattern = re.sub(r"\\-|:", "[-:]", re.escape(margin).replace("\\ ", " "))
    return re.sub(r" *\d+", r" *\\d+", pattern)


def split_headers(lines: list[str], omissions: Omissions) -> tuple[list[str], list[str]]:
    """The headers, and the lines that follow them."""
    lines = _single_spaced(lines, omissions)
    headers: list[str] = []
    for at, line in enumerate(lines):
        if not line.strip():
            later = (each for each in lines[at:] if each.strip() and not _ELISION.fullmatch(each))
            following = next(later, "")
            if not _continues(headers, following):
                return headers, lines[at + 1 :]
            omissions.add(Omission.MENDED, "the blank lines between its headers")
        elif _HEADER.match(line):
            headers.append(line.rstrip("` "))
        elif line.startswith("```"):
            return headers, lines[at:]
        elif headers and _KNOWN_HEADER.match(line.lstrip()):  # indented unevenly
            headers.append(line.strip())
            omissions.add(Omission.MENDED, "the spaces before some of its headers")
        elif headers and line[0] in " \t":
            headers[-1] += f"\n{line}"
        elif headers and _is_wrapped(headers[-1], line) and not _ELISION.fullmatch(line):
            headers[-1] += line
            omissions.add(Omission.MENDED, "the line breaks inside its long headers")
        else:
            omissions.add(Omission.STRAY_LINE, ascii(line.strip()[:_LONGEST_QUOTED]))
    return headers, []


def _single_spaced(lines: list[str], omissions: Omissions) -> list[str]:
    if len(lines) < 2 or lines[0].strip() or not _HEADER.match(lines[1]):
        return lines
    omissions.add(Omission.MENDED, "the blank lines between its headers")
    text = "\n".join(line if line.strip() else "" for line in lines[1:])
    return text.replace("\n\n", "\n").split("\n")


def _continues(headers: list[str], line: str) -> bool:
    """Whether a line after a blank one is a header, and neither the body nor other text."""
    fields = {name.strip().lower(): value for name, _, value in (h.partition(":") for h in headers)}
    name = line.partition(":")[0].strip().lower()
    if not _KNOWN_HEADER.match(line) or name in _ONCE & fields.keys():
        return False
    content_type = fields.get("content-type") or fields.get("c")
    return not content_type or bool(_BODY_UNLIKE_HEADERS.search(content_type))


def _is_wrapped(header: str, line: str) -> bool:
    return header[-1] in ":,;" or line[0] in "<;," or len(header) >= _SHORTEST_WRAPPED_LINE


def wireshark_headers(lines: list[str], omissions: Omissions) -> list[str]:
    """In Wireshark's tree, the headers are the children of "Message Header"."""
    headers: list[str] = []
    depth = None
    for line in filter(str.strip, lines):
        text = line.strip()
        indent = len(line) - len(line.lstrip())
        if text == "Message Body":
            omissions.add(Omission.DISSECTED_BODY)
            break
        if text == "Message Header":
            depth = indent
        elif depth is not None and indent <= depth:
            break
        elif depth is not None and indent <= depth + 5:  # a level is 4; "[truncated]" adds one
            text, shortened = _SHORTENED.subn("", text, count=1)
            omissions.add(Omission.SHORTENED, count=shortened)
            headers += [text] if _HEADER.match(text) else []
    return headers
