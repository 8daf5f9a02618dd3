"""The first state of a call's record: from its decision, or else from its dialog."""

from collections.abc import Iterator

from rp_module.calls.call import Call
from rp_module.decision.caller import identify, verified_identities
from rp_module.decision.decision import Decision, Reason
from rp_module.decision.judge import Judge
from rp_module.decision.request import Request
from rp_module.policy.model import Policy
from rp_module.records.record import CallRecord, wire_text
from rp_module.sip.message import Message
from rp_module.sip.rvalue import MOST_VALUES, parse_marking, why_malformed
from rp_module.sip.uri import Uri, address_uri, parse_uri

_LONGEST_VALUE = 100


def concerns_priority(request: Request, decision: Decision) -> bool:
    asks = request.marks or request.callback_mark or request.hides_marks
    return bool(asks or decision.counted_as or decision.protected)


def user_of(request: Request, policy: Policy) -> str | None:
    identities = identify(request, policy).identities
    return wire_text(identities[0].identity) if identities else None


def of_decision(
    message: Message, request: Request, decision: Decision, judge: Judge, now: float
) -> CallRecord:
    policy, peer, route = judge.policy, decision.peer, decision.route
    identities = verified_identities(request, peer)
    marking = parse_marking(request.marks, policy.namespaces)
    reasons = (*decision.reasons, *_grounds(request, decision, identities, policy))
    reasons += (
        *(Reason(f"{v} is not understood") for v in _bounded(marking.not_among(policy.levels))),
        *(Reason(f"{v} is malformed: {why_malformed(v)}") for v in _bounded(marking.malformed)),
    )
    return CallRecord(
        time=now,
        call_id=wire_text(message.first("call-id")),
        method=wire_text(request.method),
        caller=wire_text(address_uri(message.first("from"))),
        callee=wire_text(request.uri),
        source=request.sender.address.strip("[]"),
        peer=peer.name if peer else None,
        user=user_of(request, policy),
        asked=_bounded((*marking.spellings, *marking.malformed, *judge.asked_by_dialling(request))),
        granted=list(decision.granted),
        value=decision.level.value if decision.level and decision.granted else None,
        emergency=decision.emergency,
        callback=decision.callback,
        outcome=decision.outcome,
        response=decision.refusal.code if decision.refusal else None,
        reasons=[wire_text(f"{text} [{origin}]" if origin else text) for text, origin in reasons],
        pools=list(route.pools) if route and request.method == "INVITE" else [],
        mode="monitor" if policy.monitor else "enforce",
        node=policy.cluster.node if policy.cluster else None,
    )


def of_call(call: Call, policy: Policy, lag: float) -> CallRecord:
    """For one whose INVITE was not recorded. `lag` is the ledger's behind the wall clock."""
    dialog, source = call.dialog, call.dialog.caller.source_address
    peer = policy.peers.at_address(source)
    return CallRecord(
        time=call.since + lag,
        call_id=wire_text(dialog.call_id),
        caller=wire_text(address_uri(dialog.caller.address)),
        callee=wire_text(dialog.request_uri),
        source=source.strip("[]"),
        peer=peer.name if peer else None,
        user=dialog.user or None,
        granted=list(dialog.granted or filter(None, [call.value])),
        value=call.value or None,
        emergency=dialog.emergency_kind == "emergency",
        callback=dialog.emergency_kind == "callback",
        outcome="accepted",
        pools=list(call.pools),
        # The dialog has only whole seconds.
        answered=max(dialog.answered_at, call.since) + lag if dialog.answered_at else None,
        mode="monitor" if policy.monitor else "enforce",
        node=policy.cluster.node if policy.cluster else None,
    )


def _bounded(values: tuple[str, ...]) -> list[str]:
    return [wire_text(each[:_LONGEST_VALUE]) for each in dict.fromkeys(values)][:MOST_VALUES]


def _grounds(
    request: Request, decision: Decision, identities: tuple[Uri, ...], policy: Policy
) -> Iterator[Reason]:
    """Whose grant covers each value. A decision itself gives reasons only for what it changes."""
    if decision.outcome == "shed":
        yield Reason("overload")
    peer, signed = decision.peer, request.attestation.values
    user = policy.users.find(identities) if decision.granted and identities else None
    destinations = user.grant.destinations if user else None
    if destinations and not destinations.matches(parse_uri(request.stripped_uri or request.uri)):
        user = None
    for value in decision.granted:
        if user and value in user.grant.allow:
            yield Reason(f"{value} is granted to user {user.id}", user.origin)
        if peer and value in peer.grant.allow and (signed or not peer.require_passport):
            yield Reason(f"{value} is granted to peer {peer.name}", peer.origin)
        if value in signed:
            yield Reason(f"{value} is granted by a PASSporT")
