"""Log lines: one for each event, at a bounded rate, with text from the wire kept as text."""

import json
import time
import traceback
from collections.abc import Callable
from typing import Literal

Severity = Literal["notice", "warning", "error"]

_LONGEST_FIELD = 200
_LINES_A_SECOND = {"notice": 20, "warning": 20, "error": 2}  # in each process
_BURST_SECONDS = 5


def _line(event: str, fields: dict[str, str]) -> str:
    # JSON strings: ASCII, on one line, and with no quote left open.
    pairs = (f"{name}={json.dumps(text[:_LONGEST_FIELD])}" for name, text in fields.items())
    return f"resource-priority: {event} {' '.join(pairs)}"


class Log:
    """One process's lines, which `emit` hands to the server's own log."""

    def __init__(self, emit: Callable[[Severity, str], None]) -> None:
        self._emit = emit
        self._busy_until: dict[Severity, float] = {}
        self._left_out = 0

    def has_room(self, severity: Severity) -> bool:
        """Take room for one line, or count it as left out."""
        now = time.monotonic()
        busy_until = max(now, self._busy_until.get(severity, 0.0))
        if busy_until - now > _BURST_SECONDS:
            self._left_out += 1
            return False
        self._busy_until[severity] = busy_until + 1 / _LINES_A_SECOND[severity]
        return True

    def always(self, severity: Severity, event: str, **fields: str) -> None:
        if self._left_out:
            fields["lines_left_out"], self._left_out = str(self._left_out), 0
        self._emit(severity, _line(event, fields))

    def write(self, severity: Severity, event: str, **fields: str) -> None:
        if self.has_room(severity):
            self.always(severity, event, **fields)

    def error(self, stage: str, error: Exception) -> None:
        if self.has_room("error"):
            frame = traceback.extract_tb(error.__traceback__)[-1]
            at = f"{frame.filename.rpartition('rp_module/')[2]}:{frame.lineno}"
            self.always(
                "error", "error", stage=stage, cause=f"{type(error).__name__}: {error}", at=at
            )
