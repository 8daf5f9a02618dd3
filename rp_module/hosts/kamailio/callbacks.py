"""The methods that Kamailio calls: from the cfg include, from tm and from the timer."""

import locale
from functools import cached_property
from pathlib import Path
from typing import Self

import KSR

from rp_module.hosts.kamailio import edits, suspension
from rp_module.hosts.kamailio.backlog import KamailioBacklog
from rp_module.hosts.kamailio.engines import attach_scripts
from rp_module.hosts.kamailio.ksr import read
from rp_module.hosts.kamailio.signals import KamailioClient, replace_via
from rp_module.hosts.kamailio.timer import KamailioTimer
from rp_module.hosts.kamailio.worker import KamailioWorker
from rp_module.hosts.startup import Settings, start
from rp_module.processes.queues import JobQueue
from rp_module.proxy import (
    failure,
    handed_in,
    in_dialog_request,
    initial_request,
    relay,
    response,
    route_sets,
    signals,
)
from rp_module.proxy.guard import NOTHING_TO_DO
from rp_module.proxy.host import Next
from rp_module.proxy.subscribers import Subscribers
from rp_module.proxy.timer_actions import TimerActions
from rp_module.proxy.timer_tick import Timer, write_first_settings

_JOB_WAIT_SECONDS = 5.0  # waking each process for every tick would cost more than the jobs do


class Callbacks:
    """What Kamailio calls. app_python3 passes each the message, and app_python3s does not."""

    def __init__(self, settings: Settings) -> None:
        self._host = KamailioWorker()
        self._runtime = start(self._host, settings, self._host)
        self._runtime.client_host = KamailioClient()
        if not self._runtime.policy.cluster:  # other nodes act on calls, and cannot settle ours
            self._runtime.backlog.host = KamailioBacklog(self._runtime)
        self._dozes = False
        self._jobs = JobQueue()
        self._resuming: TimerActions | None = None
        self._host.can_challenge = KSR.kx.ifdef("RP_CHALLENGE")
        path = settings.subscribers
        self._subscribers = Subscribers(Path(path)) if path else None

    def take_as_whole_script(self) -> Self:
        """No script of the operator's shares the interpreter."""
        # A call that lingers in Python holds the lock that a reload of their script would need.
        self._dozes = True
        # Python has set a UTF-8 locale, in which each of the cfg's regular expressions is slower.
        locale.setlocale(locale.LC_CTYPE, "C")
        return self

    def child_init(self, rank: int) -> int:
        attach_scripts(rank)
        return 0

    def rp_child_init(self, rank: int) -> int:
        """The same for app_python3s, where the script's own may have the other name."""
        attach_scripts(rank)
        return 1

    def rp_write_first_settings(self, _: object = None) -> int:
        write_first_settings(self._runtime, KamailioTimer())
        return 1

    def rp_request(self, _: object = None) -> int:
        return initial_request.enforce(self._runtime)

    def rp_judge(self, _: object = None) -> int:
        return initial_request.judge(self._runtime)

    def rp_judge_emergency(self, _: object = None) -> int:
        return initial_request.judge(self._runtime, only_emergency=True)

    def rp_judge_claim(self, _: object = None) -> int:
        """Overload control let the request in only for the priority that it claims."""
        self._host.lowest_rank = KSR.pv.geti("$shv(rp_lowest_rank_served)")
        try:
            return initial_request.judge(self._runtime)
        finally:
            self._host.lowest_rank = 0

    def rp_mend_uri(self, _: object = None) -> int:
        return initial_request.mend_uri(self._runtime)

    def rp_forward(self, _: object = None) -> int:
        return initial_request.forward(self._runtime)

    def rp_reconsider(self, _: object = None) -> int:
        return initial_request.reconsider(self._runtime, read(KSR.pv.get, "$avp(rp_value)"))

    def rp_handed_in(self, _: object = None) -> int:
        return handed_in.show_as_callers(self._runtime)

    def rp_in_dialog(self, _: object = None) -> int:
        return in_dialog_request.handle(self._runtime)

    def rp_response(self, _: object = None) -> int:
        # 0 would end the route but still let the response through.
        return response.handle(self._runtime) or Next.ROUTED

    def rp_options(self, _: object = None) -> int:
        return initial_request.answer_options(self._runtime)

    def rp_failure(self, _: object = None) -> int:
        return self._fail(script_goes_on=True)

    def rp_relay_failed(self, _: object = None) -> int:
        return failure.relay_failed(self._runtime)

    def rp_note_alias(self, _: object = None) -> int:
        return route_sets.note_alias(self._runtime)

    def rp_meet_client(self, _: object = None) -> int:
        KSR.pv.seti("$var(rp_share)", signals.meet_client(self._runtime))
        return 1

    def rp_tell_client(self, _: object = None) -> int:
        request = read(KSR.kx.get_msgbuf)
        return 1 if signals.prepare_own_response(self._runtime, request, replace_via) else -1

    def rp_signal_response(self, _: object = None) -> int:
        signals.pass_response(self._runtime, read(KSR.kx.get_msgbuf), replace_via)
        return 1

    def rp_next_hop_may_signal(self, _: object = None) -> int:
        return 1 if signals.next_hop_may_signal(self._runtime) else -1

    def rp_offer_in_dialog(self, _: object = None) -> int:
        signals.offer(self._runtime, read(KSR.pv.get, "$rm"), is_counted=False)
        return 1

    def rp_plan_again(self, _: object = None) -> int:
        """For a request that needed no plan, and that the script now sends elsewhere."""
        self._host.store_plan(NOTHING_TO_DO)
        return 1

    def rp_subscriber(self, _: object = None) -> int:
        subscriber = self._subscribers and self._subscribers.claimed_by(self._host.message())
        if not subscriber:
            return -1
        KSR.pv.sets("$var(realm)", subscriber.realm)
        KSR.pv.sets("$var(ha1)", subscriber.ha1)
        KSR.pv.sets("$var(identity)", subscriber.identity)
        return 1

    def rp_find_scripts_edits(self, _: object = None) -> int:
        edits.find_scripts_edits()
        return 1

    def rp_resumed(self, _: object = None) -> int:
        suspension.restore_timers()
        actions = self._resuming or self._timer[0].actions
        return initial_request.resume(self._runtime, actions.take_resumed_event())

    # Under KEMI, Kamailio calls the rest itself; otherwise the routes of the same names do.

    def rp_on_branch(self, _: object = None) -> int:
        return relay.branch(self._runtime)

    def rp_on_failure(self, _: object = None) -> int:
        if self._fail(script_goes_on=False) is Next.ROUTED:
            initial_request.forward(self._runtime)
        return 1

    def rp_on_timer(self, *_: object) -> int:
        timer, host = self._timer
        host.has_answered = False
        if timer.tick():
            return Next.ROUTED
        if self._dozes and not host.has_answered:
            timer.doze()
        return Next.GO_ON

    def rp_on_timer_actions(self, *_: object) -> int:
        timer, host = self._timer
        host.has_answered = False
        return Next.ROUTED if timer.actions.run() else Next.GO_ON

    def rp_on_backlog(self, *_: object) -> int:
        self._runtime.refresh()
        self._runtime.backlog.tick()
        return 1

    def rp_on_jobs(self, *_: object) -> int:
        """In one of the processes that wait for DNS in the timer's place."""
        runtime = self._runtime
        self._resuming = self._resuming or TimerActions(runtime, KamailioTimer())
        while job := self._jobs.take(_JOB_WAIT_SECONDS if self._dozes else 0):
            KSR.pv.geti("$shtdec(rp=>jobs)")
            try:
                runtime.refresh()
                runtime.begin_request()
                self._resuming.do_job(job)
            except Exception as error:
                runtime.fail("timer", error)
        return 1

    def _fail(self, script_goes_on: bool) -> Next:
        self._host.in_failure_route = True  # which Kamailio does not tell from a resumed route
        try:
            return failure.handle(self._runtime, script_goes_on=script_goes_on)
        finally:
            self._host.in_failure_route = False

    def _hand_over(self, job: object) -> bool:
        if posted := self._jobs.post(job):
            KSR.pv.geti("$shtinc(rp=>jobs)")
        return posted

    @cached_property
    def _timer(self) -> tuple[Timer, KamailioTimer]:
        host = KamailioTimer()
        KSR.pv.seti("$shv(rp_dozes)", int(self._dozes))
        for subscriber in self._subscribers or ():
            key = f"{subscriber.username}:{subscriber.realm}"
            KSR.htable.sht_sets("rp_subscribers", key, subscriber.ha1 + subscriber.identity)
        return Timer(self._runtime, host, self._hand_over), host
