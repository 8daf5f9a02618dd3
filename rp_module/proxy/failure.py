"""A relayed request has failed: try the policy's next hop, or give the call's place back."""

from msgspec.structs import replace

from rp_module.calls.dialog import call_key_of
from rp_module.calls.states import CallEvent, CallState
from rp_module.proxy import call_store, refusal, relay
from rp_module.proxy.guard import entry_point
from rp_module.proxy.host import Next
from rp_module.proxy.plan import Plan, dump_plan, load_plan
from rp_module.proxy.replies import HUNG_UP, TIMED_OUT, Reply, preempted
from rp_module.proxy.runtime import Runtime
from rp_module.proxy.transactions import BY_OPERATOR, transaction_key
from rp_module.sip.message import Message


@entry_point("failure")
def handle(runtime: Runtime, message: Message, script_goes_on: bool) -> Next:
    """In a failure route. ROUTED if there is another next hop to try."""
    host = runtime.host
    if not (plan := load_plan(host.stored_plan())):
        return Next.GO_ON
    runtime.backlog.settle(message.first("call-id"))
    if plan.is_for_undoing:
        call_store.undo(runtime, message, plan)
        return Next.GO_ON
    if plan.refusal:
        return refusal.has_failed(runtime, plan, plan.refusal)
    if plan.places and (reply := _ending(runtime, message)) and not runtime.policy.monitor:
        call_store.end_invite(runtime, message, CallEvent.FAILURE)
        return refusal.has_failed(runtime, plan, reply)
    host.redo_changes()
    if plan.next_hops[1:] and host.failure_is_the_hops():
        host.set_next_hop(relay.drop_next_hop(runtime, plan).next_hops[0])
        return Next.ROUTED
    if plan.reservation:
        event = CallEvent.ATTEMPT_FAILED if script_goes_on else CallEvent.FAILURE
        call_store.end_invite(runtime, message, event)
    if script_goes_on:
        # Wherever the script tries next is its own choice.
        host.store_plan(dump_plan(replace(plan, next_hops=(), counted=None)))
        if plan.next_hops or plan.marks.becomes_sos:
            host.set_next_hop(None)
        if plan.next_hops[1:]:
            host.set_fr_timeout(None)
    return Next.GO_ON


@entry_point("request")
def relay_failed(runtime: Runtime, message: Message) -> Next:
    """For a host that can only tell afterwards that it could not send the request."""
    plan = load_plan(runtime.host.stored_plan()) or Plan()
    if not plan.refusal:
        return relay.try_next_hop(runtime, message, plan)
    runtime.host.reply(*plan.refusal, stateful=True)
    return Next.STOP


def _ending(runtime: Runtime, invite: Message) -> Reply | None:
    """For the caller, if this INVITE was given a place and the timer has since cancelled it."""
    record = runtime.transactions.get(transaction_key(invite))
    if not record or not record.pool or record.state is CallState.FAILED:
        return None
    if record.state is CallState.ENDED:
        return HUNG_UP if record.pool == BY_OPERATOR else TIMED_OUT
    is_up = runtime.ledger.get(call_key_of(invite))
    return None if is_up else preempted(runtime.policy.pools.get(record.pool))
