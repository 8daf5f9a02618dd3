"""Suspends a request until the timer resumes it: for a place, or for a certificate."""

from rp_module.admission.ledger import Claim
from rp_module.hosts.host import Next
from rp_module.hosts.plan import Plan, dump_plan
from rp_module.hosts.relaying import Relaying
from rp_module.hosts.runtime import Runtime
from rp_module.sip.message import Message

_SPARE_SECONDS = 10.0  # our own limits end a wait first; the host's is the safety net


class Holding:
    def __init__(self, runtime: Runtime, relaying: Relaying) -> None:
        self._runtime = runtime
        self._host = runtime.host
        self._relaying = relaying

    def for_place(
        self, message: Message, plan: Plan, claim: Claim, now: float, queued: bool
    ) -> Next:
        runtime = self._runtime
        pool = runtime.policy.pools.get(plan.pool)
        seconds = pool.queue.timeout if pool and pool.queue else 0.0
        if handle := self._hold(message, plan, seconds, queued):
            try:
                runtime.ledger.wait(claim, handle, now)
            except Exception as error:
                runtime.fail("admission", error)
                runtime.inbox.post("unplaced", handle)
        return Next.STOP

    def for_certificate(self, message: Message, plan: Plan) -> Next:
        if handle := self._hold(message, plan, 0.0, queued=False):
            self._runtime.inbox.post("certificate", handle, plan.awaits)
        return Next.STOP

    def _hold(self, message: Message, plan: Plan, seconds: float, queued: bool) -> str | None:
        host = self._host
        if plan.stage == "judged":
            self._relaying.write_token(message, plan)
        self._runtime.counters.withdraw()
        host.remember(dump_plan(plan._replace(stage="waited")))
        host.watch(plan.per_branch, failure=True)
        handle = host.suspend(seconds + _SPARE_SECONDS, queued)
        if handle is None:
            self._runtime.count_settled(plan.labels, "cancelled")
        return handle
