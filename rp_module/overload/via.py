"""The Via parameters of RFC 7339 and RFC 7415: read, and written. Pure."""

import re
from collections.abc import Iterator
from typing import NamedTuple

LOSS, RATE = "loss", "rate"
SEQUENCE_UNITS = 100_000  # in 1.0 of oc-seq
_DEFAULT_VALIDITY_MS = 500
_LONGEST_VIA = 1000

_HEAD_END = re.compile(r"\n[\r\n]")
_LINE = re.compile(r"\n(?:via|v)[ \t]*+:(.*+(?:\n[ \t].*+)*+)", re.IGNORECASE | re.ASCII)
_QUOTED = r'"(?:[^"\\]++|\\.)*+"?'
_VIA = re.compile(rf'(?:[^,"]++|{_QUOTED})++', re.DOTALL)
# generic-param = token [ EQUAL gen-value ]
_PARAMETER = re.compile(rf';\s*+([^;="\s]*+)\s*+=?((?:[^;"]++|{_QUOTED})*+)', re.DOTALL)
# sent-protocol LWS host
_HOST = re.compile(r"[^/]*+/[^/]*+/\s*+\S++\s++(\[[^\]]*+\]|[^\s:;]++)")
_NUMBER = re.compile(r"[0-9]{1,18}")
# oc-seq = "oc-seq" EQUAL 1*12DIGIT "." 1*5DIGIT
_SEQUENCE = re.compile(r"([0-9]{1,12})(?:\.([0-9]{1,5}))?")
_NAMES = frozenset(("oc", "oc-algo", "oc-validity", "oc-seq"))


class Feedback(NamedTuple):
    """What a server tells its client."""

    algorithm: str
    value: int  # the percentage to hold back, or the requests a second to send
    validity_ms: int  # 0: there is no limit
    sequence: int | None

    def __str__(self) -> str:
        whole, fraction = divmod(self.sequence or 0, SEQUENCE_UNITS)
        return (
            f';oc={self.value};oc-algo="{self.algorithm}"'
            f";oc-validity={self.validity_ms};oc-seq={whole}.{fraction:05}"
        )


class Via:
    """One value of the header, as it stands in a message."""

    __slots__ = ("_rest", "parameters", "text")

    def __init__(self, text: str) -> None:
        self.text = text
        self.parameters: dict[str, str] = {}
        self._rest = text.partition(";")[0]  # all but the parameters of overload control
        for found in _PARAMETER.finditer(text):
            name, value = found[1].lower(), found[2].strip()
            # Kamailio can only add a second oc to its own responses, before or after the bare one.
            if value or name not in self.parameters:
                self.parameters[name] = value
            if name not in _NAMES:
                self._rest += found[0]

    @property
    def source(self) -> str:
        """The address that its request came from."""
        host = _HOST.match(self.text)
        return self.parameters.get("received") or (host[1] if host else "")

    @property
    def algorithm(self) -> str:
        """The one to use with a client that offers these; empty if there is none.

        The same offer always gets the same choice (RFC 7339 section 5.8).
        """
        if "oc" not in self.parameters:
            return ""
        offered = self._algorithms()
        return RATE if RATE in offered else LOSS if LOSS in offered else ""

    @property
    def has_feedback(self) -> bool:
        found = self.parameters
        return bool(found.get("oc")) or "oc-validity" in found or "oc-seq" in found

    def feedback(self) -> Feedback | None:
        """None unless it has feedback that is whole and well-formed."""
        found, algorithms = self.parameters, self._algorithms()
        validity = found.get("oc-validity") or str(_DEFAULT_VALIDITY_MS)
        sequence = _SEQUENCE.fullmatch(found.get("oc-seq", ""))
        if not _NUMBER.fullmatch(validity) or ("oc-seq" in found and not sequence):
            return None
        number = int(sequence[1] + (sequence[2] or "").ljust(5, "0")) if sequence else None
        if not int(validity):
            return Feedback(LOSS, 0, 0, number)
        if not _NUMBER.fullmatch(found.get("oc", "")) or algorithms not in ([LOSS], [RATE]):
            return None
        if algorithms == [LOSS] and int(found["oc"]) > 100:
            return None
        return Feedback(algorithms[0], int(found["oc"]), int(validity), number)

    def with_feedback(self, feedback: Feedback | None) -> str:
        return f"{self._rest.rstrip()}{feedback or ''}"

    def _algorithms(self) -> list[str]:
        names = self.parameters.get("oc-algo", LOSS).strip('"').lower().split(",")
        return [name.strip() for name in names]


def offer_text(with_rate: bool) -> str:
    return f'oc;oc-algo="{LOSS},{RATE}"' if with_rate else f'oc;oc-algo="{LOSS}"'


def via_texts(message: str) -> Iterator[str]:
    """From the top. One that a host could not find and replace by its text is given as empty."""
    end = _HEAD_END.search(message)
    for line in _LINE.findall(message, 0, end.start() if end else len(message)):
        for text in _VIA.findall(line):
            if text := text.strip():
                yield text if text.isascii() and len(text) <= _LONGEST_VIA else ""
