"""An initial request arrives. It goes through authorization.py, admission.py and relay.py."""

from rp_module.calls.states import TRANSITIONS, Action, CallEvent, CallState
from rp_module.decision.request import read_request
from rp_module.proxy import admission, ingress, signals, suspension
from rp_module.proxy.authorization import authorize
from rp_module.proxy.credentials import believed_sender
from rp_module.proxy.guard import NOTHING_TO_DO, entry_point, is_emergency_call
from rp_module.proxy.host import Next
from rp_module.proxy.plan import Count, Plan, dump_plan, load_plan
from rp_module.proxy.refusal import refuse
from rp_module.proxy.replies import SUPPORTED, accept_header
from rp_module.proxy.runtime import Runtime
from rp_module.sip.message import Message


@entry_point("request")
def enforce(runtime: Runtime, message: Message) -> Next:
    """RP: judge it, and carry the decision out."""
    return _enforce(runtime, message)


@entry_point("request")
def judge(runtime: Runtime, message: Message, only_emergency: bool = False) -> Next:
    """RP_JUDGE and RP_EMERGENCY: judge it, so that the script can read the result."""
    if only_emergency and not is_emergency_call(runtime, message):
        return Next.GO_ON
    if not (plan := authorize(runtime, message, may_defer=True)):
        return Next.STOP
    runtime.host.store_plan(dump_plan(plan))
    return Next.ROUTED if plan.next_hops or plan.retarget else Next.GO_ON


@entry_point("request", continues=True)
def forward(runtime: Runtime, message: Message) -> Next:
    """RP, for a request that has been judged: after `judge`, or in a failure route."""
    if not (plan := load_plan(runtime.host.stored_plan())):
        return Next.GO_ON
    if plan.state is CallState.ENDED:
        return refuse(runtime, message, plan.refusal) if plan.refusal else Next.STOP
    runtime.host.redo_changes()
    if plan.state is CallState.ARRIVED:
        runtime.host.store_plan(NOTHING_TO_DO)  # unless more is to come, which replaces this
        if plan.refusal_deferred:
            return _enforce(runtime, message)
        if not plan.missing_certificate and _dials_otherwise(runtime, message, plan):
            return _enforce(runtime, message, earlier=plan)
    return _admit(runtime, message, plan)


@entry_point("request")
def reconsider(runtime: Runtime, message: Message, value: str) -> Next:
    """RP, where the cfg has accepted a request with this r-value, and the script has since
    rewritten its Request-URI to one that may not be ordinary."""
    return _enforce(runtime, message, earlier=Plan(counted=Count(value=value, outcome="accepted")))


@entry_point("request")
def mend_uri(runtime: Runtime, message: Message) -> Next:
    """RP_SCREEN, for a Request-URI that the host cannot parse."""
    ingress.mend_uri(runtime, message)
    return Next.GO_ON


def resume(runtime: Runtime, ending: str) -> Next:
    """A suspended request is in hand again, and there is no script left to relay it.

    `ending` is from `TimerActions.take_resumed_event`, or empty if the host's own time ran out.
    """
    event, _, full_pool = ending.partition(" ")
    if _resume(runtime, CallEvent(event or CallEvent.TIMED_OUT), full_pool) is not Next.STOP:
        runtime.host.relay()
    return Next.STOP


@entry_point("request")
def answer_options(runtime: Runtime, message: Message) -> Next:
    """OPTIONS for the proxy itself (RFC 4412 section 4.4)."""
    if runtime.policy.monitor:
        return Next.GO_ON
    host = runtime.host
    offers = runtime.judge.offers(read_request(message, believed_sender(host, message)))
    host.reply(200, "OK", SUPPORTED + accept_header(offers, message, host.flow()[0]), False)
    return Next.STOP


@entry_point("request")
def _resume(runtime: Runtime, message: Message, event: CallEvent, full_pool: str) -> Next:
    plan = load_plan(runtime.host.stored_plan()) or Plan(state=CallState.WAITING)
    runtime.host.redo_changes()
    if Action.JUDGE in TRANSITIONS[CallState.WAITING][event].actions:
        return _enforce(runtime, message, earlier=plan)
    try:
        return admission.act(runtime, message, plan, CallState.WAITING, event, full_pool)
    finally:
        suspension.note_resumed(runtime, message)


def _enforce(runtime: Runtime, message: Message, earlier: Plan | None = None) -> Next:
    plan = authorize(runtime, message, earlier)
    return _admit(runtime, message, plan) if plan else Next.STOP


def _admit(runtime: Runtime, message: Message, plan: Plan) -> Next:
    allowed = signals.obey(runtime, message, plan)
    return admission.admit(runtime, message, allowed) if allowed else Next.STOP


def _dials_otherwise(runtime: Runtime, message: Message, plan: Plan) -> bool:
    """Whether the script has made a number of it that the policy knows, since it was judged."""
    uri, known = runtime.host.request_uri(), (message.uri, *plan.rewritten_uris)
    return uri not in (message.uri, plan.retarget) and runtime.judge.dials_otherwise(uri, known)
