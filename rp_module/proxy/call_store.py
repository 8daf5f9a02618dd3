"""Follows each call that is in the ledger, from its admission to its end."""

from rp_module.admission.ledger import Claim, Session
from rp_module.calls.dialog import Dialog, call_key_of
from rp_module.calls.states import CallState
from rp_module.policy.model import Pool
from rp_module.proxy.dialog_token import Proof
from rp_module.proxy.runtime import Runtime
from rp_module.proxy.transactions import transaction_key
from rp_module.sip.message import Message
from rp_module.sip.sdp import active_media
from rp_module.sip.uri import address_tag

# A script's own failure route may relay the call again; until then it keeps its place.
_LINGER_SECONDS = 0.05


def units_of(message: Message, pool: Pool | None) -> int:
    """The cost of the dearest medium on offer; 0 without an offer, or where all cost the same."""
    if pool is None or not pool.cost:
        return 0
    media = active_media(message.first("content-type"), message.body)
    return 0 if media is None else max((pool.cost.get(medium, 1) for medium in media), default=1)


def _address(dialog: Dialog) -> str:
    return dialog.caller_source.partition(":")[2].rpartition(":")[0]


class Places:
    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime

    def join(self, claim: Claim, dialog: Dialog, deadline: float) -> CallState | None:
        """Another INVITE of a known call: a fork, a spiral, a failover or a retry.

        RINGING if it shares the call's place, and None if it is to be admitted by itself.
        """
        ledger = self._runtime.ledger
        with self._runtime.call_lock(claim.key):
            session = ledger.get(claim.key)
            if session is None:
                return None
            first, known = session.claim, Dialog.unpack(session.claim.data)
            ringing = session.state is CallState.RINGING
            alike = (first.value, first.protected) == (claim.value, claim.protected)
            only_followed = not first.pool and (claim.pool or not ringing)
            if only_followed or (ringing and not alike and not known.pending):
                ledger.release(claim.key, ledger.now())
                return None
            if not ringing:
                return session.state
            # A spiral may lose its marks on the way. The caller's own second INVITE has no such
            # excuse, and would inherit the rank of the first.
            if not (alike or claim.protected) and _address(known) == _address(dialog):
                return CallState.WAITING
            if known.per_call_values != dialog.per_call_values:
                known, dialog = (one._replace(per_call_values="") for one in (known, dialog))
            if known.invite_cseq == dialog.invite_cseq:
                dialog = known.joined_by(dialog)
            return CallState.RINGING if ledger.update(claim.key, deadline, dialog.pack()) else None

    def was_taken(self, invite: Message) -> bool:
        """Whether this INVITE was given a place and has since lost it to someone else."""
        note = self._runtime.transactions.get(transaction_key(invite))
        if not note or not note.place or note.failed:
            return False
        return self._runtime.ledger.get(call_key_of(invite)) is None

    def failed(self, invite: Message, linger: bool) -> None:
        runtime, key, now = self._runtime, call_key_of(invite), self._runtime.ledger.now()
        transaction = transaction_key(invite)
        if note := runtime.transactions.get(transaction):
            runtime.transactions.put(transaction, note._replace(failed="1"))
        with runtime.call_lock(key):
            session = runtime.ledger.get(key)
            if session is None or session.state is CallState.ANSWERED:
                return
            if invite.method == "CANCEL" and session.state is not CallState.WAITING:
                return  # its turn has just come, and the callee may yet answer
            dialog = Dialog.unpack(session.claim.data).without(invite)
            if dialog.pending:
                runtime.ledger.update(key, None, dialog.pack())
            elif linger and session.state is CallState.RINGING:
                runtime.ledger.update(key, now + _LINGER_SECONDS, dialog.pack())
            elif (ended := runtime.ledger.release(key, now)) and ended.state is CallState.WAITING:
                # Had its turn come since it was read, the timer would count it.
                runtime.count_cancelled(session.claim)

    def cancelled(self, cancel: Message) -> None:
        """A host may end a held request without running its failure route."""
        session = self._runtime.ledger.get(call_key_of(cancel))
        if session and session.state is CallState.WAITING and session.handle:
            self.failed(cancel, linger=False)

    def rung(self, response: Message) -> None:
        """A provisional response. An early dialog may carry the call's values too."""
        runtime, key = self._runtime, call_key_of(response)
        with runtime.call_lock(key):
            session = runtime.ledger.get(key)
            if session and session.state is CallState.RINGING:
                dialog = Dialog.unpack(session.claim.data)
                if dialog.per_call_values and address_tag(response.first("to")):
                    data = dialog.rung_by(response, runtime.host.flow()).pack()
                    runtime.ledger.update(key, None, data)

    def dialog_values(self, request: Message, proof: Proof) -> tuple[str, ...]:
        """What a request may carry for the sake of the dialog that its token names."""
        runtime, values = self._runtime, proof.values
        doubtful = runtime.per_call_values.intersection(values) if proof.format_1 else set()
        values = tuple(value for value in values if value not in doubtful)
        if not proof.in_ledger:
            return values
        if not (found := self._find(request)):
            return ()
        session, dialog, from_caller = found
        per_call = set(filter(None, dialog.per_call_values.split(",")))
        if session.claim.value in doubtful:
            per_call |= doubtful
        host = runtime.host
        if per_call and dialog.carries(request, from_caller, host.request_uri(), host.next_hop()):
            return *values, *per_call
        return values

    def answered(self, response: Message) -> bool:
        """A 2xx to INVITE or UPDATE. False if it sets up a call that holds no place."""
        runtime, now = self._runtime, self._runtime.ledger.now()
        ledger, key = runtime.ledger, call_key_of(response)
        invite = response.first("cseq").upper().endswith("INVITE")
        with runtime.call_lock(key):
            session = ledger.get(key)
            if session and invite and session.state is not CallState.ANSWERED:
                dialog, stage = Dialog.unpack(session.claim.data), "answered"
                if runtime.shortcut_host and dialog.call_id.isprintable():
                    runtime.shortcut_host.expect_ack(dialog.call_id)
                    stage = "expecting"
                dialog = dialog.answered_by(response, runtime.host.flow(), now, stage)
                deadline = now + runtime.policy.sessions.first_check
                if ledger.update(key, deadline, dialog.pack(), answered=True):
                    self._settle_cost(session, response, now)
                    return True
                runtime.stop_expecting_ack(dialog)
                session = None
        if found := self._find(response):
            self._settle_cost(found[0], response, now)
            return True
        note = runtime.transactions.get(transaction_key(response, 1))
        if not invite or not note or not note.place or runtime.policy.monitor:
            return True
        # It has crossed our CANCEL, or it is a fork's second answer. Its end is the timer's job.
        flow = runtime.host.flow()
        stray = (
            Dialog.of_invite(response, flow, "")
            .answered_by(response, flow, now)
            ._replace(uri="", pending="")
        )
        pool = "" if note.failed or session else note.place
        return not runtime.inbox.post("stray", stray.pack().hex(), pool)

    def within_dialog(self, request: Message) -> int | None:
        """None if there is no room for what it asks; else the units to go back to if it fails."""
        runtime, now = self._runtime, self._runtime.ledger.now()
        found = self._find(request)
        if found is None:
            return 0
        session, dialog, from_caller = found
        key, method = session.claim.key, request.method
        if method == "BYE":
            if session.state is CallState.ANSWERED:
                runtime.ledger.release(key, now)
                runtime.stop_expecting_ack(dialog)
            return 0
        if method == "ACK":
            if dialog.stage in ("answered", "expecting"):
                timers = runtime.policy.sessions
                deadline = now + min(timers.probe or timers.max_duration, timers.max_duration)
                runtime.ledger.update(key, deadline, dialog._replace(stage="confirmed").pack())
                runtime.stop_expecting_ack(dialog)
                self._settle_cost(session, request, now)
            return 0
        cseq = str(request.cseq)
        contact = request.first("contact") if method in ("INVITE", "UPDATE") else ""
        if from_caller:
            dialog = dialog._replace(
                caller_cseq=cseq, caller_contact=contact or dialog.caller_contact
            )
        else:
            dialog = dialog._replace(
                callee_cseq=cseq, callee_contact=contact or dialog.callee_contact
            )
        if session.state is CallState.ANSWERED:
            runtime.ledger.update(key, None, dialog.pack())
        units = units_of(request, runtime.policy.pools.get(session.claim.pool))
        if units <= session.claim.units:
            return 0
        return session.claim.units if runtime.ledger.resize(key, units, now) else None

    def restore(self, request: Message, units: int) -> None:
        if found := self._find(request):
            self._runtime.ledger.resize(found[0].claim.key, units, self._runtime.ledger.now())

    def probed(self, response: Message) -> None:
        if (found := self._find(response)) and response.status >= 200:
            session, _, to_callee = found
            word = "gone" if response.status in (408, 481) else "alive"
            self._runtime.inbox.post(word, session.claim.key, str(int(to_callee)))

    def _settle_cost(self, session: Session, answer: Message, now: float) -> None:
        units = units_of(answer, self._runtime.policy.pools.get(session.claim.pool))
        if units and units != session.claim.units:
            self._runtime.ledger.resize(session.claim.key, units, now)

    def _find(self, message: Message) -> tuple[Session, Dialog, bool] | None:
        """The session of a message's dialog, and whether its From is the caller."""
        for callers, callees in (("from", "to"), ("to", "from")):
            if session := self._runtime.ledger.get(call_key_of(message, callers)):
                dialog = Dialog.unpack(session.claim.data)
                callee = message.first(callees)
                if (
                    callee == dialog.callee
                    or session.state is not CallState.ANSWERED
                    or address_tag(callee) == address_tag(dialog.callee)
                ):
                    return session, dialog, callers == "from"
        return None
