"""Suspends a request until the timer resumes it: for a place, or for a certificate."""

from rp_module.admission.ledger import Admission, Claim
from rp_module.proxy.call_store import Places
from rp_module.proxy.host import Next
from rp_module.proxy.plan import Plan, dump_plan
from rp_module.proxy.relay import OUT_OF_THE_WAY, Relaying
from rp_module.proxy.runtime import Runtime
from rp_module.sip.message import Message

_SPARE_SECONDS = 10.0  # our own limits end a wait first; the host's is the safety net
NAMED = "~"  # before the handle of a request that the timer must not relay itself


class Holding:
    def __init__(self, runtime: Runtime, places: Places, relaying: Relaying) -> None:
        self._runtime = runtime
        self._host = runtime.host
        self._places = places
        self._relaying = relaying

    def for_place(self, message: Message, plan: Plan, claim: Claim, now: float) -> Next:
        runtime = self._runtime
        pool = runtime.policy.pools.get(plan.pool)
        seconds = OUT_OF_THE_WAY + (pool.queue.timeout if pool and pool.queue else 0.0)
        if not (handle := self._prepare(message, plan)):
            return Next.STOP
        name, verdict = self._name(handle, plan), None
        # The slot is taken before the 182 promises it. The lock keeps the timer from resuming
        # the request before it is suspended.
        with runtime.call_lock(claim.key):
            try:
                verdict = runtime.ledger.wait(claim, name, now)
            except Exception as error:
                runtime.fail("admission", error)
            held = self._host.suspend(handle, seconds, queued=verdict is Admission.QUEUE)
        if verdict is None:
            runtime.inbox.post("unplaced", name)
        elif not held:
            self._places.failed(message, linger=False)
        return Next.STOP

    def for_certificate(self, message: Message, plan: Plan) -> Next:
        if handle := self._prepare(message, plan):
            name = self._name(handle, plan)
            if self._host.suspend(handle, _SPARE_SECONDS, queued=False):
                self._runtime.inbox.post("certificate", name, plan.awaits)
        return Next.STOP

    def _prepare(self, message: Message, plan: Plan) -> str | None:
        host = self._host
        if plan.stage == "judged":
            self._relaying.write_token(message, plan)
        self._runtime.counters.withdraw()
        host.remember(dump_plan(plan._replace(stage="waited")))
        host.watch(plan.per_branch, failure=True)
        handle = host.hold_handle()
        if handle is None:
            self._runtime.count_settled(plan, "cancelled")
            if host.is_cancelled():
                host.reply(487, "Request Terminated", "", stateful=True)
        return handle

    def _name(self, handle: str, plan: Plan) -> str:
        """The policy's next hops are the operator's own names, and not a caller's."""
        return NAMED + handle if not plan.hops and self._host.may_look_up_a_name() else handle
