"""The life of a call, from its INVITE's arrival to its end, as one table."""

from enum import StrEnum, auto
from typing import NamedTuple


class CallState(StrEnum):
    """The ledger itself tells only WAITING, RINGING and ANSWERED apart."""

    ARRIVED = auto()  # its INVITE has been judged, and is in a worker's hands
    WAITING = auto()  # suspended: in a queue, until its victims are told, or for a certificate
    RINGING = auto()  # relayed, and without a final response
    FAILED = auto()  # every INVITE has failed, but the script may still relay another
    ANSWERED = auto()  # a 2xx has passed, but not its ACK
    CONFIRMED = auto()
    ENDED = auto()  # it is not in the ledger


class CallEvent(StrEnum):
    """What can happen to a call. The ledger reports the first seven, and stores their names."""

    RESUME = auto()  # the waiting call holds its place
    REFUSED = auto()  # there is no room for it
    TIMED_OUT = auto()  # it waited too long, or was pushed out of a full queue
    PREEMPTED = auto()
    REMIND = auto()  # it is still queued after another `queue.repeat`
    DUE = auto()  # its deadline has passed; `call.step` finds out which of the timeouts that is
    HANG_UP = auto()  # the operator wants it ended

    ADMITTED = auto()
    MUST_WAIT = auto()  # it may queue or preempt
    DUPLICATE = auto()  # another call holds a place under its Call-ID and From tag
    REDIAL = auto()  # likewise, but that one is answered and this is an emergency call
    LEDGER_ERROR = auto()
    CERTIFICATE_MISSING = auto()
    CERTIFICATE_SETTLED = auto()  # it has come, or will not come in time
    CANCELLED = auto()  # and the host has not itself ended the suspended request
    ABANDONED = auto()  # no process is free to relay the suspended request

    INVITE = auto()  # another of the same call: a fork, a spiral, a failover or a retry
    SUPERSEDED = auto()  # an INVITE with the same Call-ID and From tag starts afresh
    PROVISIONAL = auto()
    ANSWER = auto()  # a 2xx
    STRAY_ANSWER = auto()  # a 2xx that crossed our CANCEL, or a second fork's
    FORK_FAILED = auto()  # other INVITEs of it are still open
    ATTEMPT_FAILED = auto()  # the last has failed, and the script's failure route runs next
    FAILURE = auto()  # the last has failed or been cancelled, for good
    ACK = auto()
    REQUEST = auto()  # a message other than the first ACK and BYE has changed the dialog
    BYE = auto()  # a party's, or one that the server sent by itself
    PROBE_ANSWERED = auto()
    PARTY_GONE = auto()  # 408 or 481 to a probe

    RING_TIMEOUT = auto()
    ACK_TIMEOUT = auto()
    PROBE_DUE = auto()
    PROBE_TIMEOUT = auto()  # at an end that has answered one before
    PROBES_IGNORED = auto()  # by an end that never has, which proves nothing
    MAX_DURATION = auto()


class Action(StrEnum):
    """What the proxy does."""

    # With the INVITE in hand.
    JUDGE = auto()
    RELAY = auto()
    RELAY_UNMARKED = auto()
    RELAY_UNCOUNTED = auto()
    SUSPEND = auto()
    FETCH_CERTIFICATE = auto()
    REPLY_NO_ROOM = auto()
    REPLY_408 = auto()
    REPLY_482 = auto()
    REPLY_487 = auto()
    REPLY_503 = auto()
    # In the ledger.
    SAVE = auto()
    SET_TIMER = auto()
    RELEASE = auto()
    COUNT_CANCELLED = auto()
    STOP_COUNTING = auto()  # takes the place of a hang-up, for a call that the proxy never ends
    KEEP_TRACKING = auto()  # outside the pools, so that it keeps its values
    # By the timer.
    SEND_182 = auto()
    SEND_PROBES = auto()
    REPORT_PREEMPTION = auto()
    REPORT_TIMEOUT = auto()
    CANCEL = auto()  # and a final response to the caller
    SEND_ACK = auto()
    BYE_TO_CALLEE = auto()
    BYE_TO_CALLER = auto()


class Transition(NamedTuple):
    """The next state, and the actions in order."""

    state: CallState
    actions: tuple[Action, ...]


def _to(state: CallState, *actions: Action) -> Transition:
    return Transition(state=state, actions=actions)


S, E, A = CallState, CallEvent, Action
_BYES = A.BYE_TO_CALLEE, A.BYE_TO_CALLER
_GIVE_UP = A.RELEASE, A.REPORT_TIMEOUT

# An event that a state does not list changes nothing.
TRANSITIONS: dict[CallState, dict[CallEvent, Transition]] = {
    S.ARRIVED: {
        E.ADMITTED: _to(S.RINGING, A.RELAY),
        E.MUST_WAIT: _to(S.WAITING, A.SUSPEND),
        E.CERTIFICATE_MISSING: _to(S.WAITING, A.FETCH_CERTIFICATE),
        E.REFUSED: _to(S.ENDED, A.REPLY_NO_ROOM),
        E.DUPLICATE: _to(S.ENDED, A.REPLY_482),
        E.REDIAL: _to(S.ENDED, A.RELAY_UNCOUNTED),
        E.LEDGER_ERROR: _to(S.ENDED, A.RELAY_UNMARKED),
    },
    S.WAITING: {
        E.RESUME: _to(S.RINGING, A.RELAY),
        E.CERTIFICATE_SETTLED: _to(S.ARRIVED, A.JUDGE),
        E.REMIND: _to(S.WAITING, A.SEND_182),
        E.FORK_FAILED: _to(S.WAITING, A.SAVE),
        E.REQUEST: _to(S.WAITING, A.SAVE),
        E.FAILURE: _to(S.ENDED, A.RELEASE, A.COUNT_CANCELLED),
        E.SUPERSEDED: _to(S.ENDED, A.RELEASE),
        E.HANG_UP: _to(S.ENDED, A.RELEASE, A.COUNT_CANCELLED),
        E.REFUSED: _to(S.ENDED, A.REPLY_NO_ROOM),
        E.TIMED_OUT: _to(S.ENDED, A.REPLY_408),
        E.CANCELLED: _to(S.ENDED, A.REPLY_487),
        E.ABANDONED: _to(S.ENDED, A.REPLY_503),
        E.LEDGER_ERROR: _to(S.ENDED, A.RELAY_UNMARKED),
    },
    S.RINGING: {
        E.INVITE: _to(S.RINGING, A.SAVE),
        E.PROVISIONAL: _to(S.RINGING, A.SAVE),
        E.REQUEST: _to(S.RINGING, A.SAVE),
        E.ANSWER: _to(S.ANSWERED, A.SAVE),
        E.FORK_FAILED: _to(S.RINGING, A.SAVE),
        E.ATTEMPT_FAILED: _to(S.FAILED, A.SAVE),
        E.FAILURE: _to(S.ENDED, A.RELEASE),
        E.SUPERSEDED: _to(S.ENDED, A.RELEASE),
        E.DUE: _to(S.RINGING, A.SET_TIMER),
        E.RING_TIMEOUT: _to(S.ENDED, *_GIVE_UP, A.CANCEL),
        E.PREEMPTED: _to(S.ENDED, A.REPORT_PREEMPTION, A.CANCEL),
        E.HANG_UP: _to(S.ENDED, A.RELEASE, A.CANCEL),
    },
    S.FAILED: {
        E.INVITE: _to(S.RINGING, A.SAVE),
        E.ANSWER: _to(S.ANSWERED, A.SAVE),
        E.ATTEMPT_FAILED: _to(S.FAILED, A.SAVE),
        E.FAILURE: _to(S.ENDED, A.RELEASE),
        E.SUPERSEDED: _to(S.ENDED, A.RELEASE),
        E.DUE: _to(S.ENDED, A.RELEASE),
        E.PREEMPTED: _to(S.ENDED),
        E.HANG_UP: _to(S.ENDED, A.RELEASE),
    },
    S.ANSWERED: {
        E.ACK: _to(S.CONFIRMED, A.SAVE),
        E.REQUEST: _to(S.ANSWERED, A.SAVE),
        E.BYE: _to(S.ENDED, A.RELEASE),
        E.SUPERSEDED: _to(S.ENDED, A.RELEASE),
        E.DUE: _to(S.ANSWERED, A.SET_TIMER),
        E.ACK_TIMEOUT: _to(S.ENDED, *_GIVE_UP, A.SEND_ACK, *_BYES),
        E.PARTY_GONE: _to(S.ENDED, *_GIVE_UP, A.SEND_ACK, *_BYES),
        E.MAX_DURATION: _to(S.ENDED, *_GIVE_UP, A.SEND_ACK, *_BYES),
        E.PREEMPTED: _to(S.ENDED, A.REPORT_PREEMPTION, A.SEND_ACK, *_BYES),
        E.HANG_UP: _to(S.ENDED, A.RELEASE, A.SEND_ACK, *_BYES),
    },
    S.CONFIRMED: {
        E.REQUEST: _to(S.CONFIRMED, A.SAVE),
        E.BYE: _to(S.ENDED, A.RELEASE),
        E.SUPERSEDED: _to(S.ENDED, A.RELEASE),
        E.DUE: _to(S.CONFIRMED, A.SET_TIMER),
        E.PROBE_DUE: _to(S.CONFIRMED, A.SAVE, A.SEND_PROBES),
        E.PROBE_ANSWERED: _to(S.CONFIRMED, A.SAVE),
        E.PROBE_TIMEOUT: _to(S.ENDED, *_GIVE_UP, *_BYES),
        E.PROBES_IGNORED: _to(S.ENDED, *_GIVE_UP),
        E.PARTY_GONE: _to(S.ENDED, *_GIVE_UP, *_BYES),
        E.MAX_DURATION: _to(S.ENDED, *_GIVE_UP, *_BYES),
        E.PREEMPTED: _to(S.ENDED, A.REPORT_PREEMPTION, *_BYES),
        E.HANG_UP: _to(S.ENDED, A.RELEASE, *_BYES),
    },
    S.ENDED: {
        E.STRAY_ANSWER: _to(S.ENDED, A.SEND_ACK, A.BYE_TO_CALLEE),  # RFC 3261 section 15
    },
}
