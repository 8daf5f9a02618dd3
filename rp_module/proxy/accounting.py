"""Counts each initial request once, and logs those that are refused or changed."""

from msgspec.structs import replace

from rp_module.calls.call import Call
from rp_module.decision.caller import identify
from rp_module.decision.decision import Decision
from rp_module.decision.request import Request
from rp_module.decision.rules import HIDDEN_MARKS
from rp_module.proxy.plan import Count, Plan
from rp_module.proxy.runtime import Runtime
from rp_module.sip.message import Message
from rp_module.telemetry import series
from rp_module.telemetry.counters import Series


def count_judged(runtime: Runtime, plan: Plan, decision: Decision) -> Plan:
    """A call for a pool counts tentatively, in case the script never relays it."""
    value = decision.counted_as.value if decision.counted_as else ""
    count = Count(value=value, outcome=decision.outcome, tentative=bool(plan.places))
    if count.tentative:
        runtime.counters.add_tentatively(_series(count))
    else:
        _add(runtime, count, plan.priority.emergency_kind)
    return replace(plan, counted=count)


def count_settled(runtime: Runtime, plan: Plan, outcome: str = "") -> Plan:
    """Make a tentative count final, under this outcome if it has changed."""
    if not (plan.counted and plan.counted.tentative):
        return plan
    runtime.counters.withdraw()
    count = replace(plan.counted, outcome=outcome or plan.counted.outcome)
    _add(runtime, count, plan.priority.emergency_kind)
    return replace(plan, counted=None)


def uncount(runtime: Runtime, plan: Plan) -> None:
    """For a request that is about to be judged and counted again."""
    runtime.counters.withdraw()
    if plan.counted and not plan.counted.tentative:
        _add(runtime, plan.counted, plan.priority.emergency_kind, amount=-1)


def recount_as_blocked(runtime: Runtime) -> None:
    """For an unmarked request that the cfg has counted as accepted."""
    _add(runtime, Count(value="", outcome="accepted"), "", amount=-1)
    _add(runtime, Count(value="", outcome="blocked"), "")


def count_cancelled(runtime: Runtime, call: Call) -> None:
    """For a call that ended while it was suspended."""
    _add(runtime, Count(value=call.value, outcome="cancelled"), call.dialog.emergency_kind)


def _series(count: Count) -> Series:
    return series.REQUESTS, *series.value_labels(count.value), count.outcome


def _add(runtime: Runtime, count: Count, emergency_kind: str, amount: int = 1) -> None:
    runtime.counters.add(_series(count), amount)
    if emergency_kind:
        runtime.counters.add((series.EMERGENCY, emergency_kind, count.outcome), amount)


def log_event(runtime: Runtime, outcome: str) -> str:
    return f"would be {outcome}" if runtime.policy.monitor else outcome


def log_decision(runtime: Runtime, message: Message, request: Request, decision: Decision) -> None:
    changed = decision.rewrites or decision.drops_asserted_identity or decision.drops_verstat
    if (decision.outcome == "accepted" and not changed) or not runtime.log.has_room("notice"):
        return
    reasons = [reason.text for reason in decision.reasons]
    if decision.drops_asserted_identity:
        reasons.append("P-Asserted-Identity is not believed")
    if decision.drops_verstat:
        reasons.append("Priority-Verstat is not believed")
    if decision.outcome == "shed":
        reasons.append("overload")
    runtime.log.always(
        "notice",
        log_event(runtime, decision.outcome),
        call_id=message.first("call-id"),
        identity=identify(request, runtime.policy).name,
        source=request.sender.address,
        asked=request.marks,
        given=", ".join(decision.values),
        reason="; ".join(reasons),
    )


def log_hidden_marks(runtime: Runtime, message: Message) -> None:
    """For a message other than an initial request, whose decision says so itself."""
    event = log_event(runtime, "malformed")
    runtime.log.write("notice", event, call_id=message.first("call-id"), reason=HIDDEN_MARKS)
