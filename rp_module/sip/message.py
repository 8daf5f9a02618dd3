"""A SIP message as text. Bytes that are not UTF-8 are kept as surrogate escapes."""

import re

from rp_module.sip.hidden import MARK_FIELDS, hides_marks

_COMPACT = {
    "c": "content-type",
    "f": "from",
    "i": "call-id",
    "l": "content-length",
    "m": "contact",
    "t": "to",
    "v": "via",
    "y": "identity",
}
_ABSENT = ("",)
# The hosts end the header at any line that starts with CR or LF.
_BLANK_LINE = re.compile(r"\n(?:\r\n?|\n)")
# They also end a Via or a To at a bare CR, and pass over one CR after the start line.
_ENDED_BY_CR = re.compile(
    r"\n(?:(?:via|v|to|t)[ \t]*+:(?:[^\r\n]++|(?:\r\n|\r|\n)[ \t])*+\r(?!\n))++",
    re.IGNORECASE | re.ASCII,
)
_BARE_CR = re.compile(r"\r(?![\n \t])")
_SPACE = re.compile(r"[ \t\r]+")
# message-header = field-name HCOLON field-value, where a line that starts with a space continues it
_FIELD = re.compile(r"\n([^\s:]++)[ \t]*+:[ \t]*+(.*+(?:\n[ \t].*+)*+)")
_CONTENT_LENGTH = re.compile(rb"\n(?:content-length|l)[ \t]*:[ \t]*(\d{1,9})", re.IGNORECASE)


def decode(data: bytes) -> str:
    return data.decode("utf-8", "surrogateescape")


def encode(text: str) -> bytes:
    return text.encode("utf-8", "surrogateescape")


def content_length(head: bytes) -> int:
    """How much of a stream, after this header, belongs to the message."""
    length = _CONTENT_LENGTH.search(head)
    return int(length[1]) if length else 0


def _split_as_the_hosts_do(text: str) -> tuple[str, str]:
    """The header, with LF wherever the hosts end a line, and the body."""
    start_line, line_end, rest = text.partition("\n")
    text = start_line + line_end + rest.removeprefix("\r")
    ended = _ENDED_BY_CR.sub(lambda lines: _BARE_CR.sub("\n", lines[0]), text)
    blank_line = _BLANK_LINE.search(ended)
    return (ended[: blank_line.start()], text[blank_line.end() :]) if blank_line else (ended, "")


class Message:
    """If it `hides_marks`, none of its marks is among its `fields`."""

    __slots__ = ("arrived", "body", "fields", "hides_marks", "start_line", "text")

    def __init__(self, text: str) -> None:
        # Line ends before the start line are ignored (RFC 3261 section 7.5).
        self.text = text = text.lstrip("\r\n")
        head, blank_line, body = text.partition("\r\n\r\n")
        plain = bool(blank_line) and head.replace("\r\n", "").isprintable()
        if not plain:
            head, body = _split_as_the_hosts_do(text)
        self.body: str = body
        line = head.partition("\n")[0].strip(" \t\r")
        # str.split is faster, but would end a URI at spaces that SIP does not know, such as U+00A0.
        self.start_line: list[str] = (
            line.split(None, 2) if line.isprintable() else _SPACE.split(line, 2)
        )
        fields: dict[str, list[str]] = {}
        lines = _FIELD.findall(head)
        for name, value in lines:
            name = name.lower()
            fields.setdefault(_COMPACT.get(name, name), []).append(value.strip(" \t\r\n"))
        self.fields = fields
        plain = plain and head.isascii() and len(lines) == head.count("\n")
        self.arrived: Message | None = None  # before the script applied changes, if it has
        self.hides_marks = False
        if not plain and hides_marks(text, head, fields):
            self.hide_marks()

    def hide_marks(self) -> None:
        self.hides_marks = True
        for name in MARK_FIELDS:
            self.fields.pop(name, None)

    def first(self, name: str) -> str:
        """The first line of a field, by its full name in lower case; empty if absent."""
        return self.fields.get(name, _ABSENT)[0]

    def joined(self, name: str) -> str:
        """All lines of a field as one comma-separated list; empty if absent."""
        return ",".join(self.fields.get(name, ()))

    @property
    def status(self) -> int:
        """A response's status code; 0 for a request."""
        code = self.start_line[1] if len(self.start_line) > 1 else ""
        return int(code) if len(code) == 3 and code.isascii() and code.isdigit() else 0

    @property
    def method(self) -> str:
        return self.start_line[0].upper()

    @property
    def uri(self) -> str:
        return self.start_line[1]

    @property
    def cseq(self) -> int:
        digits = self.first("cseq").split(None, 1)[:1]
        return int(digits[0][-10:]) if digits and digits[0].isascii() and digits[0].isdigit() else 0
