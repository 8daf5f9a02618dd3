"""SIP requests in text, as people copy it from sngrep, ngrep or a log."""

import re
import textwrap
from collections.abc import Iterator
from contextlib import suppress
from datetime import datetime

from rp_module.explanation.arrival import REQUEST_LINE, Arrival
from rp_module.policy.text_file import evident_encoding
from rp_module.sip.message import Message, decode

# What sngrep and ngrep write above a message.
_CAPTION = re.compile(
    r"^(?:[UT] )?(\d{4}/\d\d/\d\d \d\d:\d\d:\d\d\.\d+) (\S+):\d+ -> (\S+):(\d+).*\s*\Z",
    re.MULTILINE,
)
_CAPTION_ROOM = 400
# ngrep -W byline shows each CR as a dot.
_DOTTED_REQUEST_LINE = re.compile(r" SIP/2\.0\.$", re.MULTILINE)


def read_pasted(data: bytes) -> Iterator[Arrival]:
    encoding = evident_encoding(data)  # PowerShell redirects into UTF-16
    text = data.decode(encoding, "replace") if encoding else decode(data)
    text = textwrap.dedent(re.sub(r"\r{0,2}\n|\r", "\n", text.removeprefix("\ufeff")))
    if _DOTTED_REQUEST_LINE.search(text):
        text = text.replace(".\n", "\n")
    starts = [line.start() for line in re.finditer("^", text, re.MULTILINE)]
    starts = [start for start in starts if REQUEST_LINE.match(text, start)]
    for start, end in zip(starts, [*starts[1:], len(text)], strict=False):
        arrival = Arrival(Message(text[start:end]))
        if caption := _CAPTION.search(text, max(0, start - _CAPTION_ROOM), start):
            written, source, host, port = caption.groups()
            arrival = arrival._replace(
                source=source.strip("[]"), destination=(host.strip("[]"), int(port))
            )
            with suppress(ValueError):
                moment = datetime.strptime(written[:26], "%Y/%m/%d %H:%M:%S.%f")
                arrival = arrival._replace(time=moment.timestamp())
        yield arrival
