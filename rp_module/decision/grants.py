"""Which values a caller may use."""

from collections.abc import Iterable

from rp_module.decision.case import Case
from rp_module.policy.model import Grant, Policy


def up_to(ceilings: Iterable[str], policy: Policy) -> set[str]:
    """The understood values at or below each ceiling in its namespace."""
    tops = [policy.levels[value] for value in ceilings if value in policy.levels]
    return {
        level.value
        for top in tops
        for level in policy.levels.values()
        if level.namespace == top.namespace and level.rank <= top.rank
    }


def grants_of(case: Case) -> list[Grant]:
    """The user's grant and the peer's, where they count."""
    grants = [case.user.grant] if case.user.grant else []
    if case.peer and (case.attestation.values or not case.peer.require_passport):
        grants.append(case.peer.grant)
    return grants


def allowed_values(case: Case, policy: Policy) -> set[str]:
    allowed = set(case.attestation.values)
    if case.dialog_values:
        allowed |= up_to(case.dialog_values, policy)
    if access := case.access():
        allowed |= up_to([access.value], policy)
    for grant in grants_of(case):
        allowed |= grant.allow
    return allowed


def callers_own(case: Case) -> set[str]:
    """The values that rest on who the caller is, and not on this call's number or PASSporT."""
    own = set(case.user.grant.allow if case.user.grant else ())
    if case.peer and not case.peer.require_passport:
        own |= case.peer.grant.allow
    return own


def per_call_values(policy: Policy) -> set[str]:
    """The values that a call can gain by what it dials, as a callback, or by PASSporT."""
    marks = policy.emergency.value, policy.callbacks.value
    dialled = (each.value for each in policy.access_numbers if not each.authorize)
    values = up_to([*filter(None, marks), *dialled], policy)
    for authority in policy.passport.authorities if policy.passport else ():
        values |= authority.allow
    for peer in policy.peers.all:
        values |= peer.grant.allow if peer.require_passport else set()
    return values


def offered_values(case: Case, policy: Policy, own_only: bool = False) -> tuple[str, ...] | None:
    """What Accept-Resource-Priority lists for this caller, highest first; None for no field."""
    advertise = (case.peer or policy).treatment.advertise
    if advertise == "none":
        return None
    if advertise == "all" and not own_only:
        return tuple(policy.levels)
    allowed = allowed_values(case, policy)
    return tuple(value for value in policy.levels if value in allowed)
