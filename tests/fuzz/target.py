"""A parser with what must hold for it, and the ways in which its samples are spoiled."""

from collections.abc import Callable
from typing import Any, NamedTuple

_PIECES = (
    *'\0\1\x1c\t\r\n "\\<>@:;,.%-=[]019',
    *"\udcff\u00a0\u00b2\u0661\u017f\u212a",
    *("9" * 5000, '"' * 99, "\r\n", "\r\n ", "\r\n\r\n"),
)


class Target(NamedTuple):
    read: Callable[[str], Any]  # the product alone, so that it can be timed
    check: Callable[[str, Any], None]  # of a text and what was read from it
    samples: tuple[str, ...]
    words: tuple[str, ...] = ()  # of its grammar

    def run(self, text):
        self.check(text, self.read(text))

    def mutated(self, text, generator):
        for _ in range(generator.choice([1, 1, 2, 3, 6])):
            start = generator.randint(0, len(text))
            own = ("", text[start : start + 30] * 2, *self.words)
            piece = generator.choice(generator.choice([_PIECES, own]))
            text = text[:start] + piece + text[start + generator.choice([0, 0, 1, 5]) :]
        return text
