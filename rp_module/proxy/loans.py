"""Ordinary calls that the cfg relays by itself, against room that a pool has lent it.

A loan repeats a plan that rests on the call's source alone. It is made only for pools that all
calls share, since the cfg cannot tell whose instance of a divided pool a call needs.
"""

from rp_module.calls.states import CallState
from rp_module.decision.caller import may_forward_identity
from rp_module.proxy import relay
from rp_module.proxy.backlog import Loan
from rp_module.proxy.dialog_token import grant_text
from rp_module.proxy.plan import Marks, Plan, Priority, dump_plan
from rp_module.proxy.runtime import Runtime
from rp_module.sip.message import Message

_NO_PRIORITY, _NO_MARKS = Priority(), Marks()


def offer(runtime: Runtime, invite: Message, plan: Plan) -> None:
    """After this call has been admitted: let the cfg do the same for others from its source."""
    backlog, shortcuts = runtime.backlog, runtime.shortcuts
    if not (backlog.may_lend and shortcuts and _is_repeatable(runtime, plan)):
        return
    pools = [place.pool for place in plan.places]
    sender = runtime.host.sender()
    if sender.tls_names or not backlog.has_room_to_lend(pools):
        return
    decision = shortcuts.sources_own(sender.address, marks="")
    if not (decision and (route := decision.route)) or route.retarget:
        return
    asserted = "p-asserted-identity" in invite.fields
    is_alike = list(route.pools) == pools and route.to == plan.next_hops
    if is_alike and (may_forward_identity(decision.peer) or not asserted):
        relayed = Plan(
            state=CallState.RINGING,
            reservation=plan.reservation,
            next_hops=plan.next_hops,
            upstream_peer=plan.upstream_peer,
        )
        loan = Loan(
            generation=runtime.policy.generation,
            address=sender.address if decision.peer else "",
            with_asserted_identity=asserted,
            pools=pools,
            plan=dump_plan(relayed),
            grant=grant_text((), True),
            next_hop="".join(plan.next_hops[:1]),
            timer_c=relay.timer_c(runtime, plan),
            fr_timeout=relay.fr_timeout(plan),
        )
        backlog.lend(loan)


def _is_repeatable(runtime: Runtime, plan: Plan) -> bool:
    if plan.priority != _NO_PRIORITY or plan.marks != _NO_MARKS:
        return False
    # A next hop that signals overload may have any one call held back.
    return not (any(place.party for place in plan.places) or (plan.next_hops and runtime.signals))
