"""One call, and the step that an event makes it take: through the table, with its timers."""

from msgspec import Struct
from msgspec.structs import replace

from rp_module.calls.dialog import Ack, Dialog
from rp_module.calls.states import TRANSITIONS, Action, CallEvent, CallState
from rp_module.policy.model import SessionTimers

# A PSAP may keep a caller waiting for half an hour and more, with nothing but a 180 or a 182.
LONGEST_RINGING = 2 * 3600.0
_RETRY_SECONDS = 0.05  # in which a script's own failure route may relay the call again
_MOST_UNANSWERED_PROBES = 2
_TIMER_F = 32.0  # a non-INVITE transaction's life
_HANG_UP = {Action.CANCEL, Action.SEND_ACK, Action.BYE_TO_CALLEE, Action.BYE_TO_CALLER}


class Call(Struct, frozen=True, kw_only=True):
    """A call as the ledger has it."""

    key: str
    state: CallState
    dialog: Dialog
    since: float = 0.0  # when it was admitted, or began to wait
    pools: dict[str, int] = {}  # its units in each; empty if it is only tracked
    value: str = ""  # the r-value that ranks it
    protected: bool = False  # an emergency call or an honoured callback
    opens_window: bool = False  # for a callback

    @property
    def is_only_tracked(self) -> bool:
        """It is in the ledger for its dialog's values alone, and gets no probes."""
        return not (self.pools or self.opens_window)


class Step(Struct, frozen=True, kw_only=True):
    """What an event has made of a call, and what is to be done about it."""

    call: Call
    event: CallEvent
    actions: tuple[Action, ...] = ()
    deadline: float | None = None  # for its next DUE; None leaves the one that is set


def state_of(in_ledger: CallState, dialog: Dialog) -> CallState:
    """The dialog record tells apart what the ledger does not."""
    if in_ledger is CallState.RINGING and not dialog.invites:
        return CallState.FAILED
    if in_ledger is CallState.ANSWERED and dialog.ack is Ack.RECEIVED:
        return CallState.CONFIRMED
    return in_ledger


def step(call: Call, event: CallEvent, now: float, timers: SessionTimers, monitor: bool) -> Step:
    deadline = None
    if event is CallEvent.DUE and call.state is not CallState.FAILED:
        event, deadline = _check_timers(call, now, timers, monitor)
    if not (transition := TRANSITIONS[call.state].get(event)):
        return Step(call=call, event=event)
    dialog, actions = call.dialog, transition.actions
    match event:
        case CallEvent.INVITE:
            deadline = now + timers.ring_timeout
        case CallEvent.ATTEMPT_FAILED:
            deadline = now + _RETRY_SECONDS
        case CallEvent.ANSWER:
            deadline = now + timers.first_check
        case CallEvent.ACK:
            dialog = replace(dialog, ack=Ack.RECEIVED)
            deadline = now + min(timers.probe or timers.max_duration, timers.max_duration)
        case CallEvent.PROBE_DUE:
            dialog = dialog.probed()
    is_spared = monitor or call.protected or not call.pools or event is CallEvent.PROBES_IGNORED
    if is_spared and Action.REPORT_TIMEOUT in actions:
        actions = (*(action for action in actions if action not in _HANG_UP), *_spare(call, event))
    call = replace(call, state=transition.state, dialog=dialog)
    return Step(call=call, event=event, actions=actions, deadline=deadline)


def _spare(call: Call, event: CallEvent) -> tuple[Action, ...]:
    """The proxy does not end such a call. It keeps its values for as long as it may be up."""
    may_be_up = event not in (CallEvent.PARTY_GONE, CallEvent.MAX_DURATION)
    was_counted = call.pools or (call.opens_window and call.state is not CallState.RINGING)
    has_values = call.dialog.per_call_values or (call.value and event is CallEvent.PROBES_IGNORED)
    if may_be_up and was_counted and has_values:
        return Action.STOP_COUNTING, Action.KEEP_TRACKING
    return (Action.STOP_COUNTING,)


def _check_timers(
    call: Call, now: float, timers: SessionTimers, monitor: bool
) -> tuple[CallEvent, float | None]:
    """The timeout that has come, or else DUE; and when to look again."""
    dialog, end = call.dialog, call.since + timers.max_duration

    def wait_for(timeout: CallEvent, limit: float) -> tuple[CallEvent, float | None]:
        # Looked at now and then, since a reload may shorten the limit.
        again = min(limit, now + timers.first_check)
        return (timeout, None) if now >= limit else (CallEvent.DUE, again)

    if call.state is CallState.RINGING:
        # One that was never heard to ring may be one that the script could not relay.
        rings_on = dialog.early_callee and not call.pools
        ringing = LONGEST_RINGING if rings_on else timers.ring_timeout
        return wait_for(CallEvent.RING_TIMEOUT, call.since + ringing)
    if call.state is CallState.ANSWERED and not call.is_only_tracked:
        return wait_for(CallEvent.ACK_TIMEOUT, dialog.answered_at + timers.ack_timeout)
    if now >= end:
        return CallEvent.MAX_DURATION, None
    if call.is_only_tracked or not timers.probe or monitor:
        return CallEvent.DUE, end
    if now < dialog.answered_at + timers.probe:
        return CallEvent.DUE, min(end, dialog.answered_at + timers.probe)
    parties = dialog.caller, dialog.callee
    if silent := [each for each in parties if each.unanswered_probes >= _MOST_UNANSWERED_PROBES]:
        is_gone = any(party.has_answered_a_probe for party in silent)
        return CallEvent.PROBE_TIMEOUT if is_gone else CallEvent.PROBES_IGNORED, None
    unanswered = any(party.unanswered_probes for party in parties)
    pause = min(timers.probe, _TIMER_F) if unanswered else timers.probe
    return CallEvent.PROBE_DUE, min(end, now + pause)


def join(known: Call, new: Call) -> tuple[Call, CallEvent]:
    """What a further INVITE with its Call-ID and From tag means for a call in the ledger."""
    unanswered = known.state in (CallState.RINGING, CallState.FAILED)
    alike = (known.value, known.protected) == (new.value, new.protected)
    if (not known.pools and (new.pools or not unanswered)) or (
        known.state is CallState.FAILED and not alike
    ):
        return known, CallEvent.SUPERSEDED
    if new.protected and known.state in (CallState.ANSWERED, CallState.CONFIRMED):
        return known, CallEvent.REDIAL
    # A spiral may lose its marks on the way. The caller's own second INVITE has no such excuse,
    # and would inherit the rank of the first.
    same_caller = known.dialog.caller.source_address == new.dialog.caller.source_address
    if not unanswered or (same_caller and not alike and not new.protected):
        return known, CallEvent.DUPLICATE
    return replace(known, dialog=known.dialog.joined_by(new.dialog)), CallEvent.INVITE
