"""Changes to a request that Kamailio would forget.

tm saves a request's changes once, when it is first suspended or relayed. Those of a resumed route
or a failure route hold for that one attempt, so they are noted and made again for the next.
"""

import json
import re
from collections import Counter
from collections.abc import Iterator

import KSR

from rp_module.hosts.c_locale import c_locale
from rp_module.hosts.kamailio.ksr import log_muted, read

Edit = tuple[str, ...]  # what to do, and its arguments

_LINE = re.compile(r"\n([^\s:]+)[ \t]*:[ \t]*(.*(?:\n[ \t].*)*)")
_OWN_ROUTE_PARAMETER = re.compile(r";(?:lr|r2|ftag|transport|sn)\b(?:=[^;]*)?")
_REBUILT = ("via", "v", "content-length", "l", "record-route")


def _remove_line(name: str, value: str) -> None:
    # KSR takes no stray bytes, so a line that has some is found by its longest clean part.
    part = max(re.split("[^\x01-\x7f]", value), key=len)
    KSR.textops.remove_hf_match(name, "eq" if part == value else "in", part)


def _add_route_parameters(parameters: str) -> None:
    # After record_route_preset(), rr adds them and then logs CRITICAL for want of a second header.
    with log_muted():
        KSR.rr.add_rr_param(parameters)


def _apply(edit: Edit) -> None:
    match edit:
        case "remove", name:
            KSR.hdr.remove(name)
        case "remove line", name, value:
            _remove_line(name, value)
        case "replace", pattern, text:
            with c_locale():
                KSR.textops.replace_all(pattern, text)
        case "append", name, value:
            KSR.hdr.append(f"{name}: {value}\r\n")
        case "insert", name, value:
            KSR.hdr.insert(f"{name}: {value}\r\n")
        case ("record-route",):
            KSR.rr.record_route()
        case "route parameters", parameters:
            _add_route_parameters(parameters)
        case "body", body, content_type:
            KSR.textops.set_body(body, content_type)


def make(*edit: str) -> None:
    """Change the message in hand."""
    _apply(edit)
    if KSR.tmx.t_is_failure_route() > 0:
        _store([*_noted(), edit])


def repeat() -> None:
    """In a resumed route or a failure route: make those of earlier attempts again."""
    if (attempt := KSR.pv.geti("$avp(_rp_edits_attempt)")) and attempt != _attempt():
        edits = _noted()
        for edit in (*_load("$avp(_rp_scripts_edits)"), *edits):
            _apply(edit)
        KSR.pv.sets("$avp(_rp_scripts_edits)", "[]")
        _store(edits)


def keep_scripts_edits() -> None:
    """Before the suspension of a request that the script has resumed from one of its own."""
    if KSR.tmx.t_is_failure_route() > 0:
        KSR.pv.sets("$avp(_rp_edited)", json.dumps(_edited()))


def find_scripts_edits() -> None:
    """In a resumed route of its own: reading a request's changes spoils them for relaying."""
    wanted = json.loads(read(KSR.pv.get, "$avp(_rp_edited)"))
    for edit in _noted():
        _apply(edit)
    KSR.pv.sets("$avp(_rp_scripts_edits)", json.dumps(list(differences(_edited(), wanted))))
    _store(_noted())


def edited_contact() -> str:
    """Only once the request has been relayed, for the same reason."""
    head = _edited().partition("\r\n\r\n")[0]
    return next((value for name, value in _lines(head) if name.lower() in ("contact", "m")), "")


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


def _edited() -> str:
    with log_muted():  # it complains of a Record-Route that has no socket yet
        return read(KSR.pv.get, "$mbu")


def _attempt() -> int:
    """Each relay and each suspension adds a branch to the transaction."""
    return KSR.pv.geti("$T_branch_idx") - KSR.pv.geti("$branch(count)") + 1


def _load(variable: str) -> list[Edit]:
    return list(map(tuple, json.loads(read(KSR.pv.get, variable) or "[]")))


def _noted() -> list[Edit]:
    return _load("$avp(_rp_edits)")


def _store(edits: list[Edit]) -> None:
    KSR.pv.sets("$avp(_rp_edits)", json.dumps(edits))
    KSR.pv.seti("$avp(_rp_edits_attempt)", _attempt())
