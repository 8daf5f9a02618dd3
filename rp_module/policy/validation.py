"""Holds the YAML tree to `PolicyKeys`, and words pydantic's findings for an operator."""

import re
from collections.abc import Iterator, Sequence
from typing import Any, get_args

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from rp_module.policy.document import Keys, PolicyKeys
from rp_module.policy.faults import BadValueError, shown, suggestion
from rp_module.policy.place import Place
from rp_module.policy.scalars import kind_of
from rp_module.policy.yaml_tree import ListNode, MappingNode

_Steps = Sequence[str | int]
# With every entry commented out, a section is simply absent. Anywhere else an empty value is
# refused: an empty `destinations` or `match` would mean "everything".
MAY_BE_EMPTY = (
    *("peers", "users", "tables", "routes", "pools", "sessions", "overload"),
    *("emergency", "access_numbers", "callbacks", "passport", "cluster", "dscp"),
)
_MOST_SUGGESTIONS = 1000  # the search for a nearest key is slow


def validate(root: Place) -> PolicyKeys | None:
    """Reports each fault and prunes the faulty part, so that the rest is checked further."""
    tree = root.node
    if not isinstance(tree, MappingNode):
        found = "text" if isinstance(tree, str) else kind_of(tree)
        root.fault(f"expected a policy, found {found}", "start from the output of 'rpctl init'")
        return None
    for key in MAY_BE_EMPTY:
        if tree.get(key, "") is None:
            del tree[key]
    _widen_short_lists(root.at("passport"))
    empty = list(_empty_values(root, ()))
    report = True
    while True:
        try:
            keys, errors = PolicyKeys.model_validate(tree), []
        except ValidationError as error:
            keys, errors = None, error.errors(include_url=False)
        faulty = {_faulty_part(error) for error in errors}
        if report:
            _report(root, errors, [steps for steps in empty if steps not in faulty])
            faulty.update(empty)
            report = False
        if not faulty:
            return keys
        faulty.discard(("version",))
        tree["version"] = "1"
        if ("namespaces",) in faulty:
            return None
        _prune(root, faulty)


def _widen_short_lists(passport: Place) -> None:
    """A mapping that stands for a list of one becomes that list, so that its faults have lines."""
    authorities = passport.at("authorities").node
    owners = [(each, "crl") for each in authorities] if isinstance(authorities, ListNode) else []
    for owner, key in [(passport.node, "sign"), *owners]:
        if isinstance(owner, MappingNode) and isinstance(owner.get(key), MappingNode):
            items = ListNode()
            items.append(owner[key])
            items.lines.append(owner.lines[key])
            owner[key] = items


def _empty_values(place: Place, steps: tuple[str | int, ...]) -> Iterator[tuple[str | int, ...]]:
    node = place.node
    if isinstance(node, MappingNode | ListNode):
        for step, child in node.items() if isinstance(node, MappingNode) else enumerate(node):
            if child is None:
                yield (*steps, step)
            elif not isinstance(child, str):
                yield from _empty_values(place.at(step), (*steps, step))


def _faulty_part(error: ErrorDetails) -> tuple[str | int, ...]:
    steps = error["loc"]
    return steps[:-1] if error["type"] == "missing" and len(steps) > 1 else steps


def _report(root: Place, errors: list[ErrorDetails], empty: list[tuple[str | int, ...]]) -> None:
    for steps in empty:
        _locate(root, steps).fault(f"{_name(steps)} has no value", "give it one, or remove it")
    for error in errors:
        place = _locate(root, error["loc"])
        place.fault(*_wording(error, suggest=len(root.faults) < _MOST_SUGGESTIONS))


def _locate(place: Place, steps: _Steps) -> Place:
    for step in steps:
        place = place.at(step)
    return place


def _name(steps: _Steps) -> str:
    return shown(".".join(step for step in steps if isinstance(step, str)))


def _wording(error: ErrorDetails, suggest: bool) -> tuple[str, str]:
    steps, kind, context = error["loc"], error["type"], error.get("ctx", {})
    name, found = _name(steps), kind_of(error["input"])
    if kind == "extra_forbidden":
        key = str(steps[-1])
        if "@" in key and steps[0] in ("tables", "cluster"):  # the tail of a password
            return f"a URL in {_name(steps[:-1])} is cut at a comma", "put it in quotes"
        within = f" in {_name(steps[:-1])}" if steps[:-1] else ""
        remedy = suggestion(key, _keys_at(steps[:-1])) if suggest else "remove it"
        return f"unknown key {shown(key)}{within}", remedy
    if kind == "missing":
        return f"{name} is missing", "add it"
    if error["input"] is None:
        return f"{name} has no value", "give it one, or remove it"
    if isinstance(bad := context.get("error"), BadValueError):
        return f"{name}: {bad.cause}", bad.remedy
    if kind == "literal_error":
        words = re.findall(r"'([^']+)'", context["expected"])
        return f"{name} cannot be {found}", f"use one of {', '.join(words)}"
    if kind == "too_short":
        return f"{name} is an empty list", "give it an entry"
    if kind == "too_long":
        return f"{name} has too many entries", f"keep to {context['max_length']}"
    if kind == "list_type":
        return f"{name}: expected a list, found {found}", "start each entry with '- '"
    return f"{name}: expected a mapping, found {found}", "write it as {key: value, ...}"


def _keys_at(steps: _Steps) -> list[str]:
    keys: type[Keys] = PolicyKeys
    remaining = iter(steps)
    for step in remaining:
        if isinstance(step, str):
            annotation = keys.model_fields[step].annotation
            if get_args(annotation)[:1] == (str,):
                next(remaining)  # the operator's name for a peer or a pool
            keys = next(_classes_in(annotation))
    return [field.alias or name for name, field in keys.model_fields.items()]


def _classes_in(annotation: Any) -> Iterator[type[Keys]]:
    if arguments := get_args(annotation):
        for argument in arguments:
            yield from _classes_in(argument)
    elif isinstance(annotation, type) and issubclass(annotation, Keys):
        yield annotation


def _prune(root: Place, faulty: set[tuple[str | int, ...]]) -> None:
    doomed: dict[tuple[int, Any], MappingNode | ListNode] = {}
    for steps in faulty:
        # A short form has fewer levels than pydantic's path: the last one written is removed.
        place, last = root, None
        for step in steps:
            node = place.node
            if not isinstance(node, MappingNode | ListNode):
                break
            node.pruned = True
            place, last = place.at(step), (node, step)
        if last:
            doomed[id(last[0]), last[1]] = last[0]
    # Items go from the end of each list, so that the indexes of the others hold.
    for (_, step), node in sorted(doomed.items(), key=lambda item: item[0], reverse=True):
        del node[step]
        if isinstance(node, ListNode):
            del node.lines[step]
