"""What leaves towards a peer, and what a response may carry."""

from collections.abc import Collection, Iterable

from rp_module.decision.grants import up_to
from rp_module.policy.model import Peer, Policy
from rp_module.sip.rvalue import namespace_of, parse_marking

VERSTAT_PASSED = "RPH-Validation-Passed"


def towards(peer: Peer | None, values: tuple[str, ...]) -> tuple[str, ...]:
    egress = peer.egress if peer else None
    if egress is None:
        return values
    kept: dict[str, str] = {}
    mapped = []
    for spelling in values:
        value = spelling.lower()
        if value in egress.map:
            mapped.append(egress.map[value])
        elif not (egress.strip_all or {value, namespace_of(value)} & egress.strip):
            kept[value] = spelling
    for value in mapped:
        # A namespace appears once (RFC 4412 section 3.1): the call's own value there stands.
        if namespace_of(value) not in map(namespace_of, kept):
            kept[value] = value
    return tuple(kept.values())


def is_verified(leaving: Collection[str], vouched: Collection[str]) -> bool:
    """Whether values go on, and valid PASSporTs cover them all, understood or not."""
    return bool(leaving) and all(value.lower() in vouched for value in leaving)


def repeating(granted: Iterable[str], values: tuple[str, ...], policy: Policy) -> tuple[str, ...]:
    """The values with a dialog's own among them, in place of any lower in their namespaces."""
    levels = policy.levels
    spellings = {spelling.lower(): spelling for spelling in values}
    for level in filter(None, map(levels.get, granted)):
        rival = next((each for each in spellings if namespace_of(each) == level.namespace), "")
        if not rival or (rival in levels and levels[rival].rank < level.rank):
            spellings.pop(rival, None)
            spellings[level.value] = level.value
    return tuple(spellings.values())


def response_values(
    marks: str, granted: Collection[str], upstream: Peer | None, policy: Policy
) -> tuple[str, ...] | None:
    """The values that a response keeps (RFC 4412 section 4.7.3); None if it stays as it is."""
    marking = parse_marking(marks, policy.namespaces)
    allowed = up_to(granted, policy)
    kept = tuple(
        spelling
        for value, spelling in marking.spellings.items()
        if value in allowed or value not in policy.levels
    )
    kept = towards(upstream, repeating(granted, kept, policy) if policy.repeat_marks else kept)
    return None if not marking.malformed and kept == tuple(marking.spellings.values()) else kept
