"""What is left to do for a judged request. It travels with the transaction, between processes."""

import json
from functools import lru_cache

from msgspec import Struct, convert, to_builtins

from rp_module.admission.ledger import Place
from rp_module.calls.dialog import Dialog
from rp_module.calls.states import CallState
from rp_module.proxy.replies import Reply


class Priority(Struct, frozen=True, kw_only=True, array_like=True):
    """What the request has been granted."""

    values: tuple[str, ...] = ()
    highest: str = ""  # the one that ranks it
    per_call: bool = False  # its dialog keeps them only while it is up
    emergency_kind: str = ""  # emergency or callback, if it is one of them


class Marks(Struct, frozen=True, kw_only=True, array_like=True):
    """The header fields that are to be written into the request."""

    values: tuple[str, ...] | None = None  # None leaves Resource-Priority as it came
    per_branch: bool = False  # the branch route writes them, for each next hop
    callback: bool = False  # the mark was taken off while a certificate was fetched
    passports: tuple[tuple[int, tuple[str, ...]], ...] = ()  # each rph Identity line's claims
    vouched: tuple[str, ...] = ()  # the values that valid PASSporTs cover
    signs: bool = False
    identifiers: str = ""  # the domain in an emergency call's
    becomes_sos: bool = False  # its Request-URI does
    reports: bool = False  # its next response is to tell of failed PASSporTs


class Reservation(Struct, frozen=True, kw_only=True, array_like=True):
    """What the ledger is to record of the call. With none of these, it only tracks it."""

    places: tuple[Place, ...] = ()  # in the order of its route; the offer decides their units
    callers: tuple[str, ...] = ()  # of an emergency call that opens the callback window


class Count(Struct, frozen=True, kw_only=True, array_like=True):
    """How the request stands in `rp_requests_total`."""

    value: str  # the r-value; empty for none
    outcome: str
    tentative: bool = False  # admission has yet to settle the outcome


class Plan(Struct, frozen=True, kw_only=True, array_like=True):
    """The result of judging a request, and how far it has been carried out."""

    state: CallState = CallState.ARRIVED  # WAITING; RINGING once relayed; ENDED if refused
    priority: Priority = Priority()
    marks: Marks = Marks()
    reservation: Reservation | None = None  # None: the call stays out of the ledger
    counted: Count | None = None
    next_hops: tuple[str, ...] = ()  # the one in use, then those still to try
    upstream_peer: str = ""  # who sent it, if responses to that peer are subject to `egress`
    rewritten_uris: tuple[str, ...] = ()  # the Request-URIs it was judged by, but for the first
    retarget: str = ""  # the Request-URI that the policy has given it
    prefix_stripped: bool = False  # of an access number, which happens only once
    missing_certificate: str = ""  # the URL of one without which it cannot be judged
    refusal_deferred: bool = False  # the script may yet make an emergency number of its number
    refusal: Reply | None = None  # given as if by a next hop, so that the failure route runs
    units_before: tuple[tuple[str, int], ...] = ()  # by pool, if a re-INVITE asks for more
    dialog_before: Dialog | None = None  # if a re-INVITE or UPDATE has a new target

    @property
    def is_for_undoing(self) -> bool:
        """It belongs to a request within a dialog, and says what to take back if that fails."""
        return bool(self.units_before or self.dialog_before)

    @property
    def places(self) -> tuple[Place, ...]:
        return self.reservation.places if self.reservation else ()


@lru_cache(256)
def dump_plan(plan: Plan) -> str:
    return json.dumps(to_builtins(plan))  # msgspec's own encoder takes no stray bytes


@lru_cache(256)
def load_plan(text: str | None) -> Plan | None:
    return convert(json.loads(text), Plan) if text else None
