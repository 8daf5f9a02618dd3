"""The key `order`: one total order that keeps each namespace's own (RFC 4412 section 8)."""

from collections.abc import Iterator, Mapping
from typing import TypeVar

from rp_module.policy.faults import shown
from rp_module.policy.model import UNMARKED_RANK, ByRank, Level
from rp_module.policy.place import Place
from rp_module.policy.vocabulary import Vocabulary
from rp_module.sip.namespaces import Namespace
from rp_module.sip.rvalue import namespace_of

_UNMARKED = "unmarked"
_Setting = TypeVar("_Setting")
_Tie = list[tuple[str, Place]]


def compile_order(
    entries: list[list[str]] | None, namespaces: Mapping[str, Namespace], place: Place
) -> dict[str, Level]:
    entries = entries or [[name] for name in namespaces]
    ties = list(_ties(entries, Vocabulary(namespaces), place))
    _check(ties, namespaces)
    if not ties or all(value != _UNMARKED for value, _ in ties[-1]):
        ties.append([])
    levels = {}
    for position, tie in enumerate(ties):
        rank = UNMARKED_RANK + len(ties) - 1 - position
        for value, _ in tie:
            if value != _UNMARKED:
                name, _dot, priority = value.partition(".")
                levels[value] = Level(value, name, priority, rank, namespaces[name].algorithm)
    if not levels and not place.faults:
        place.fault("'order' names no r-value", "list some, or remove the key")
    return levels


def by_rank(
    entries: Mapping[str, _Setting], what: str, vocabulary: Vocabulary, place: Place
) -> ByRank[_Setting]:
    """For a key that gives a setting to an r-value and all above it."""
    settings: dict[int, _Setting] = {}
    for text, setting in entries.items():
        here = place.at(text)
        value = here.parsed(vocabulary.understood, text)
        if value and settings.setdefault(vocabulary.levels[value].rank, setting) != setting:
            here.fault(f"{value!r} ties with a value that has another {what}", "keep one of them")
    return tuple(sorted(settings.items(), reverse=True))


def _ties(entries: list[list[str]], vocabulary: Vocabulary, place: Place) -> Iterator[_Tie]:
    for words, entry in place.each(entries):
        tie: _Tie = []
        for word, here in entry.each(words):
            if word.lower() == _UNMARKED:
                tie.append((_UNMARKED, here))
            elif "." in word:
                if value := here.parsed(vocabulary.listed, word):
                    tie.append((value, here))
            elif name := here.parsed(vocabulary.namespace, word):
                if len(words) > 1:
                    here.fault(f"the namespace {shown(word)} is in a tie", "tie single r-values")
                else:
                    yield from ([(v, here)] for v in reversed(vocabulary.namespaces[name].values))
        if tie:
            yield tie


def _check(ties: list[_Tie], namespaces: Mapping[str, Namespace]) -> None:
    seen: dict[str, Place] = {}
    previous: dict[str, tuple[str, _Tie]] = {}  # by namespace
    for tie in ties:
        for value, here in tie:
            if value in seen:
                cause = f"{value!r} is in the order already, on line {seen[value].line}"
                here.fault(cause, "give each value one place")
                continue
            seen[value] = here
            if value == _UNMARKED:
                if tie is not ties[-1]:
                    here.fault("'unmarked' is above an r-value", "move it to the last entry")
                continue
            namespace = namespaces[namespace_of(value)]
            above, its_tie = previous.get(namespace.name, (value, []))
            previous[namespace.name] = value, tie
            if its_tie is tie:
                cause = f"{above!r} and {value!r} tie, but are of one namespace"
                here.fault(cause, "give each an entry of its own")
            elif namespace.values.index(above) < namespace.values.index(value):
                here.fault(
                    f"{above!r} (line {seen[above].line}) is above {value!r}, "
                    f"but {namespace.name} ranks them the other way round",
                    f"put {value!r} first (RFC 4412 section 8.1)",
                )
