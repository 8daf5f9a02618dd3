"""What is wrong with a policy, and where."""

import re
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from traceback import clear_frames
from typing import NamedTuple

_LONGEST_SHOWN = 80
_PASSWORD = re.compile(r"(://[^:/@]*:).*(?=@)|((?:password|passwd|pwd)=)[^&\s]*", re.I | re.S)


class Fault(NamedTuple):
    """One mistake in a policy or a table."""

    file: str
    line: int  # a table's row; 0 for the file as a whole
    cause: str  # holds the offending value
    remedy: str

    def __str__(self) -> str:
        where = f"{self.file}:{self.line}" if self.line else self.file
        return " ".join(f"{where}: {self.cause}; {self.remedy}".splitlines())


class PolicyError(Exception):
    """A policy cannot be used. It carries every fault that was found."""

    def __init__(self, faults: Iterable[Fault]) -> None:
        self.faults = tuple(dict.fromkeys(faults))
        super().__init__(self.faults)

    def __str__(self) -> str:
        return "\n".join(map(str, self.faults))


class BadValueError(ValueError):
    """A fault raised by code that sees the value but not where it stands."""

    def __init__(self, cause: str, remedy: str) -> None:
        super().__init__(cause, remedy)
        self.cause = cause
        self.remedy = remedy


@contextmanager
def within_memory(file: str, line: int = 0) -> Iterator[None]:
    """Running out of memory is a fault like any other, so the old policy stays in force."""
    report = sys.unraisablehook

    def report_others(failure: "sys.UnraisableHookArgs") -> None:
        if failure.exc_type is not MemoryError:
            report(failure)

    # A generator that is closed on the way out runs out too, and Python would print that.
    sys.unraisablehook = report_others
    try:
        yield
    except MemoryError as error:
        clear_frames(error.__traceback__)  # they hold what has filled it
        cause = "there is not enough memory to load it with all its users"
        remedy = "raise the process's memory limit, or replace rows by prefixes or domains"
        raise PolicyError([Fault(file, line, cause, remedy)]) from None
    finally:
        sys.unraisablehook = report


def shown(value: str) -> str:
    """A value for a message: quoted, on one line, short, and without a URL's password."""
    text = _PASSWORD.sub(r"\1\2***", value[:4096])
    return repr(text if len(text) <= _LONGEST_SHOWN else text[:_LONGEST_SHOWN] + "...")


def suggestion(wrong: str, right: Iterable[str], otherwise: str = "") -> str:
    """The remedy for a wrong word: the nearest right one, or else all of them."""
    choices = list(right)
    if nearest := get_close_matches(wrong[:_LONGEST_SHOWN].lower(), choices, n=1):
        return f"did you mean {nearest[0]!r}?"
    return otherwise or f"use one of {', '.join(choices)}"
