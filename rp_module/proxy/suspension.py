"""Suspends a request until the timer resumes it: for a place, or for a certificate."""

import time
from contextlib import ExitStack

from msgspec.structs import replace

from rp_module.admission.ledger import Admission, Claim
from rp_module.calls.states import CallEvent, CallState
from rp_module.proxy import accounting, call_store, passport_reports, relay, route_sets
from rp_module.proxy.plan import Plan, dump_plan
from rp_module.proxy.replies import TERMINATED
from rp_module.proxy.runtime import Runtime
from rp_module.proxy.transactions import TransactionRecord, transaction_key
from rp_module.sip.message import Message

NEEDS_DNS = "~"  # before the handle of a request that the timer must not relay itself
_CERTIFICATE_SECONDS = 10.0  # our own limit ends the wait first; the host's is the safety net
_RESUMPTION_SECONDS = 0.25  # the longest that a CANCEL holds up its worker
_GLANCE_SECONDS = 0.001


def wait_for_place(runtime: Runtime, message: Message, plan: Plan, claim: Claim) -> None:
    if not (handle := _prepare(runtime, message, plan)):
        return
    queues = [pool.queue for name in claim.units if (pool := runtime.policy.pools.get(name))]
    seconds = relay.BEYOND_OUR_TIMERS + max((q.longest_timeout for q in queues if q), default=0.0)
    timers_handle, admission = _for_the_timer(runtime, plan, handle), None
    # The slot is taken before the 182 promises it. The lock keeps the timer from resuming the
    # request before it is suspended.
    with ExitStack() as backlog, ExitStack() as call:
        backlog.enter_context(runtime.backlog.closed())
        call.enter_context(runtime.call_lock(claim.key))
        try:
            admission = runtime.ledger.wait(claim, timers_handle, runtime.ledger.now())
        except Exception as error:
            runtime.fail("admission", error)
        backlog.close()
        suspended = runtime.host.suspend(handle, seconds, queued=admission is Admission.QUEUE)
        if suspended:
            _note(runtime, message, CallState.WAITING)
    if plan.marks.reports and admission is Admission.QUEUE:
        passport_reports.note_sent(runtime, message)
    if admission is None:
        runtime.timer_queue.post(CallEvent.LEDGER_ERROR, timers_handle)
    elif not suspended:
        call_store.end_invite(runtime, message, CallEvent.FAILURE)
    elif check := route_sets.alias_check(runtime, message):
        check()


def wait_for_certificate(runtime: Runtime, message: Message, plan: Plan) -> None:
    if handle := _prepare(runtime, message, plan):
        details = _for_the_timer(runtime, plan, handle), plan.missing_certificate
        if runtime.host.suspend(handle, _CERTIFICATE_SECONDS, queued=False):
            runtime.timer_queue.post(CallEvent.CERTIFICATE_MISSING, *details)


def note_resumed(runtime: Runtime, invite: Message) -> None:
    _note(runtime, invite, CallState.RINGING)


def await_resumption(runtime: Runtime, cancel: Message) -> None:
    """Lets the timer finish with an INVITE whose wait has just ended, so that it has a branch."""
    key, deadline = _key(cancel), time.monotonic() + _RESUMPTION_SECONDS
    while (record := runtime.transactions.get(key)) and record.state is CallState.WAITING:
        if time.monotonic() >= deadline:
            note_resumed(runtime, cancel)
        time.sleep(_GLANCE_SECONDS)


def _note(runtime: Runtime, request: Message, state: CallState) -> None:
    if runtime.host.ends_cancelled_suspensions:
        runtime.transactions.put(_key(request), TransactionRecord(state=state))


def _key(request: Message) -> int:
    return transaction_key(request, method="SUSPENDED")


def _prepare(runtime: Runtime, message: Message, plan: Plan) -> str | None:
    """The request's handle; None if it has ended."""
    host = runtime.host
    runtime.counters.withdraw()
    host.store_plan(dump_plan(replace(plan, state=CallState.WAITING)))
    host.arm_routes(plan.marks.per_branch, failure=True)
    if not (handle := host.suspension_handle()):
        accounting.count_settled(runtime, plan, "cancelled")
        if runtime.recorder:
            runtime.recorder.admitted(message, plan, CallEvent.CANCELLED, "")
        if host.is_cancelled():
            host.reply(*TERMINATED, stateful=True)
    return handle


def _for_the_timer(runtime: Runtime, plan: Plan, handle: str) -> str:
    # The policy's next hops are the operator's own names, and not a caller's.
    needs_dns = not plan.next_hops and runtime.host.may_look_up_a_name()
    return NEEDS_DNS + handle if needs_dns else handle
