"""The entry points that an adapter calls with a message in hand. None of them raises."""

from collections.abc import Callable

from rp_module.decision.dialled import EMERGENCY_METHODS
from rp_module.proxy.admission import Admitting
from rp_module.proxy.call_store import Places
from rp_module.proxy.holding import Holding
from rp_module.proxy.host import Next, Result
from rp_module.proxy.in_dialog_request import Sequels
from rp_module.proxy.initial_request import Gate
from rp_module.proxy.marks import (
    HEADER,
    erase_hidden_marks,
    read_message,
    remove_callback_mark,
    write_marks,
)
from rp_module.proxy.passports import Passports
from rp_module.proxy.plan import Plan, dump_plan, load_plan
from rp_module.proxy.relay import Relaying
from rp_module.proxy.responses import preempted
from rp_module.proxy.runtime import Runtime
from rp_module.sip.message import Message
from rp_module.telemetry import series

_DONE = dump_plan(Plan(stage="sent"))


class Engine:
    def __init__(self, runtime: Runtime) -> None:
        self.runtime = runtime
        self.passports = Passports(runtime)
        self._host = runtime.host
        places = Places(runtime)
        self._gate = Gate(runtime, self.passports)
        self._relaying = Relaying(runtime, self.passports, places)
        self._holding = Holding(runtime, places, self._relaying)
        self._admitting = Admitting(runtime, places, self._holding, self._relaying)
        self._sequels = Sequels(runtime, places)

    def request(self) -> Next:
        """Judge an initial request and carry the decision out."""
        return self._guarded("request", self._request)

    def judge(self) -> Next:
        """Only judge it, so that the script can read the result; `forward` follows."""
        return self._guarded("request", self._judge)

    def judge_emergency(self) -> Next:
        """`judge`, if it is an emergency call."""
        return self._guarded("request", self._judge_emergency)

    def forward(self) -> Next:
        return self._guarded("request", self._forward, sequel=True)

    def reconsider(self, value: str) -> Next:
        """The cfg has settled a request with this r-value, and the script has since rewritten
        its Request-URI to one that may not be ordinary."""
        counted = (*series.value_labels(value), "accepted")
        return self._guarded(
            "request", lambda message: self._request(message, Plan(counted=counted))
        )

    def unsent(self) -> Next:
        """The relay that the host was asked for has failed."""
        return self._guarded("request", self._unsent)

    def in_dialog(self) -> Next:
        return self._guarded("request", self._sequels.request)

    def response(self) -> Next:
        return self._guarded("response", self._sequels.response)

    def options(self) -> Next:
        return self._guarded("request", self._options)

    def branch(self) -> Next:
        return self._guarded("branch", self._branch)

    def failure(self, script_goes_on: bool) -> Next:
        return self._guarded("failure", lambda message: self._failure(message, script_goes_on))

    def resumed(self, how: str) -> Next:
        """A held request is in hand again. `how` is what the timer has settled for it."""
        next_step = self._guarded("request", lambda message: self._resumed(message, how))
        if next_step is not Next.STOP:
            self._host.relay()
        return Next.STOP

    def _guarded(self, stage: str, step: Callable[[Message], Next], sequel: bool = False) -> Next:
        try:
            self.runtime.refresh()
            if not sequel:
                self.runtime.begin_request()
            return step(read_message(self._host))
        except Exception as error:
            try:
                self.runtime.fail(stage, error)
            finally:
                if stage in ("request", "response") and not self.runtime.policy.monitor:
                    self._make_ordinary()
            return Next.GO_ON

    def _make_ordinary(self) -> None:
        """Our own failure never drops a call and never grants priority."""
        host, policy = self._host, self.runtime.policy
        host.remove_header(HEADER)
        host.remove_header("P-Asserted-Identity")
        host.remove_header("Priority-Verstat")
        message = read_message(host)
        erase_hidden_marks(host, message)
        remove_callback_mark(host, message)
        if message.status:
            return
        host.remember(_DONE)
        emergency = self._is_emergency(message)
        value = policy.emergency.value if emergency else None
        host.publish(Result("stripped", value, emergency=emergency))
        write_marks(host, (value,) if value else ())
        if emergency:
            host.remove_header("Route")
            for route in policy.routes:
                if route.match.emergency and route.to:
                    host.set_next_hop(route.to[0])
                    break

    def _is_emergency(self, message: Message) -> bool:
        uris = message.uri, *self._gate.rewritten_uris(message)
        return message.method in EMERGENCY_METHODS and self.runtime.judge.is_emergency(*uris)

    def _request(self, message: Message, earlier: Plan | None = None) -> Next:
        judged = self._gate.judge(message, earlier=earlier)
        return self._carry_out(message, judged[0]) if judged else Next.STOP

    def _judge(self, message: Message) -> Next:
        judged = self._gate.judge(message)
        if judged is None:
            return Next.STOP
        plan, decision = judged
        self._host.remember(dump_plan(plan))
        route = None if self.runtime.policy.monitor else decision.route
        return Next.ROUTED if route and (route.to or route.retarget) else Next.GO_ON

    def _judge_emergency(self, message: Message) -> Next:
        return self._judge(message) if self._is_emergency(message) else Next.GO_ON

    def _forward(self, message: Message) -> Next:
        plan = load_plan(self._host.recall())
        if plan is None:
            return Next.GO_ON
        if plan.stage == "judged":
            self._host.remember(_DONE)  # unless more is to come, which replaces this
            if not plan.awaits and self._gate.is_outdated(message, plan):
                return self._request(message, plan)
        return self._carry_out(message, plan)

    def _carry_out(self, message: Message, plan: Plan) -> Next:
        if plan.awaits:
            return self._holding.for_certificate(message, plan)
        if plan.needs_ledger:
            return self._admitting.admit(message, plan)
        return self._relaying.send(message, plan)

    def _unsent(self, message: Message) -> Next:
        return self._relaying.unsent(message, load_plan(self._host.recall()) or Plan())

    def _options(self, message: Message) -> Next:
        if self.runtime.policy.monitor:
            return Next.GO_ON
        self._gate.answer_options(message)
        return Next.STOP

    def _branch(self, message: Message) -> Next:
        if plan := load_plan(self._host.recall()):
            self._relaying.branch(message, plan)
        return Next.GO_ON

    def _failure(self, message: Message, script_goes_on: bool) -> Next:
        plan = load_plan(self._host.recall())
        return self._relaying.failure(message, plan, script_goes_on) if plan else Next.GO_ON

    def _resumed(self, message: Message, how: str) -> Next:
        plan = load_plan(self._host.recall()) or Plan(stage="waited")
        if how == "judge":
            judged = self._gate.judge(message, resumed=True, earlier=plan)
            return self._carry_out(message, judged[0]) if judged else Next.STOP
        if how == "admitted":
            self._admitting.note_place(message, plan)
            return self._relaying.send(message, plan)
        if how == "unplaced":
            return self._admitting.without_place(message, plan)
        if how == "cancelled":
            return self._relaying.unsent(message, plan._replace(hops=()))
        if how == "preempted":
            self.runtime.count_settled(plan, "blocked")
            self._host.reply(*preempted(self.runtime.policy.pools.get(plan.pool)), stateful=True)
            return Next.STOP
        return self._admitting.refuse(message, plan, how)
