"""Sends the timer's requests in a call: through the script where it must hear of them."""

import time
from collections import deque
from collections.abc import Callable
from functools import partial

from msgspec.structs import replace

from rp_module.calls import requests
from rp_module.calls.dialog import Dialog, Invite
from rp_module.calls.requests import LocalRequest
from rp_module.calls.states import CallState
from rp_module.proxy import handed_in
from rp_module.proxy.flows import without_closed_connections
from rp_module.proxy.host import TimerHost
from rp_module.proxy.name_checks import NameChecks, is_named
from rp_module.proxy.replies import HUNG_UP, TIMED_OUT, Reply
from rp_module.proxy.runtime import Runtime
from rp_module.proxy.self_request import SelfRequest, connect, with_via
from rp_module.proxy.transactions import invite_key
from rp_module.sip.message import encode
from rp_module.sip.uri import parse_uri

Step = Callable[[], bool | None]  # True: it is not finished yet

_MOST_STRAYS_PASSED = 64
_MOST_STEPS_AHEAD = 128  # each request holds a socket
_SECONDS_FOR_487 = 1.0  # without which no failure route runs
_SECONDS_FOR_QUICK_487 = 0.1  # tm logs an error if our response races it


class OwnRequests:
    """Each method adds its steps to the timer's queue."""

    def __init__(
        self,
        runtime: Runtime,
        host: TimerHost,
        steps: deque[Step],
        hand_over: Callable[[object], bool] | None,
    ) -> None:
        self._runtime = runtime
        self._host = host
        self._steps = steps
        self._hand_over = hand_over
        self._names = NameChecks()
        self._cancelling: list[tuple[float, Step]] = []
        self._strays_passed: deque[Dialog] = deque(maxlen=_MOST_STRAYS_PASSED)

    @property
    def is_busy(self) -> bool:
        return self._names.is_busy or bool(self._cancelling)

    def tick(self) -> None:
        self._names.step()
        if self._cancelling:
            now, waiting = time.monotonic(), self._cancelling
            self._steps.extend(step for due, step in waiting if due <= now)
            self._cancelling = [(due, step) for due, step in waiting if due > now]

    def probe(self, dialog: Dialog) -> None:
        """Past the script where that can be done, or each would restart the dialog's timeout."""
        self._send(dialog, ["OPTIONS"], to_caller=True)
        if dialog.own_routes or dialog.has_token:
            self._send(dialog, ["OPTIONS"], to_caller=False)
        else:  # the script hides the topology, and alone knows what the callee has been told
            self._steps.append(self._started(self._as_from_caller(dialog, "OPTIONS", "")).progress)

    def hang_up(self, dialog: Dialog, reason: str, acknowledge: bool, to_caller: bool) -> None:
        """The script gets one BYE, as it does when the caller hangs up. The other goes past it."""
        if self._runtime.whole_proxy:
            self.hang_up_unseen(dialog, reason, acknowledge)
            if to_caller:
                self._send(dialog, ["BYE"], True, reason)
            return
        bye = self._as_from_caller(dialog, "BYE", reason)
        if acknowledge:
            self._send(dialog, ["ACK"], to_caller=False)
            self._steps.append(self._host.is_sending_ack)  # or the BYE would overtake it
        else:
            self._started(bye)
        self._steps.append(partial(self._hand_in_bye, bye, dialog, reason, to_caller))

    def hang_up_unseen(self, dialog: Dialog, reason: str, acknowledge: bool) -> None:
        """On the callee alone, and past the script."""
        self._send(dialog, ["ACK", "BYE"] if acknowledge else ["BYE"], False, reason)

    def cancel(self, dialog: Dialog, reply: Reply) -> None:
        """The callee's CANCEL gets the same headers as the caller's response."""
        transactions = self._runtime.transactions
        for invite in dialog.invites:
            key = invite_key(dialog, invite)
            if reply in (TIMED_OUT, HUNG_UP) and (record := transactions.get(key)):
                transactions.put(key, record._replace(state=CallState.ENDED))
            # tm words a CANCEL's Reason itself, unless it copies it from one that it received.
            if reply.headers or invite.has_failure_route:
                self._hand_in_cancel(dialog, invite, reply.headers)
            if not invite.handle:  # outside the pools; the callee's 487 will tell the caller
                continue
            tell_caller = partial(self._reply_to_caller, dialog, invite, reply)
            if not (self._runtime.whole_proxy or self._runtime.lacks_rp_failure):
                wait = _SECONDS_FOR_487 if invite.has_failure_route else _SECONDS_FOR_QUICK_487
                tell_caller = partial(self.after, wait, tell_caller)
            self._steps.append(partial(self._host.after_cancel, tell_caller))

    def refuse(self, dialog: Dialog, response: str) -> None:
        """Cancel an INVITE that went to a worker's socket, and then give that socket's response."""
        self._hand_in_cancel(dialog, dialog.invites[0], "")
        self._steps.append(partial(self._hand_in_response, response))

    def note_passed(self, stray: Dialog) -> None:
        """The host could not keep this 2xx from the caller."""
        self._strays_passed.append(stray)

    def after(self, seconds: float, step: Step) -> None:
        self._cancelling.append((time.monotonic() + seconds, step))

    def _started(self, request: SelfRequest) -> SelfRequest:
        """Sent before its turn, so that the waits for a busy server do not add up."""
        if len(self._steps) < _MOST_STEPS_AHEAD:
            request.start()
        return request

    def _listener(self, dialog: Dialog) -> str:
        socket = dialog.caller.socket or dialog.callee.socket
        return socket if socket.startswith("udp:") else self._runtime.udp_listener or socket

    def _as_from_caller(self, dialog: Dialog, method: str, headers: str) -> SelfRequest:
        request = requests.as_sent_by_caller(without_closed_connections(dialog), method, headers)
        line, is_relayed = handed_in.announce(self._runtime, dialog.caller.source, request.next_hop)
        listener = self._listener(dialog)
        text = with_via(replace(request, headers=request.headers + line), listener)
        return SelfRequest(text, listener, is_relayed)

    def _hand_in_cancel(self, dialog: Dialog, invite: Invite, headers: str) -> None:
        line, _ = handed_in.announce(self._runtime, dialog.caller.source)
        cancel = SelfRequest(
            requests.cancel(dialog, invite, headers + line), self._listener(dialog)
        )
        self._steps.append(self._started(cancel).progress)

    def _hand_in_response(self, response: str) -> None:
        with connect(self._runtime.udp_listener) as connection:
            connection.send(encode(response))

    def _hand_in_bye(self, bye: SelfRequest, dialog: Dialog, reason: str, to_caller: bool) -> bool:
        if bye.progress():
            return True
        if not bye.is_accepted:
            self._runtime.log.write(
                "warning",
                "the script did not relay a BYE that the module handed it",
                call_id=ascii(dialog.call_id)[1:-1],
            )
            self._send_now(dialog, ["BYE"], False, reason)
        if to_caller:
            self._send_now(dialog, ["BYE"], True, reason)
        return False

    def _reply_to_caller(self, dialog: Dialog, invite: Invite, reply: Reply) -> None:
        for stray in self._strays_passed:
            if (stray.call_id, stray.invite_cseq) == (dialog.call_id, dialog.invite_cseq):
                # The callee's 2xx has reached the caller, so only a BYE can end the call now.
                self._send_now(replace(dialog, callee=stray.callee), ["BYE"], True, reply.headers)
                return
        record = self._runtime.transactions.get(invite_key(dialog, invite))
        # Else the failure route has already sent it, after the callee's 487.
        if not (record and record.state is CallState.FAILED):
            self._host.answer(invite.handle, *reply, muted=self._runtime.whole_proxy)

    def _send(self, dialog: Dialog, methods: list[str], to_caller: bool, reason: str = "") -> None:
        self._steps.append(partial(self._send_now, dialog, methods, to_caller, reason))

    def _send_now(self, dialog: Dialog, methods: list[str], to_caller: bool, reason: str) -> None:
        """Requests to one party, in order."""
        dialog = without_closed_connections(dialog)
        batch = [
            requests.as_received(dialog, method, to_caller, reason if method == "BYE" else "")
            for method in methods
        ]
        if not is_named(batch[0].next_hop):
            self.send_all(batch)
            return

        def checked(address: str) -> None:
            self._steps.append(partial(self._send_to_name, batch, address))

        self._names.check(batch[0].next_hop, checked)

    def _send_to_name(self, batch: list[LocalRequest], address: str) -> None:
        """Only a process that can wait may give the host a name. Here they go to its address if
        no SRV record can say otherwise, and else back along the party's flow."""
        if address and self._hand_over and self._hand_over(batch):
            return
        uri, next_hop = parse_uri(batch[0].next_hop), batch[0].flow
        if address and uri.port and "maddr" not in uri.parameters.lower():
            next_hop = f"{uri.scheme}:{address}:{uri.port}{uri.parameters}"
        self.send_all([replace(request, next_hop=next_hop) for request in batch])

    def send_all(self, batch: list[LocalRequest]) -> None:
        for request in batch:
            self._host.send(request)
