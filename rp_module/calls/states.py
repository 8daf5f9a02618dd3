"""The states of a call, what can happen to it, and what the proxy then does."""

from enum import StrEnum, auto


class CallState(StrEnum):
    """The ledger itself tells only WAITING, RINGING and ANSWERED apart."""

    ARRIVED = auto()  # its INVITE has been judged, and is in a worker's hands
    WAITING = auto()  # suspended: in a queue, until its victims are told, or for a certificate
    RINGING = auto()  # relayed, and without a final response
    FAILED = auto()  # every INVITE has failed, but the script may still try another
    ANSWERED = auto()  # a 2xx has passed, but not its ACK
    CONFIRMED = auto()
    ENDED = auto()  # it is not in the ledger


class CallEvent(StrEnum):
    """The ledger reports the first six, and stores their names."""

    RESUME = auto()  # the waiting call holds its place
    REFUSED = auto()  # there is no room for it
    TIMED_OUT = auto()  # it waited too long, or was pushed out of a full queue
    PREEMPTED = auto()
    REMIND = auto()  # it is still queued after another `queue.repeat`
    DUE = auto()  # its deadline has passed
