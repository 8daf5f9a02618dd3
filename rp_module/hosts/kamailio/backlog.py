"""The backlog of rp-backlog.cfg."""

from collections.abc import Iterator
from contextlib import contextmanager

import KSR

from rp_module.hosts.kamailio.ksr import read
from rp_module.proxy import in_dialog_request, response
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


class KamailioBacklog:
    """Kamailio as a `BacklogHost`."""

    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime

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
            case "answer", source, socket:
                response.follow(runtime, _message(), (source, socket))
            case "ACK", uri, next_hop, call_id, *_:
                in_dialog_request.record_deferred_ack(runtime, call_id, _message, uri, next_hop)
            case _:
                in_dialog_request.record_bye(runtime, _message())
