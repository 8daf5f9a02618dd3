"""The key `namespaces`."""

from dataclasses import replace

from rp_module.policy.document import NamespaceKeys
from rp_module.policy.faults import BadValueError, shown, suggestion
from rp_module.policy.place import Place
from rp_module.sip.namespaces import REGISTERED, Namespace
from rp_module.sip.rvalue import TOKEN_NODOT

MOST_LEVELS = 256
_LONGEST_TOKEN = 64
_RESERVED = ("all", "none", "unmarked")  # words of `egress`, the metrics and `order`


def compile_namespaces(entries: list[NamespaceKeys], place: Place) -> dict[str, Namespace]:
    namespaces: dict[str, Namespace] = {}
    for keys, here in place.each(entries):
        namespace = None if here.pruned else here.parsed(_namespace, keys)
        if not (namespace := namespace or _as_intended(keys)):
            continue
        if namespace.name in namespaces:
            here.fault(f"the namespace {shown(keys.name)} is listed twice", "keep one entry")
        namespaces.setdefault(namespace.name, namespace)
    return namespaces


def _as_intended(keys: NamespaceKeys) -> Namespace | None:
    """Stands in for a refused entry, so that each use of its values is not a fault as well."""
    name = keys.name.lower()
    levels = tuple(dict.fromkeys(level.lower() for level in keys.levels or ()))[:MOST_LEVELS]
    if name in REGISTERED or not levels or not TOKEN_NODOT.fullmatch(name):
        return REGISTERED.get(name)
    return Namespace(name, levels, "queue")


def _token(text: str) -> str:
    if len(text) > _LONGEST_TOKEN or not TOKEN_NODOT.fullmatch(text):
        raise BadValueError(
            f"{shown(text)} cannot name a namespace or a level",
            f"use up to {_LONGEST_TOKEN} letters, digits and hyphens, without a dot",
        )
    return text.lower()


def _namespace(keys: NamespaceKeys) -> Namespace:
    name = _token(keys.name)
    levels = tuple(map(_token, keys.levels or ()))
    if registered := REGISTERED.get(name):
        if levels and levels != registered.levels:
            raise BadValueError(
                f"{name!r} is registered with the levels {', '.join(registered.levels)}",
                "remove 'levels', and leave unwanted values out of 'order'",
            )
        return replace(registered, algorithm=keys.algorithm or registered.algorithm)
    if name in _RESERVED:
        raise BadValueError(f"{name!r} is a word of the policy format", "choose another name")
    if not levels:
        declare = "declare it as {name: ..., levels: [...], algorithm: ...}"
        raise BadValueError(
            f"{name!r} is not a registered namespace", suggestion(name, REGISTERED, declare)
        )
    if len(levels) > MOST_LEVELS:
        raise BadValueError(f"{name!r} has {len(levels)} levels", f"keep to {MOST_LEVELS}")
    if repeated := [level for level in levels if levels.count(level) > 1]:
        raise BadValueError(f"{name!r} has the level {repeated[0]!r} twice", "list each once")
    if not keys.algorithm:
        raise BadValueError(
            f"the private namespace {name!r} has no algorithm",
            "add 'algorithm: preemption' or 'algorithm: queue'",
        )
    return Namespace(name, levels, keys.algorithm)
