"""Changes to a request that Kamailio would forget.

tm saves a request's changes once, when it is first suspended or relayed. Those of a resumed route
or a failure route hold for that one attempt, so they are noted and made again for the next. A
branch that tsilo or a branch-failure route adds gets them in its branch route.
"""

import json
import re

import KSR

from rp_module.hosts.c_locale import c_locale
from rp_module.hosts.kamailio.differences import Edit, differences
from rp_module.hosts.kamailio.ksr import log_muted, read
from rp_module.proxy.guard import NOTHING_TO_DO
from rp_module.sip.message import Message

_REMOVALS = ("remove", "remove line", "replace")
_BEYOND_ANY_BRANCH = 1 << 16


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
    if not (attempt := KSR.pv.geti("$avp(_rp_edits_attempt)")):
        return
    edits = _noted()
    if attempt != _attempt():
        for edit in (*_load("$avp(_rp_scripts_edits)"), *edits):
            _apply(edit)
        KSR.pv.sets("$avp(_rp_scripts_edits)", "[]")
    _store(edits)  # the script may have added branches since


def cover_all_branches() -> None:
    """For a script that may now add any number and relay them, without calling RP again."""
    KSR.pv.seti("$avp(_rp_edits_last_branch)", _BEYOND_ANY_BRANCH)


def are_noted() -> bool:
    return bool(KSR.pv.geti("$avp(_rp_edits_attempt)"))


def repeat_for_branch() -> None:
    """In a branch route. Removals are made for every branch, so no miscount can forge a mark."""
    is_late = KSR.pv.geti("$T_branch_idx") > KSR.pv.geti("$avp(_rp_edits_last_branch)")
    for edit in _noted():
        if is_late or edit[0] in _REMOVALS:
            _apply(edit)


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
    return Message(_edited()).first("contact")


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
    if KSR.pv.get("$avp(_rp_plan)") is None:  # without which the cfg calls Python no more
        KSR.pv.sets("$avp(_rp_plan)", NOTHING_TO_DO)
    KSR.pv.sets("$avp(_rp_edits)", json.dumps(edits))
    KSR.pv.seti("$avp(_rp_edits_attempt)", _attempt())
    KSR.pv.seti("$avp(_rp_edits_last_branch)", KSR.pv.geti("$T_branch_idx"))
