"""SIP requests in text, as people copy it from sngrep or a log."""

import re
import textwrap
from collections.abc import Iterator
from contextlib import suppress
from datetime import datetime

from rp_module.explanation.arrival import REQUEST_LINE, Arrival
from rp_module.sip.message import Message

# What sngrep and ngrep write above a message.
_CAPTION = re.compile(
    r"^(?:[UT] )?(\d{4}/\d\d/\d\d \d\d:\d\d:\d\d\.\d+) (\S+):\d+ -> (\S+):(\d+).*\s*\Z",
    re.MULTILINE,
)
_CAPTION_ROOM = 400


def read_pasted(text: str) -> Iterator[Arrival]:
    text = textwrap.dedent(text.removeprefix("\ufeff").replace("\r\n", "\n"))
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
