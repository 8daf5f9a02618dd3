"""Compares two renderings of one request, as `$mbu` gives them."""

import re
from collections import Counter
from collections.abc import Iterator

Edit = tuple[str, ...]  # what to do, and its arguments

_LINE = re.compile(r"\n([^\s:]+)[ \t]*:[ \t]*(.*(?:\n[ \t].*)*)")
_OWN_ROUTE_PARAMETER = re.compile(r";(?:lr|r2|ftag|transport|sn)\b(?:=[^;]*)?")
_REBUILT = ("via", "v", "content-length", "l", "record-route")


def differences(present: str, wanted: str) -> Iterator[Edit]:
    """The edits that make one request of the other."""
    (head, _, body), (new_head, _, new_body) = (t.partition("\r\n\r\n") for t in (present, wanted))
    lines, new_lines = _lines(head), _lines(new_head)
    yield from _route_differences(*(_values(each, "record-route") for each in (lines, new_lines)))
    for name, value in Counter(lines) - Counter(new_lines):
        if name.lower() not in _REBUILT:
            yield "remove line", name, value
    for name, value in (Counter(new_lines) - Counter(lines)).elements():
        if name.lower() not in _REBUILT and _is_text(value):
            yield "append", name, value
    if body != new_body and _is_text(new_body):
        yield "body", new_body, "".join(_values(new_lines, "content-type")[:1])


def _route_differences(routes: list[str], new_routes: list[str]) -> Iterator[Edit]:
    added = new_routes[: len(new_routes) - len(routes)]
    # record_route() leaves the address out until it knows the socket, and the others do not.
    if added and not any(re.match(r"<sips?:(?:[^@]*@)?;", route) for route in added):
        yield from (("insert", "Record-Route", route) for route in added)
    elif new_routes != routes:
        if added:
            yield ("record-route",)
        had = "" if added else _route_parameters(routes[0])
        if parameters := _route_parameters(new_routes[0]).removeprefix(had):
            yield "route parameters", parameters


def _route_parameters(route: str) -> str:
    return _OWN_ROUTE_PARAMETER.sub("", "".join(route.partition(">")[0].partition(";")[1:]))


def _lines(head: str) -> list[tuple[str, str]]:
    return [(name, value.rstrip()) for name, value in _LINE.findall(head)]


def _values(lines: list[tuple[str, str]], field: str) -> list[str]:
    return [value for name, value in lines if name.lower() == field]


def _is_text(value: str) -> bool:
    return not re.search("[\0\ud800-\udfff]", value)
