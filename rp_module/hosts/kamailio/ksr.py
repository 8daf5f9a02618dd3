"""What every user of KSR needs."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import KSR

from rp_module.sip.message import decode

L_BUG = -4  # the log level at which Kamailio tells of nothing but its own bugs
# tm takes milliseconds, and multiplies them by 16 in 32 bits to get its ticks.
_LONGEST_TIMER_MS = 250_000_000


def milliseconds(seconds: float) -> int:
    return min(round(seconds * 1000), _LONGEST_TIMER_MS)


def read(getter: Callable[..., object], *arguments: str) -> str:
    """KSR raises on bytes that are not UTF-8, but its exception holds them."""
    try:
        value = getter(*arguments)
    except UnicodeDecodeError as error:
        return decode(error.object)
    return value if isinstance(value, str) else ""


@contextmanager
def log_muted() -> Iterator[None]:
    """For a call that logs an error where nothing is wrong, such as a lost race."""
    KSR.kex.setdebug(L_BUG)
    try:
        yield
    finally:
        KSR.kex.resetdebug()
