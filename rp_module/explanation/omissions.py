"""What the input held that was not judged, or was not read as it stood."""

from collections import Counter
from enum import Enum


class Omission(Enum):
    """The sentence that tells the operator; {s} makes the plural."""

    RESPONSE = "Left out {n} response{s}, because only requests are judged."
    IN_DIALOG = "Left out {n} request{s} inside a call, because only initial requests are judged."
    REPEATED = "Left out {n} retransmitted or forwarded request{s}; the first copy is judged."
    OTHER_SERVER = "Left out {n} request{s} sent to another address than that of --proxy."

    NOT_SIP = "Left out {n} packet{s} without SIP."
    OTHER_CONNECTION = "Left out {n} TCP stream{s} without SIP."
    UNKNOWN_LINK = "Left out {n} packet{s} of link type {detail}; capture with -i any."
    UNKNOWN_WRAPPING = (
        "Left out {n} packet{s} with SIP inside an unknown wrapping ({detail}); "
        "capture on the server itself."
    )
    ENCRYPTED = "Left out {n} encrypted {detail}{s}; mirror the messages with HEP instead."
    DAMAGED = "Left out {n} damaged packet{s}."
    CUT_SHORT = "Left out {n} message{s} that the capture cut short; capture with -s 0."
    FRAGMENTS = (
        "Left out {n} datagram{s}, because datagrams that lack fragments cannot be read; "
        "capture by host, since a filter by port drops fragments."
    )
    GAP = "Left out what stood in {n} gap{s} of a TCP connection, where the capture missed data."
    TRUNCATED_FILE = "Left out the end of the file, which stops or is damaged inside a packet."

    SUMMARY = "Left out {n} request line{s} without headers, as in a list of packets."
    STRAY_LINE = "Left out {n} line{s} that could not be read as a header: {detail}"
    STRAY_MARK = "Left out {n} {detail} line{s} that stood outside the headers of any message."
    HEX_DUMP = "Left out a hex dump; give the capture itself, or convert the dump with text2pcap."
    SHORTENED = "Wireshark has shortened {n} header{s}; give the capture to have all read whole."
    DISSECTED_BODY = "Left out the body of {n} message{s}, which Wireshark does not show as text."
    MENDED = "Read the text without {detail}. On the wire, a server would not forgive that."


class Omissions:
    """Counts them while the input is read."""

    def __init__(self) -> None:
        self._counts: Counter[tuple[Omission, object]] = Counter()

    def add(self, omission: Omission, detail: object = "", count: int = 1) -> None:
        if count:
            self._counts[omission, detail] += count

    def sentences(self) -> list[str]:
        return [
            omission.value.format(n=count, s="s" * (count > 1), detail=detail)
            for (omission, detail), count in self._counts.items()
        ]
