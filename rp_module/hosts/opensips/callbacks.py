"""The methods that the cfg include calls. Each returns its `Next`, plus its `Deferred` bits."""

import locale
import signal
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property, partial
from hashlib import md5
from pathlib import Path
from typing import Self

from rp_module.calls.states import CallEvent
from rp_module.hosts.opensips.credentials import nonce_use
from rp_module.hosts.opensips.script import Script, read
from rp_module.hosts.opensips.signals import replace_via
from rp_module.hosts.opensips.timer import OpensipsTimer
from rp_module.hosts.opensips.worker import NoTransaction, OpensipsWorker
from rp_module.hosts.startup import Settings, start
from rp_module.overload.controller import Controller
from rp_module.processes.queues import JobQueue
from rp_module.proxy import failure, in_dialog_request, initial_request, relay, response, signals
from rp_module.proxy.host import Next
from rp_module.proxy.runtime import Runtime
from rp_module.proxy.subscribers import Subscribers
from rp_module.proxy.timer_tick import Timer, write_first_settings
from rp_module.sip.message import encode


@contextmanager
def _children_unnoticed() -> Iterator[None]:
    """A SIGCHLD before the fork would stay noted in every process, and make it ignore SIGTERM."""
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGCHLD})
    try:
        yield
    finally:
        signal.sigtimedwait({signal.SIGCHLD}, 0)
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


class Callbacks:
    """What OpenSIPS calls, with the message object."""

    def __init__(self, settings: Settings) -> None:
        self._host = OpensipsWorker()
        with _children_unnoticed():
            self._runtime = start(self._host, settings)
        path = settings.subscribers
        self._subscribers = Subscribers(Path(path)) if path else None
        self._uncached = list(self._subscribers or ())
        self._handover = JobQueue()

    def take_as_whole_script(self) -> Self:
        """No script of the operator's shares the interpreter, or needs its UTF-8 locale."""
        locale.setlocale(locale.LC_CTYPE, "C")  # the cfg's regular expressions are faster in it
        return self

    def attach_to(self, handler: object) -> None:
        """Give a script's own object our `rp_` methods."""
        for name in vars(Callbacks):
            if name.startswith("rp_"):
                setattr(handler, name, getattr(self, name))

    def child_init(self, rank: int) -> int:
        return 0

    def _run(self, script: Script, step: Callable[[Runtime], Next]) -> int:
        self._host.begin(script)
        try:
            next_step = step(self._runtime)
        except NoTransaction:
            self._host.take_deferred()
            return Next.STOP
        return next_step | self._host.take_deferred()

    def rp_write_first_settings(self, script: Script) -> int:
        host = OpensipsTimer(str)
        host.script = script
        write_first_settings(self._runtime, host)
        return 1

    def rp_request(self, script: Script) -> int:
        return self._run(script, initial_request.enforce)

    def rp_judge(self, script: Script) -> int:
        return self._run(script, initial_request.judge)

    def rp_judge_emergency(self, script: Script) -> int:
        return self._run(script, partial(initial_request.judge, only_emergency=True))

    def rp_judge_claim(self, script: Script) -> int:
        """Overload control let the request in only for the priority that it claims."""
        self._host.lowest_rank = int(read(script, "$var(rp_lowest_rank_served)"))
        try:
            return self.rp_judge(script)
        finally:
            self._host.lowest_rank = 0

    def rp_mend_uri(self, script: Script) -> int:
        return self._run(script, initial_request.mend_uri)

    def rp_forward(self, script: Script) -> int:
        return self._run(script, initial_request.forward)

    def rp_reconsider(self, script: Script) -> int:
        return self._run(script, partial(initial_request.reconsider, value=""))

    def rp_relayed(self, script: Script) -> int:
        def go_on(_: Runtime) -> Next:
            self._host.after_relay()
            return Next.GO_ON

        return self._run(script, go_on)

    def rp_unsent(self, script: Script) -> int:
        return self._run(script, failure.relay_failed)

    def rp_in_dialog(self, script: Script) -> int:
        return self._run(script, in_dialog_request.handle)

    def rp_response(self, script: Script) -> int:
        return self._run(script, response.handle)

    def rp_options(self, script: Script) -> int:
        return self._run(script, initial_request.answer_options)

    def rp_branch(self, script: Script) -> int:
        return self._run(script, relay.branch)

    def rp_failure(self, script: Script) -> int:
        return self._run(script, partial(failure.handle, script_goes_on=True))

    def rp_on_failure(self, script: Script) -> int:
        def fail_over(runtime: Runtime) -> Next:
            next_step = failure.handle(runtime, script_goes_on=False)
            return initial_request.forward(runtime) if next_step is Next.ROUTED else next_step

        return self._run(script, fail_over)

    def rp_resumed(self, script: Script) -> int:
        ending = read(script, "$avp(_rp_event)")
        return self._run(script, partial(initial_request.resume, ending=ending))

    def rp_meet_client(self, script: Script) -> int:
        def meet(runtime: Runtime) -> Next:
            self._host.message()  # which reads where it came from
            script.set_pseudoVar("$var(rp_share)", str(signals.meet_client(runtime)))
            return Next.GO_ON

        return self._run(script, meet)

    def rp_signal_response(self, script: Script) -> int:
        def signal_in(runtime: Runtime) -> Next:
            signals.pass_response(runtime, self._host.message().text, partial(replace_via, script))
            return Next.GO_ON

        return self._run(script, signal_in)

    def rp_cancel_suspended(self, script: Script) -> int:
        """tm does not end a held request that is cancelled, so the timer wakes it."""
        self._runtime.timer_queue.post(CallEvent.CANCELLED, read(script, "$var(rp_handle)"))
        return Next.GO_ON

    def rp_add_reason(self, script: Script) -> int:
        """The cfg may call this function in a request route alone, though it works in any."""
        reason = read(script, "$var(rp_reason)")
        if "$" not in reason and reason.isascii():
            script.call_function("t_add_hdrs", f"Reason: {reason}\r\n")
        return Next.GO_ON

    def rp_subscriber(self, script: Script) -> int:
        self._host.begin(script)
        subscriber = self._subscribers and self._subscribers.claimed_by(self._host.message())
        if not subscriber or not (use := nonce_use(self._host.message(), subscriber)):
            return -1
        script.set_pseudoVar("$var(realm)", subscriber.realm)
        script.set_pseudoVar("$var(username)", subscriber.username)
        script.set_pseudoVar("$var(nonce_use)", use)
        script.set_pseudoVar("$var(ha1)", subscriber.ha1)
        script.set_pseudoVar("$var(identity)", subscriber.identity)
        return 1

    def rp_on_timer(self, script: Script) -> int:
        """ROUTED if there are commands for `rp_command` to hand over."""
        timer, host = self._timer
        host.script = script

        while self._uncached:
            subscriber = self._uncached.pop()
            name = md5(encode(f"{subscriber.username}:{subscriber.realm}")).hexdigest()
            script.call_function("cache_store", "local", f"subscriber_{name}", subscriber.ha1, None)

        def tick(runtime: Runtime) -> Next:
            timer.tick()
            try:
                host.run_due_steps()
            except Exception as error:
                runtime.fail("timer", error)
            return Next.ROUTED if host.commands.any_due() else Next.GO_ON

        return self._run(script, tick)

    def rp_retire_timer(self, script: Script) -> int:
        """Negative if it is not a good moment."""
        timer, host = self._timer
        controller = timer.retire() if host.is_idle else None
        return 1 if controller and self._handover.post(controller) else -1

    def rp_command(self, script: Script) -> int:
        commands = self._timer[1].commands
        return commands.hand_over(script) if commands.any_due() else -1

    @cached_property
    def _timer(self) -> tuple[Timer, OpensipsTimer]:
        host = OpensipsTimer(lambda: self._timer[0].actions.take_resumed_event())
        timer = Timer(self._runtime, host)
        if isinstance(controller := self._handover.take(), Controller):
            timer.succeed(controller)
        return timer, host
