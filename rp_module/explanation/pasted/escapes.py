"""Undoes what logs, mail programs, chats and terminals do to text."""

import html
import json
import quopri
import re
from contextlib import suppress

from rp_module.explanation.omissions import Omission, Omissions
from rp_module.explanation.pasted.headers import KNOWN_NAME
from rp_module.policy.text_file import evident_encoding
from rp_module.sip.message import decode, encode

_QUOTED_PRINTABLE = re.compile(r";(?:tag|branch)=3D|SIP/2\.0=0D")
# Docker and `journalctl -o json` write an object for each line of a log.
_JSON_LOG_LINE = re.compile(r'^\{.*"(?:log|MESSAGE)".*', re.MULTILINE)
_COLOUR = re.compile(r"(?:\x1b|#033)\[[\d;]*[mK]")
_ODD_SPACE = re.compile("[\xa0\udca0\u2000-\u200a\u202f\u205f\u3000]")  # \udca0: saved as Latin-1
_INVISIBLE = re.compile("[\xad\u200b-\u200f\u202a-\u202e\u2060\ufeff]")
_QUOTES = str.maketrans("\u201c\u201d\u2028\u2029\x85", '""\n\n\n')
# How Outlook, Slack and Markdown write an address that they have made a link.
_LINKS = re.compile(
    r"<(?:mailto|tel):[^<>|\s]+\|([^<>]*)>|(?<=\w) ?<mailto:[^<>\s]+>"
    r"|\[([^][\s]+)\]\((?:mailto|sips?|tel):[^()\s]+\)"
)
# A header that was stressed in Markdown or a chat: the whole line, or only its name.
_STRESSED = re.compile(
    rf"^([> ]*)(\*{{1,3}}|_{{1,2}}|`)({KNOWN_NAME})(?:(:.*?)\2 *$|\2(?=:)|(:)\2)",
    re.IGNORECASE | re.MULTILINE,
)
_ODD_HYPHEN = re.compile("(?<=[A-Za-z\\d])[\u2010-\u2013\u2212](?=[A-Za-z\\d])")
_ESCAPED_START = re.compile(r"SIP/2\.0(?: \d{3} [\w ]*)?(?:\\{1,2}[rn]|#01[25]|\^M\^J|<CR><LF>)")
_ESCAPED_LINE_END = re.compile(r"(?:\\{1,2}r)?\\{1,2}n|(?:#015)?#012|\^M\^J|<CR><LF>")
_JSON_ESCAPE = re.compile(r'\\(?:u([0-9a-fA-F]{4})|(["/\\]))')
_VISIBLE_CR = re.compile(r"(?:\^M|#015|\\r(?:\\n)?)\$?$", re.MULTILINE)
# ngrep shows CR and LF as dots, and without -W byline it also wraps and indents.
_DOTTED_LINE_END = re.compile(r" SIP/2\.0\.$", re.MULTILINE)
_NGREP_PACKET = re.compile(r"^  \S.*(?:\n  .*)*", re.MULTILINE)
_NGREP_START = re.compile(r"SIP/2\.0(?: \d{3} [\w ]*)?\.\.[\w-]+:")
_WRAPPED_REQUEST_LINE = re.compile(
    r"\b([A-Z]{3,16})(?: | ?\n[> ]*)((?:sips?|tel|urn):\S+)(?: | ?\n[> ]*)(SIP/2\.0)(?![/\w])"
)
_RUN_TOGETHER = re.compile(rf" SIP/2\.0 +{KNOWN_NAME}:", re.IGNORECASE)
_NEXT_HEADER = re.compile(rf" +(?=(?:{KNOWN_NAME}): )", re.IGNORECASE)


def plain_text(data: bytes, omissions: Omissions) -> str:
    """The text with LF at the end of each line of each message."""
    encoding = evident_encoding(data)  # PowerShell redirects into UTF-16
    text = data.decode(encoding, "replace") if encoding else decode(data)
    if _QUOTED_PRINTABLE.search(text):
        text = decode(quopri.decodestring(encode(text)))
    text = _JSON_LOG_LINE.sub(_logged, text.lstrip("\ufeff"))
    text = _COLOUR.sub("", re.sub(r"\r{0,2}\n|\r", "\n", text))
    if "&lt;" in text and "<sip:" not in text:
        text = html.unescape(re.sub(r"<br ?/?>\n?", "\n", text))
    text = _LINKS.sub(lambda link: link[1] or link[2] or "", text)
    typed = _INVISIBLE.sub("", _ODD_SPACE.sub(" ", text))
    if typed != text:
        omissions.add(Omission.MENDED, "its no-break spaces and invisible characters")
    text, hyphens = _ODD_HYPHEN.subn("-", typed)
    if hyphens:
        omissions.add(Omission.MENDED, "its typographic hyphens")
    text = _STRESSED.sub(r"\1\3\4\5", text)
    text = _NGREP_PACKET.sub(_undotted, text.translate(_QUOTES))
    text = "\n".join(map(_lines_of, _VISIBLE_CR.sub("", text).split("\n")))
    if _DOTTED_LINE_END.search(text):
        text = text.replace(".\n", "\n")
    return _WRAPPED_REQUEST_LINE.sub(r"\1 \2 \3", text)


def _logged(line: re.Match[str]) -> str:
    with suppress(ValueError, RecursionError):
        entry = json.loads(line[0])
        if isinstance(text := entry.get("log", entry.get("MESSAGE")), str):
            return text.encode(errors="replace").decode().removesuffix("\n").removesuffix("\r")
    return line[0]


def _undotted(packet: re.Match[str]) -> str:
    joined = packet[0][2:].replace("\n  ", "")
    return joined.replace("..", "\n") if _NGREP_START.search(joined) else packet[0]


def _lines_of(line: str) -> str:
    """A whole message may stand on one line."""
    if _ESCAPED_START.search(line):
        line = _ESCAPED_LINE_END.sub("\n", line).replace("#011", "\t")
        return _JSON_ESCAPE.sub(lambda escape: escape[2] or chr(int(escape[1], 16)), line)
    if start := _RUN_TOGETHER.search(line):
        return line[: start.start()] + _NEXT_HEADER.sub("\n", line[start.start() :])
    return line
