"""Divides text into messages, each with the addresses that a tool has written above it."""

import re
from collections.abc import Iterator
from contextlib import suppress
from datetime import datetime

from rp_module.explanation.arrival import Arrival
from rp_module.explanation.omissions import Omission, Omissions
from rp_module.explanation.pasted.escapes import plain_text
from rp_module.explanation.pasted.headers import split_headers, wireshark_headers, without_margin
from rp_module.sip.message import Message

_METHODS = (
    "INVITE|ACK|BYE|CANCEL|OPTIONS|REGISTER|PRACK|SUBSCRIBE|NOTIFY"
    "|PUBLISH|INFO|REFER|MESSAGE|UPDATE"
)
# tcpdump -A writes the bytes of the UDP header, which may be letters, right before the method.
_START_LINE = re.compile(
    rf"(?P<start>(?:{_METHODS}|\b(?![A-Za-z]*(?:{_METHODS}) )[A-Za-z]++) \S++ SIP/2\.0"
    r"(?=[\s`*\]\"']*$)|SIP/2\.0 \d{3}\b(?: .*)?)"
)
_CAPTIONS = [
    re.compile(pattern, re.MULTILINE)
    for pattern in (
        # sngrep and ngrep
        r"(?P<time>\d{4}/\d\d/\d\d \d\d:\d\d:\d\d\.\d+) (?P<source>\S+):\d+ -> "
        r"(?P<host>\S+):(?P<port>\d+).*\s*\Z",
        r"^[UT] (?P<source>\S+):\d+ -> (?P<host>\S+):(?P<port>\d+).*\s*\Z",
        # tcpdump -n
        r"(?P<source>[\da-f.:]+)\.\d+ > (?P<host>[\da-f.:]+)\.(?P<port>\d+): .*\s*\Z",
        # Wireshark; in a tunnel, the last IP header is the sender's
        r"^Internet Protocol Version \d, Src: (?P<source>[\da-f.:]+), Dst: (?P<host>[\da-f.:]+)"
        r"(?:\n .*)*\n\w.*Dst Port: (?P<port>\d+).*(?:\n(?!Internet|Frame).*)*\Z",
    )
]
_CAPTION_LINES = 150
_MARK = re.compile(r"(?<![\w-])(Resource-Priority(?= *:)|Priority(?= *: *psap-callback))")
_HEX_DUMP = re.compile(r"^\s*(?:0x)?0+10:? +(?:[\da-f]{2} ?){16}", re.MULTILINE)


def read_pasted(data: bytes, omissions: Omissions) -> Iterator[Arrival]:
    text = plain_text(data, omissions)
    omissions.add(Omission.HEX_DUMP, count=bool(_HEX_DUMP.search(text)))
    lines = text.split("\n")
    starts = {
        at: start
        for at, line in enumerate(lines)
        if "SIP/2.0" in line and (start := _START_LINE.search(line))
    }
    _report_marks(lines[: next(iter(starts), len(lines))], omissions)
    above = 0
    for (at, start), end in zip(starts.items(), [*list(starts)[1:], len(lines)], strict=False):
        prefix = lines[at][: start.start()]
        if prefix.endswith(("Request-Line: ", "Status-Line: ")):
            headers, rest = wireshark_headers(lines[at + 1 : end], omissions), list[str]()
        elif end == at + 1 and end in starts and starts[end][0] == start[0]:
            continue  # tcpdump -A names the request before it prints it
        else:
            headers, rest = split_headers(without_margin(lines[at + 1 : end]), omissions)
            _report_marks(rest, omissions)
        if headers or not prefix.strip():
            message = Message("\n".join([start["start"], *headers, "", *rest]))
            caption = [*lines[max(above, at - _CAPTION_LINES) : at], prefix * (" > " in prefix)]
            yield _captioned(message, "\n".join(caption))
        else:
            omissions.add(Omission.SUMMARY)
        above = at + 1


def _report_marks(lines: list[str], omissions: Omissions) -> None:
    for name in _MARK.findall("\n".join(lines)):
        omissions.add(Omission.STRAY_MARK, name)


def _captioned(message: Message, above: str) -> Arrival:
    caption = next(filter(None, (pattern.search(above) for pattern in _CAPTIONS)), None)
    if not caption:
        return Arrival(message)
    time = None
    with suppress(ValueError):
        written = caption.groupdict().get("time", "")[:26]
        time = datetime.strptime(written, "%Y/%m/%d %H:%M:%S.%f").timestamp()
    destination = caption["host"].strip("[]"), int(caption["port"][:5])
    return Arrival(message, time, caption["source"].strip("[]"), destination)
