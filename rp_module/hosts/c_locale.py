"""In a UTF-8 locale, a host's regular expression would stop at a stray byte."""

import locale
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def c_locale() -> Iterator[None]:
    before = locale.setlocale(locale.LC_CTYPE)
    locale.setlocale(locale.LC_CTYPE, "C")
    try:
        yield
    finally:
        locale.setlocale(locale.LC_CTYPE, before)
