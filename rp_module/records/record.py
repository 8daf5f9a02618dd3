"""One call's record, and its line in the file."""

import json
from datetime import UTC, datetime

from msgspec import Struct, to_builtins

from rp_module.sip.message import encode

_LONGEST_TEXT = 512


class OtherCall(Struct, frozen=True):
    """The call that has preempted this one."""

    call_id: str
    value: str | None


class CallRecord(Struct, kw_only=True):
    """The fields of a line, in order. Here its times are seconds since 1970."""

    time: float
    call_id: str
    method: str = "INVITE"
    in_dialog: bool = False
    caller: str
    callee: str
    source: str
    peer: str | None = None
    user: str | None = None
    asked: list[str] = []
    granted: list[str] = []
    value: str | None = None
    emergency: bool = False
    callback: bool = False
    outcome: str
    response: int | None = None
    reasons: list[str] = []
    pools: list[str] = []
    wait: float = 0.0
    answered: float | None = None
    ended: float | None = None
    duration: float | None = None
    end: str | None = None
    preempted_by: OtherCall | None = None
    preempted: list[str] = []
    mode: str = "enforce"
    node: str | None = None

    def grant_only(self, value: str | None) -> None:
        self.granted, self.value = [value] if value else [], value

    def line(self) -> bytes:
        fields = to_builtins(self)
        for name in ("time", "answered", "ended"):
            fields[name] = fields[name] and _timestamp(fields[name])
        return (
            json.dumps(fields, separators=(",", ":")).encode() + b"\n"
        )  # ASCII, whatever it holds


def wire_text(text: str) -> str:
    """Of bounded length, and with each byte that is not UTF-8 spelled out."""
    text = text[:_LONGEST_TEXT]
    return text if text.isascii() else encode(text).decode("utf-8", "backslashreplace")


def _timestamp(seconds: float) -> str:
    text = datetime.fromtimestamp(seconds, UTC).isoformat(timespec="milliseconds")
    return text.replace("+00:00", "Z")
