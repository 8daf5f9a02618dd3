"""The log line for a request that is refused or changed."""

from rp_module.decision.caller import identify
from rp_module.decision.decision import Decision
from rp_module.decision.request import Request
from rp_module.proxy.runtime import Runtime
from rp_module.sip.message import Message


def report(runtime: Runtime, message: Message, request: Request, decision: Decision) -> None:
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
        f"would be {decision.outcome}" if runtime.policy.monitor else decision.outcome,
        call_id=message.first("call-id"),
        identity=identify(request, runtime.policy).name,
        source=request.sender.address,
        asked=request.marks,
        given=", ".join(decision.values),
        reason="; ".join(reasons),
    )
