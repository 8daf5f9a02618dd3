"""The backlog of rp-backlog.cfg, and the loans of rp-loans.cfg."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from functools import cached_property

import KSR

from rp_module.hosts.kamailio.internals import is_native_script
from rp_module.hosts.kamailio.ksr import milliseconds, read
from rp_module.proxy import admission, in_dialog_request, response, route_sets
from rp_module.proxy.backlog import Loan, is_plain
from rp_module.proxy.plan import Plan, load_plan
from rp_module.proxy.runtime import Runtime
from rp_module.sip.message import Message


@contextmanager
def _cfg_lock() -> Iterator[None]:
    """The cfg holds it from its look at what may be deferred until the message is queued."""
    KSR.htable.sht_lock("rp_backlog", "lock")
    try:
        yield
    finally:
        KSR.htable.sht_unlock("rp_backlog", "lock")


def _message() -> Message:
    return Message(read(KSR.pv.get, "$mqv(rp_backlog)"))


def _borrower(loan: Loan) -> str:
    source = loan.address.strip("[]") or "stranger"
    return f"{loan.generation} {source} {int(loan.with_asserted_identity)}"


class KamailioBacklog:
    """Kamailio as a `BacklogHost`."""

    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime

    @cached_property
    def can_borrow(self) -> bool:
        """Under a KEMI engine, a cfg route cannot arm a failure route."""
        return is_native_script()

    def start_deferring(self) -> None:
        KSR.htable.sht_reset("rp_unanswered")
        KSR.pv.seti("$shv(rp_defers)", 1)

    def stop_deferring(self) -> None:
        with _cfg_lock():
            KSR.pv.seti("$shv(rp_defers)", 0)

    def expect_answer(self, call_id: str, from_tag: str) -> None:
        KSR.htable.sht_sets("rp_unanswered", call_id, from_tag)

    def forget_answer(self, call_id: str) -> None:
        with _cfg_lock():
            KSR.htable.sht_rm("rp_unanswered", call_id)

    def has_loan(self, loan: Loan) -> bool:
        return KSR.htable.sht_get("rp_loans", _borrower(loan)) is not None

    def lend(self, loan: Loan) -> None:
        KSR.htable.sht_sets("rp_loans", "pools", " ".join({*self.lent_pools(), *loan.pools}))
        terms = loan.next_hop, milliseconds(loan.timer_c), milliseconds(loan.fr_timeout)
        lines = loan.plan, loan.grant, *map(str, terms if any(terms) else ())
        KSR.htable.sht_sets("rp_loans", _borrower(loan), "\n".join(lines))

    def lent_pools(self) -> Collection[str]:
        return read(KSR.htable.sht_get, "rp_loans", "pools").split()

    def recall_loans(self) -> None:
        with _cfg_lock():
            KSR.htable.sht_reset("rp_loans")

    def record_backlog(self) -> int:
        size = KSR.pv.geti("$mq_size(rp_backlog)")
        for _ in range(size):
            KSR.mqueue.mq_fetch("rp_backlog")
            try:
                self._record(read(KSR.pv.get, "$mqk(rp_backlog)").split("\n"))
            except Exception as error:
                self._runtime.fail("admission", error)
        return size

    def _record(self, details: list[str]) -> None:
        runtime = self._runtime
        match details:
            case "INVITE", arrival, plan, *call_id:
                self._record_invite(arrival, load_plan(plan) or Plan(), "\n".join(call_id))
            case "edited", *lines:
                route_sets.follow_contact(runtime, _message(), Message("\n".join(lines)))
            case "answer", source, socket:
                response.follow(runtime, _message(), (source, socket))
            case "ACK", uri, next_hop, call_id, *_:
                in_dialog_request.record_deferred_ack(runtime, call_id, _message, uri, next_hop)
            case _:
                in_dialog_request.record_bye(runtime, _message())

    def _record_invite(self, arrival: str, plan: Plan, call_id: str) -> None:
        source, socket, handle, *flags = arrival.split()
        came = admission.Arrival(
            (source, socket), handle, bool(flags) and not self._runtime.whole_proxy
        )
        known_as = admission.record_borrower(self._runtime, _message(), plan, came)
        if known_as != call_id or not is_plain(call_id):  # so nobody could forget just this one
            with _cfg_lock():
                KSR.htable.sht_reset("rp_unanswered")
