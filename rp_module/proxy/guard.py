"""Our own failure never drops a call and never grants priority."""

from collections.abc import Callable
from functools import wraps
from typing import Concatenate, ParamSpec

from rp_module.calls.states import CallState
from rp_module.decision.dialled import EMERGENCY_METHODS
from rp_module.decision.routes import emergency_next_hop
from rp_module.proxy import ingress, marks
from rp_module.proxy.host import Next, Result
from rp_module.proxy.plan import Plan, dump_plan
from rp_module.proxy.runtime import Runtime
from rp_module.sip.message import Message

_P = ParamSpec("_P")
_Handler = Callable[Concatenate[Runtime, Message, _P], Next]
_EntryPoint = Callable[Concatenate[Runtime, _P], Next]

NOTHING_TO_DO = dump_plan(Plan(state=CallState.RINGING))


def entry_point(stage: str, continues: bool = False) -> Callable[[_Handler[_P]], _EntryPoint[_P]]:
    """Makes what an adapter calls of a handler: it is given the message, and never raises.

    `stage` labels its errors. One that `continues` a request shares that one's wait for Redis.
    """

    def guard(handler: _Handler[_P]) -> _EntryPoint[_P]:
        @wraps(handler)
        def guarded(runtime: Runtime, /, *arguments: _P.args, **options: _P.kwargs) -> Next:
            try:
                runtime.refresh()
                if not continues:
                    runtime.begin_request()
                return handler(runtime, marks.read_message(runtime.host), *arguments, **options)
            except Exception as error:
                try:
                    runtime.fail(stage, error)
                finally:
                    if stage in ("request", "response") and not runtime.policy.monitor:
                        _make_ordinary(runtime)
                return Next.GO_ON

        return guarded

    return guard


def is_emergency_call(runtime: Runtime, message: Message) -> bool:
    if runtime.is_border and ingress.is_from_emergency_peer(runtime, message):
        return True
    uris = message.uri, runtime.host.request_uri()
    return message.method in EMERGENCY_METHODS and runtime.judge.is_emergency(*uris)


def _make_ordinary(runtime: Runtime) -> None:
    host, policy = runtime.host, runtime.policy
    for name in (marks.HEADER, "P-Asserted-Identity", "Priority-Verstat"):
        host.remove_header(name)
    message = marks.read_message(host)
    marks.erase_hidden_marks(host, message)
    marks.remove_callback_mark(host, message)
    if message.status:
        return
    if runtime.recorder:
        runtime.recorder.failed()
    host.store_plan(NOTHING_TO_DO)
    emergency = is_emergency_call(runtime, message)
    value = policy.emergency.value if emergency else None
    host.publish(Result(outcome="stripped", value=value, emergency=emergency))
    marks.write_marks(host, (value,) if value else ())
    if emergency:
        host.remove_header("Route")
        if next_hop := emergency_next_hop(policy):
            host.set_next_hop(next_hop)
