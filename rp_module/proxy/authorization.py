"""Judges an initial request: refuses it, or removes what must not go on and plans the rest."""

from msgspec.structs import replace

from rp_module.calls.states import CallState
from rp_module.decision.caller import callback_names, emergency_callers
from rp_module.decision.decision import Decision, Refusal
from rp_module.decision.dialled import EMERGENCY_METHODS, becomes_sos, emergency_numbers
from rp_module.decision.request import Request, read_request
from rp_module.overload.filter_program import LONGEST_DIAL_PREFIX
from rp_module.proxy import accounting, passport_reports, passports
from rp_module.proxy.credentials import believed_sender
from rp_module.proxy.host import Host, Result
from rp_module.proxy.marks import HEADER, erase_hidden_marks, remove_unbelieved
from rp_module.proxy.passports import Verifications
from rp_module.proxy.places import places_for
from rp_module.proxy.plan import Marks, Plan, Priority, Reservation
from rp_module.proxy.refusal import refuse
from rp_module.proxy.replies import Reply, accept_header
from rp_module.proxy.runtime import Runtime
from rp_module.proxy.transactions import TransactionRecord, transaction_key
from rp_module.sip.message import Message
from rp_module.sip.uri import address_uri, parse_uri, split_addresses
from rp_module.telemetry import series

_AMBIGUOUS = Refusal(code=400, phrase="Ambiguous Header")


def authorize(
    runtime: Runtime, message: Message, earlier: Plan | None = None, may_defer: bool = False
) -> Plan | None:
    """None if it has been refused. `earlier` is the plan that this one replaces, if the request
    has waited for a certificate or the script has changed its number."""
    host, policy = runtime.host, runtime.policy
    request, tokens = _read(runtime, message, earlier)
    decision = runtime.judge.decide(request)
    if (
        may_defer
        and decision.refusal
        and not policy.monitor
        and _ends_as_emergency(runtime, request)
    ):
        host.publish(Result(outcome="pending"))
        plan = Plan(refusal_deferred=True)
        if runtime.recorder:
            runtime.recorder.judged(message, request, decision, plan)
        return plan
    if not (earlier or policy.monitor or erase_hidden_marks(host, message)):
        decision = decision._replace(outcome="malformed", refusal=_AMBIGUOUS)
    floor = host.lowest_rank_served()
    url = next((token.awaits for token in tokens.values() if token.awaits), "")
    if url and not (earlier or policy.monitor or floor or decision.refusal):
        _prepare_to_wait(host, message, request, decision)
        plan = Plan(missing_certificate=url, rewritten_uris=request.rewritten_uris)
        if runtime.recorder:
            runtime.recorder.judged(message, request, decision, plan)
        return plan
    decision = runtime.priority_limits.apply(request, decision, floor, runtime.judge.decide)
    plan = _plan(runtime, message, request, decision, tokens)
    if runtime.recorder:
        runtime.recorder.judged(message, request, decision, plan, again=bool(earlier))

    record = TransactionRecord(granted=",".join(decision.granted), peer=plan.upstream_peer)
    is_new = runtime.transactions.put(transaction_key(message), record)
    if earlier and earlier.state is CallState.ARRIVED:
        accounting.uncount(runtime, earlier)
        is_new = True
    elif is_new:
        passports.count(runtime, message, tokens)
        if request.callback_mark:
            runtime.counters.add((series.CALLBACKS, "honoured" if decision.callback else "removed"))
    if is_new:  # and not a retransmission
        accounting.log_decision(runtime, message, request, decision)
        plan = accounting.count_judged(runtime, plan, decision)

    if policy.monitor:
        host.publish(Result(outcome=decision.outcome))
        return replace(plan, marks=Marks(), next_hops=(), retarget="")
    reports = passport_reports.note_failures(runtime, message, tokens) if tokens else ""
    if decision.refusal:
        # By now the script may have begun a dialog or a media session for a known caller.
        is_known = (decision.peer or request.sender.user) and decision.outcome != "shed"
        by_script = bool(is_known) and not (may_defer or runtime.whole_proxy)
        _refuse(runtime, message, request, decision.refusal, by_script, reports)
        return None
    if request.stripped_uri:
        host.set_request_uri(request.stripped_uri)
    if reports or (decision.emergency and runtime.is_border):
        plan = _with_border_marks(runtime, plan, request, decision, bool(reports))
    plan = _apply(host, message, plan, decision, earlier)
    if runtime.shortcuts and decision.peer and not plan.places:
        runtime.shortcuts.learn(request)
    if runtime.priority_limits.is_newly_proven(request, decision):
        host.note_proven()
    return plan


def _read(
    runtime: Runtime, message: Message, earlier: Plan | None
) -> tuple[Request, Verifications]:
    """The request, with what its PASSporTs and the ledger add to it."""
    host, uris = runtime.host, earlier.rewritten_uris if earlier else ()
    if (uri := host.request_uri()) != message.uri and uri not in uris:
        uris += (uri,)
    request = read_request(message, believed_sender(host, message), rewritten_uris=uris)
    if runtime.judge.strips and not (earlier and earlier.prefix_stripped):
        request = runtime.judge.strip_prefix(request, uri)
    tokens: Verifications = {}
    if "identity" in message.fields and (request.marks or request.callback_mark):
        request, tokens = passports.verify(runtime, message, request)
    if request.callback_mark and runtime.policy.callbacks.require_recent_call:
        callee = callback_names(parse_uri(request.uri))
        recent = runtime.ledger.had_emergency_call(callee, runtime.ledger.now())
        request = request._replace(callee_called_emergency=recent)
    return request, tokens


def _ends_as_emergency(runtime: Runtime, request: Request) -> bool:
    """Whether it dials an emergency number behind a prefix such as an outside line's."""
    number, numbers = parse_uri(request.uri).number, emergency_numbers(runtime.policy)
    prefixed = any(number[length:] in numbers for length in range(1, LONGEST_DIAL_PREFIX + 1))
    return prefixed and request.method in EMERGENCY_METHODS


def _plan(
    runtime: Runtime, message: Message, request: Request, decision: Decision, tokens: Verifications
) -> Plan:
    policy, route, peer = runtime.policy, decision.route, decision.peer
    kind = "emergency" if decision.emergency else "callback" if decision.callback else ""
    upstream_peer = peer.name if peer and peer.egress else ""
    if decision.refusal:
        return Plan(priority=Priority(emergency_kind=kind), upstream_peer=upstream_peer)
    per_branch = bool(decision.values and runtime.egress_peers)
    return Plan(
        priority=Priority(
            values=decision.granted,
            highest=decision.level.value if decision.level else "",
            per_call=decision.per_call,
            emergency_kind=kind,
        ),
        marks=Marks(
            values=decision.values if decision.rewrites or per_branch else None,
            per_branch=per_branch,
            passports=tuple((line, tuple(token.values)) for line, token in tokens.items()),
            vouched=tuple(request.attestation.values),
            signs=bool(decision.granted and policy.passport and policy.passport.sign),
        ),
        reservation=_reservation(runtime, message, request, decision),
        next_hops=route.to if route else (),
        upstream_peer=upstream_peer,
        rewritten_uris=request.rewritten_uris,
        prefix_stripped=bool(request.stripped_uri),
        retarget=(route.retarget or "") if route else "",
    )


def _with_border_marks(
    runtime: Runtime, plan: Plan, request: Request, decision: Decision, reports: bool
) -> Plan:
    marks = replace(
        plan.marks,
        identifiers=(runtime.policy.emergency.identifiers or "") if decision.emergency else "",
        becomes_sos=becomes_sos(decision.peer, request.method, request.uri) and not plan.retarget,
        reports=reports,
    )
    return replace(plan, marks=marks)


def _reservation(
    runtime: Runtime, message: Message, request: Request, decision: Decision
) -> Reservation | None:
    policy, route = runtime.policy, decision.route
    callers: tuple[str, ...] = ()
    if decision.emergency and policy.callbacks.require_recent_call:
        callers = emergency_callers(message, request, policy)
    if request.method != "INVITE":
        if callers:
            runtime.ledger.note_emergency_contact(callers, runtime.ledger.now())
        return None
    if not (route and route.pools):
        is_followed = decision.per_call or decision.protected
        return Reservation(callers=callers) if is_followed else None
    return Reservation(places=places_for(request, route, decision.peer, policy), callers=callers)


def _refuse(
    runtime: Runtime,
    message: Message,
    request: Request,
    refusal: Refusal,
    by_script: bool,
    reports: str,
) -> None:
    host = runtime.host
    if refusal.code == 407:
        host.challenge()
        return
    headers = accept_header(refusal.offers, message, host.flow()[0])
    if by_script and request.method == "INVITE":
        if reports:  # one that comes back as a next hop's is given them as any other is
            host.add_to_replies(reports)
        refuse(runtime, message, Reply(refusal.code, refusal.phrase, headers))
        return
    # One packet and no state for an address that has proved nothing (RFC 4412 section 11.5).
    # Verified credentials pass only once, so their retransmission needs the transaction.
    host.reply(refusal.code, refusal.phrase, reports + headers, stateful=bool(request.sender.user))


def _apply(
    host: Host, message: Message, plan: Plan, decision: Decision, earlier: Plan | None
) -> Plan:
    """Tell the script the result, remove what may not go on, and set the destination."""
    host.publish(
        Result(
            outcome=decision.outcome,
            value=plan.priority.highest or None,
            rank=decision.rank,
            emergency=decision.emergency,
            callback=decision.callback,
            dscp=decision.dscp,
        )
    )
    waited = earlier is not None and earlier.state is CallState.WAITING
    if earlier:
        marks = replace(plan.marks, values=decision.values, callback=waited and decision.callback)
        stripped = plan.prefix_stripped or earlier.prefix_stripped
        plan = replace(plan, state=earlier.state, marks=marks, prefix_stripped=stripped)
    else:
        remove_unbelieved(host, message, decision)
    if plan.marks.values is not None and "resource-priority" in message.fields and not waited:
        host.remove_header(HEADER)
    _remove_callers_route(host, message, decision)
    if plan.retarget:
        host.retarget(plan.retarget)
    if plan.next_hops:
        host.set_next_hop(plan.next_hops[0])
    return plan


def _prepare_to_wait(host: Host, message: Message, request: Request, decision: Decision) -> None:
    """Only changes made before a request is suspended last through a failover."""
    host.publish(Result(outcome="pending", emergency=decision.emergency))
    host.remove_header(HEADER)
    remove_unbelieved(host, message, decision._replace(drops_callback_mark=request.callback_mark))
    _remove_callers_route(host, message, decision)


def _remove_callers_route(host: Host, message: Message, decision: Decision) -> None:
    """Or anybody could dial 911 and have the marked call sent to a host of their choice."""
    if decision.marked_by_dialling and not decision.peer and "route" in message.fields:
        host.remove_header("Route")
        if host.next_hop() in map(address_uri, split_addresses(message.joined("route"))):
            host.set_next_hop(None)
