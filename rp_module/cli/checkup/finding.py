"""What a check has to say."""

from typing import Literal, NamedTuple


class Finding(NamedTuple):
    """One line of `rpctl doctor`'s report, with its remedy."""

    level: Literal["ok", "warning", "fault"]
    text: str
    remedy: str = ""


def ok(text: str) -> Finding:
    return Finding("ok", text)


def warning(text: str, remedy: str) -> Finding:
    return Finding("warning", text, remedy)


def fault(text: str, remedy: str) -> Finding:
    return Finding("fault", text, remedy)
