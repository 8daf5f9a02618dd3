"""Carries overload signalling out. Whatever fails here, the message goes on."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from msgspec.structs import replace

from rp_module.calls.states import CallEvent, CallState
from rp_module.decision.caller import find_peer
from rp_module.overload.signalling import HOP_PARAMETER, NextHop
from rp_module.overload.via import via_texts
from rp_module.proxy import accounting, call_store
from rp_module.proxy.marks import peer_behind
from rp_module.proxy.name_checks import is_named
from rp_module.proxy.plan import Plan
from rp_module.proxy.refusal import refuse
from rp_module.proxy.replies import UNAVAILABLE
from rp_module.proxy.runtime import Runtime
from rp_module.sip.message import Message
from rp_module.sip.uri import parse_uri, uri_parameter
from rp_module.telemetry import series

ReplaceVia = Callable[[str, str], None]  # a text in the message in hand, and its replacement


@contextmanager
def _guarded(runtime: Runtime) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        runtime.fail("signalling", error)


def meet_client(runtime: Runtime) -> int:
    """For a request that offers overload control. The result is that of `Signalling`'s."""
    with _guarded(runtime):
        runtime.refresh()
        sender = runtime.host.sender()
        return runtime.signalling.meet_client(sender.address, find_peer(sender, runtime.policy))
    return 0


def prepare_own_response(runtime: Runtime, request: str, replace_via: ReplaceVia) -> bool:
    """True if the request's Via has been given the feedback."""
    with _guarded(runtime):
        if edit := runtime.signalling.edit_request(request, runtime.host.sender().address):
            replace_via(*edit)
            return True
    return False


def pass_response(runtime: Runtime, response: str, replace_via: ReplaceVia) -> None:
    """Hear what it says to us, and write what we say to the client."""
    try:  # and no context manager, since this is on the way of each response
        vias = list(via_texts(response))
        if vias and HOP_PARAMETER in vias[0]:
            runtime.refresh()
            runtime.signalling.hear(vias[0], find_peer(runtime.host.sender(), runtime.policy))
        for edit in runtime.signalling.edit_response(vias):
            replace_via(*edit)
    except Exception as error:
        runtime.fail("signalling", error)


def next_hop_may_signal(runtime: Runtime) -> bool:
    """A name is not looked up yet, since the policy may still choose another next hop."""
    with _guarded(runtime):
        runtime.refresh()
        uri = runtime.host.next_hop()
        return is_named(uri) or bool(_next_hop(runtime, uri))
    return False


def offer(runtime: Runtime, method: str, is_counted: bool = True) -> None:
    """For a request about to be relayed. `is_counted`: it has been through `obey`."""
    if runtime.signals and (client := runtime.client_host):
        with _guarded(runtime):
            value = ""
            if hop := _next_hop(runtime, runtime.host.next_hop()):
                value = runtime.signalling.offer(
                    hop,
                    is_answered=method != "ACK",
                    is_counted=is_counted and not client.is_forked(),
                    may_list=client.reads_lists_in_via,
                )
            client.offer(value)


def obey(runtime: Runtime, message: Message, plan: Plan) -> Plan | None:
    """The plan from its first next hop that may be sent the request. None if it has been refused.

    It comes before admission, so that nobody is preempted for a call that is then held back.
    """
    if not (runtime.signals and (client := runtime.client_host)) or plan.missing_certificate:
        return plan
    with _guarded(runtime):
        if not plan.next_hops and client.is_forked():
            return plan  # another branch may well be taken
        uris = plan.next_hops or (runtime.host.next_hop(),)
        # None is looked up beyond the first without a limit.
        hops = list(_until_none(_next_hop(runtime, uri) for uri in uris))
        if not hops[0]:
            return plan
        rank, kind = client.published_priority()
        chosen = runtime.signalling.choose(hops, rank, protected=bool(kind))
        if chosen != 0:
            result = "diverted" if chosen else "refused"
            runtime.counters.add((series.HELD_BACK, hops[0].peer.name, result))
        if chosen:
            runtime.host.set_next_hop(plan.next_hops[chosen])
            if plan.state is CallState.RINGING and not plan.next_hops[chosen + 1 :]:
                runtime.host.set_fr_timeout(None)
            return replace(plan, next_hops=plan.next_hops[chosen:])
        if chosen is not None:
            return plan
        client.offer("")
        _refuse(runtime, message, plan, kind, hops[0])
        return None
    return plan


def _until_none(hops: Iterator[NextHop | None]) -> Iterator[NextHop | None]:
    for hop in hops:
        yield hop
        if not hop:
            return


def _next_hop(runtime: Runtime, uri: str) -> NextHop | None:
    peer = peer_behind(uri, runtime.policy)
    if not (peer and peer.overload_control):
        return None
    parsed = parse_uri(uri)
    is_tls = parsed.scheme == "sips" or "transport=tls" in parsed.parameters.lower()
    host = uri_parameter(parsed.parameters, "maddr") or parsed.host
    return NextHop(address=f"{host}:{parsed.port or (5061 if is_tls else 5060)}", peer=peer)


def _refuse(runtime: Runtime, message: Message, plan: Plan, kind: str, hop: NextHop) -> None:
    if plan.counted:
        accounting.uncount(runtime, plan)
        unsettled = replace(plan, counted=replace(plan.counted, tentative=True))
        accounting.count_settled(runtime, unsettled, "shed")
    reason = f"the peer {hop.peer.name} is overloaded or silent"
    if runtime.recorder:
        runtime.recorder.settled(message, reason, "shed", UNAVAILABLE.code)
    runtime.log.write(
        "warning" if kind else "notice",
        "held back",
        call_id=message.first("call-id"),
        given=plan.priority.highest,
        reason=reason,
        **({"kind": kind} if kind else {}),
    )
    if reservation := plan.reservation:
        if plan.state is CallState.RINGING:
            call_store.end_invite(runtime, message, CallEvent.FAILURE)
        elif reservation.callers:
            runtime.ledger.note_emergency_contact(reservation.callers, runtime.ledger.now())
    refuse(runtime, message, UNAVAILABLE)
