"""What the adapter needs and Kamailio has no function for, taken from its own process.

Nothing here depends on a structure's layout. If a symbol or a value is not found, the call goes on
with Kamailio's defaults.
"""

import ctypes
import re
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import NamedTuple

TICKS_PER_SECOND = 16
_WORDS_OF_A_TRANSACTION = 256  # its timers are within these, and its branches follow it in memory
_SLACK = 2 * TICKS_PER_SECOND
_OWN_VIA_XAVP = b"_rp_via"


class Timers(NamedTuple):
    """A transaction's timers, in ticks. 0 stands for tm's default."""

    fr: int = 0
    fr_inv: int = 0
    lifetime: int = 0  # what is left of it


@cache
def _core() -> ctypes.CDLL:
    return ctypes.CDLL(None)


@cache
def _get_t() -> Callable[[], int | None]:
    (path,) = set(re.findall(r" (/.*/tm\.so)\b", Path("/proc/self/maps").read_text()))
    function = ctypes.CDLL(path).get_t
    function.restype = ctypes.c_void_p
    return function


def is_native_script() -> bool:
    """Whether the cfg's own routes run, and not a KEMI engine's functions."""
    try:
        engine = _core().sr_kemi_eng_get
    except AttributeError:
        return False
    engine.restype = ctypes.c_void_p
    return engine() is None


def replaced_timers(new: Timers, set_them: Callable[[], None]) -> Timers:
    """The current transaction's timers before `set_them` gave it the `new` ones, which must differ.

    tm can set them but not tell them. So its memory is read before and after, and the words that
    have taken the new values show the old ones.
    """
    try:
        address, now = _get_t()(), _core().get_ticks_raw()
    except (AttributeError, OSError, ValueError):
        address = None
    if address in (None, ctypes.c_void_p(-1).value):
        set_them()
        return Timers()
    words = (ctypes.c_uint32 * _WORDS_OF_A_TRANSACTION).from_address(address or 0)
    before = list(words)
    set_them()
    changes = [(old, word) for old, word in zip(before, words, strict=True) if old != word]

    def old_value(value: int, slack: int = 0) -> int | None:
        return next((old for old, word in changes if (word - value) % 2**32 <= slack), None)

    end = old_value(now + new.lifetime, _SLACK)
    return Timers(
        fr=old_value(new.fr) or 0,
        fr_inv=old_value(new.fr_inv) or 0,
        lifetime=0 if end is None else max(1, ctypes.c_int32(end - now).value),
    )


@cache
def _bind_address() -> ctypes.c_void_p:
    try:
        return ctypes.c_void_p.in_dll(_core(), "bind_address")
    except ValueError:
        return ctypes.c_void_p()


def default_socket() -> int:
    """The socket that a request leaves by if nothing chooses another. All processes name it so."""
    return _bind_address().value or 0


def set_default_socket(socket: int) -> None:
    """For a resumed request, which has none. tm puts back its own as the route ends."""
    _bind_address().value = socket


class _Str(ctypes.Structure):
    """Kamailio's `str`."""

    _fields_ = (("s", ctypes.c_char_p), ("len", ctypes.c_int))


@cache
def via_parameters_xavp() -> str:
    """The name in the core's `xavp_via_params`, which is set here if the script has not set it.

    A cfg cannot read that setting, so the include could only overwrite the script's.
    """
    setting = _Str.in_dll(_core(), "_ksr_xavp_via_params")
    if not setting.len:
        setting.s, setting.len = _OWN_VIA_XAVP, len(_OWN_VIA_XAVP)
    return bytes(setting.s[: setting.len]).decode()
