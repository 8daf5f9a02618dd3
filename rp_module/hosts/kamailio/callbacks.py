"""The methods that Kamailio calls: from the cfg include, from tm and from the timer."""

import locale
from functools import cached_property
from pathlib import Path
from typing import Self

import KSR

from rp_module.hosts.kamailio.timer import KamailioTimer
from rp_module.hosts.kamailio.worker import KamailioWorker, read
from rp_module.hosts.startup import Settings, start
from rp_module.proxy.host import Next
from rp_module.proxy.jobs import Jobs
from rp_module.proxy.subscribers import Subscribers
from rp_module.proxy.timer_actions import Errands
from rp_module.proxy.timer_tick import Timer, write_first_settings


class Callbacks:
    """app_python3 passes each the message, and app_python3s does not."""

    def __init__(self, settings: Settings) -> None:
        self._host = KamailioWorker()
        self._engine = start(self._host, settings, self._host)
        self._dozes = False
        self._jobs = Jobs()
        self._resuming: Errands | None = None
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
        return 0

    def rp_write_first_settings(self, _: object = None) -> int:
        write_first_settings(self._engine.runtime, KamailioTimer())
        return 1

    def rp_request(self, _: object = None) -> int:
        return self._engine.request()

    def rp_judge(self, _: object = None) -> int:
        return self._engine.judge()

    def rp_judge_emergency(self, _: object = None) -> int:
        return self._engine.judge_emergency()

    def rp_judge_on_credit(self, _: object = None) -> int:
        """Overload control let the request in only for the priority that it claims."""
        self._host.floor = KSR.pv.geti("$shv(rp_floor)")
        try:
            return self._engine.judge()
        finally:
            self._host.floor = 0

    def rp_forward(self, _: object = None) -> int:
        return self._engine.forward()

    def rp_reconsider(self, _: object = None) -> int:
        return self._engine.reconsider(read(KSR.pv.get, "$avp(rp_value)"))

    def rp_in_dialog(self, _: object = None) -> int:
        return self._engine.in_dialog()

    def rp_response(self, _: object = None) -> int:
        # 0 would end the route but still let the response through.
        return self._engine.response() or Next.ROUTED

    def rp_options(self, _: object = None) -> int:
        return self._engine.options()

    def rp_failure(self, _: object = None) -> int:
        return self._engine.failure(script_goes_on=True)

    def rp_subscriber(self, _: object = None) -> int:
        subscriber = self._subscribers and self._subscribers.claimed_by(self._host.message())
        if not subscriber:
            return -1
        KSR.pv.sets("$var(realm)", subscriber.realm)
        KSR.pv.sets("$var(ha1)", subscriber.ha1)
        KSR.pv.sets("$var(identity)", subscriber.identity)
        return 1

    def rp_resumed(self, _: object = None) -> int:
        errands = self._resuming or self._timer[0].errands
        return self._engine.resumed(errands.take_resumption())

    # Under KEMI, Kamailio calls the rest itself; otherwise the routes of the same names do.

    def rp_on_branch(self, _: object = None) -> int:
        return self._engine.branch()

    def rp_on_failure(self, _: object = None) -> int:
        if self._engine.failure(script_goes_on=False) is Next.ROUTED:
            self._engine.forward()
        return 1

    def rp_on_timer(self, *_: object) -> int:
        timer, host = self._timer
        host.has_answered = False
        if timer.tick():
            return Next.ROUTED
        if self._dozes and not host.has_answered:
            timer.doze()
        return Next.GO_ON

    def rp_on_errands(self, *_: object) -> int:
        timer, host = self._timer
        host.has_answered = False
        return Next.ROUTED if timer.errands.run() else Next.GO_ON

    def rp_on_jobs(self, *_: object) -> int:
        """In one of the processes that wait for DNS in the timer's place."""
        runtime = self._engine.runtime
        self._resuming = self._resuming or Errands(runtime, KamailioTimer())
        while job := self._jobs.take():
            KSR.pv.geti("$shtdec(rp=>jobs)")
            try:
                runtime.refresh()
                runtime.begin_request()
                self._resuming.do_job(job)
            except Exception as error:
                runtime.fail("timer", error)
        return 1

    def _hand_over(self, job: object) -> bool:
        if posted := self._jobs.post(job):
            KSR.pv.geti("$shtinc(rp=>jobs)")
        return posted

    @cached_property
    def _timer(self) -> tuple[Timer, KamailioTimer]:
        host = KamailioTimer()
        for subscriber in self._subscribers or ():
            key = f"{subscriber.username}:{subscriber.realm}"
            KSR.htable.sht_sets("rp_subscribers", key, subscriber.ha1 + subscriber.identity)
        return Timer(self._engine, host, self._hand_over), host
