"""What the shared code asks of a SIP server. Each adapter implements it."""

from collections.abc import Callable
from enum import IntEnum
from typing import Protocol

from msgspec import Struct

from rp_module.calls.requests import LocalRequest
from rp_module.decision.request import Sender
from rp_module.overload.advising import ShareHost
from rp_module.overload.host import OverloadHost
from rp_module.proxy.cfg_settings import CfgSettings
from rp_module.sip.message import Message
from rp_module.telemetry.log import Severity


class Next(IntEnum):
    """What the calling route is told."""

    STOP = 0  # the message has been answered, relayed, held or dropped
    GO_ON = 1
    ROUTED = 2  # go on, straight to the relay: the policy has chosen the destination


class Result(Struct, frozen=True, kw_only=True):
    """What the operator's own routing can read."""

    outcome: str
    value: str | None = None  # the highest granted r-value
    rank: int = 0
    emergency: bool = False
    callback: bool = False
    dscp: int | None = None


class Host(Protocol):
    """A server's process with a message in hand."""

    may_mask_call_ids: bool  # in a way that the proxy's own requests do not follow
    ends_cancelled_suspensions: bool  # by itself, and without running the failure route

    def log(self, severity: Severity, line: str) -> None: ...

    def is_myself(self, host: str, port: int) -> bool:
        """Whether the server listens there, or is known by that name."""

    # The message in hand, as it arrived.

    def message(self) -> Message: ...

    def arrived(self) -> str:
        """Text with the marks that it had before the script could apply changes to it.

        Empty if that is not known.
        """

    def sender(self) -> Sender: ...

    def user_is_checked(self) -> bool:
        """Whether the sender's user was named by the include's own routes."""

    def count_header(self, name: str) -> int:
        """The lines that its own parser finds of one of `MARK_FIELDS`, and so can remove."""

    def request_uri(self) -> str:
        """As the script has left it."""

    def flow(self) -> tuple[str, str]:
        """Where it came from and where it arrived, each as transport:address:port."""

    def next_hop(self) -> str:
        """The URI that this request or branch is about to be sent to."""

    def lowest_rank_served(self) -> int:
        """0, unless overload control let this request in only for the priority it claims."""

    def note_proven(self) -> None:
        """Its claim to priority is true. In overload the cfg will prefer others like it."""

    # Changing it.

    def set_source(self, source: str | None) -> None:
        """Have the script see it as from this transport:address:port. None: the true one again."""

    def remove_header(self, name: str) -> None: ...

    def remove_header_line(self, name: str, value: str) -> None: ...

    def replace_text(self, pattern: str, text: str) -> None:
        """Each match, in any letter case, of a POSIX extended regular expression."""

    def void_response(self) -> None:
        """A host that cannot drop a final response leaves nothing of it that a parser takes."""

    def add_header(self, name: str, value: str) -> None: ...

    def add_record_route_parameters(self, parameters: str) -> None: ...

    def edited_contact(self) -> str:
        """As the script has left it. Ask only once the request has been relayed or suspended."""

    def redo_changes(self) -> None:
        """In a resumed, failure or branch route: make again those that the host has forgotten."""

    def forgets_changes(self) -> bool:
        """Whether a branch that is added later would lack some of those made so far."""

    def set_request_uri(self, uri: str) -> None:
        """The next hop stays as the script has set it."""

    def retarget(self, uri: str) -> None: ...

    def readdress(self, uri: str) -> None:
        """Change the Request-URI, but not where the request goes."""

    def set_next_hop(self, uri: str | None) -> None:
        """None: follow the Request-URI."""

    def divert(self, uri: str, socket: str) -> None:
        """Have it sent there alone, from that socket, past the script's branch route."""

    # Its transaction.

    def publish(self, result: Result) -> None: ...

    def store_plan(self, plan: str) -> None:
        """Keep text with the transaction, in place of any earlier."""

    def stored_plan(self) -> str | None: ...

    def reply(self, code: int, phrase: str, headers: str, stateful: bool) -> None: ...

    def add_to_replies(self, headers: str) -> None:
        """To each response of the server's own but 100, which it may have to send first."""

    def challenge(self) -> None: ...

    def arm_routes(self, branches: bool, failure: bool) -> None:
        """Arm our branch and failure routes, where the operator has armed none."""

    def has_failure_route(self) -> bool:
        """Whether the script has armed one of its own. True if the host cannot tell."""

    def may_miss_branch(self) -> bool:
        """Whether the request has one destination, and a branch route of the script's own that
        has never been seen to call ours."""

    def set_fr_timeout(self, seconds: float | None) -> None:
        """How long the next hop may take over its first response. None: the host's own limit."""

    def set_timer_c(self, seconds: float) -> None:
        """Let the INVITE that is about to be relayed go unanswered for this long.

        A host that needs a transaction for that may wait for the same call from the branch route.
        """

    def may_look_up_a_name(self) -> bool:
        """Whether the timer's own process would wait for DNS if it relayed this request."""

    def transaction(self) -> str:
        """Its handle, without spaces. The transaction is created if need be."""

    def is_cancelled(self) -> bool: ...

    def relay(self, then: Callable[[], object] | None = None) -> bool:
        """`then` is called once it has been sent, with the request still in hand.

        A host that can only tell later says True, and calls `relay_failed` if it fails.
        """

    def failure_is_the_hops(self) -> bool:
        """In a failure route: the next hop gave 5xx or nothing, and the caller still waits."""

    def suspension_handle(self) -> str | None:
        """The name by which the timer can resume this request. None if it cannot be held."""

    def suspend(self, handle: str, seconds: float, queued: bool) -> bool:
        """Hold it for at least this long, after a 182 if `queued`. False if it has ended."""


class ClientHost(Protocol):
    """Optional: a host that can add to its own Via, as a client of RFC 7339 must."""

    reads_lists_in_via: bool  # whether its parser takes a comma within quotes there

    def offer(self, value: str) -> None:
        """Give that Via HOP_PARAMETER with this value, in place of any earlier. Empty: none."""

    def is_forked(self) -> bool:
        """Whether the script has given the request several destinations."""

    def published_priority(self) -> tuple[int, str]:
        """The request's rank, and emergency or callback if it is one of them."""


class TimerHost(OverloadHost, ShareHost, Protocol):
    """The timer process has no message in hand."""

    drops_stray_answers: bool  # whether a 2xx that has no place is kept from the caller

    def resume(self, handle: str) -> None:
        """Have `initial_request.resume` called with the request in hand, if it is still open."""

    def send(self, request: LocalRequest) -> None: ...

    def is_sending_ack(self) -> bool:
        """Whether an ACK that was given to `send` may not have left yet."""

    def answer(
        self, handle: str, code: int, phrase: str, headers: str, muted: bool = False
    ) -> None:
        """Respond to an open INVITE. After a final response the host cancels its branches.

        `muted` keeps the host from logging that it had just ended, and a script from logging too.
        """

    def after_cancel(self, step: Callable[[], None]) -> None:
        """Run it once the branches are cancelled of a request whose CANCEL was just answered."""

    def is_spent(self) -> bool:
        """Whether it can do no more of the above until it calls the timer again."""

    def write_settings(self, settings: CfgSettings) -> None: ...

    def take_unjudged(self) -> tuple[list[tuple[str, str]], int]:
        """The claims to priority that the cfg has turned away, and how many it could not keep.

        Each is its outcome and source address with a space between, and the start of its text.
        """
