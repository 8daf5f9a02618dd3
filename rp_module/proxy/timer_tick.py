"""A timer tick arrives, every 10 ms, in the one process that acts on time."""

import time
from collections.abc import Callable

from rp_module.calls.record import unpack
from rp_module.calls.states import CallEvent
from rp_module.overload.advising import Advising
from rp_module.overload.controller import Controller
from rp_module.overload.shedding import Shedding
from rp_module.policy.model import Policy
from rp_module.proxy.cfg_settings import cfg_settings_for
from rp_module.proxy.host import TimerHost
from rp_module.proxy.replies import LOOP_DETECTED
from rp_module.proxy.runtime import Runtime
from rp_module.proxy.timer_actions import Resumption, TimerActions
from rp_module.telemetry import series

_CERTIFICATE_PATIENCE = 0.4  # so that no emergency call is delayed by half a second
_COLLECTING_SECONDS = 0.04
_SETTINGS_LOCK = "settings"


def write_first_settings(runtime: Runtime, host: TimerHost) -> None:
    """For a worker whose message has come before the timer's first tick."""
    with runtime.call_lock(_SETTINGS_LOCK):
        if not runtime.is_announced:
            host.write_settings(cfg_settings_for(runtime.policy, runtime.secret))


class Timer:
    """Follows the policy, steers overload control and acts on calls. Made in its own process."""

    def __init__(
        self, runtime: Runtime, host: TimerHost, hand_over: Callable[[object], bool] | None = None
    ) -> None:
        self._runtime = runtime
        self._host = host
        self.actions = TimerActions(runtime, host, hand_over)
        self._advising = Advising(host, runtime.signalling, runtime.counters)
        self._shedding = Shedding(
            host, runtime.counters, runtime.log, self._advising, time.monotonic()
        )
        self._announced: Policy | None = None
        self._fetching: list[tuple[float, str, str]] = []
        self._collected = 0.0
        self._has_pools = False
        self._duties = (
            self._follow_policy_and_load,
            self._read_queue,
            self._check_certificates,
            self.actions.requests.tick,
            self._poll_ledger,
        )

    def tick(self) -> bool:
        """True if steps are left over for `actions.run`."""
        for duty in self._duties:
            try:
                duty()
            except Exception as error:
                self._runtime.fail("timer", error)
        return self.actions.run()

    def doze(self) -> None:
        """With no queue to serve and nothing to shed, a glance at the sockets does for a tick,
        at a tenth of its cost. Only for a host whose timer has a process to itself."""
        if not (self._may_have_waiting_calls() or self._fetching or self.actions.requests.is_busy):
            posted = self._runtime.timer_queue.wait
            self._shedding.wait_while_calm(lambda ms: posted(ms) or self._may_have_waiting_calls())

    def _may_have_waiting_calls(self) -> bool:
        """The backlog is closed before any call waits or preempts."""
        return self._has_pools and not self._runtime.backlog.is_open

    def retire(self) -> Controller | None:
        """Make way for a timer in another process, which goes on with this controller.

        None if there is work in hand that the other would not know of.
        """
        busy = self.actions.run() or self.actions.requests.is_busy or self._fetching
        if busy or self._shedding.in_overload or self._advising.is_any_held_back:
            return None
        for gauge in (series.HEARTBEAT, series.GENERATION, series.LOWEST_RANK_SERVED):
            self._runtime.counters.set(gauge, 0)  # the keeper adds up those of all processes
        self._advising.withdraw_gauges()
        return self._shedding.controller

    def succeed(self, controller: Controller) -> None:
        self._shedding.controller = controller

    def _follow_policy_and_load(self) -> None:
        runtime, now = self._runtime, time.monotonic()
        runtime.take_published()
        if runtime.policy is not self._announced:
            settings = cfg_settings_for(runtime.policy, runtime.secret)
            # Calls stay in the ledger when a reload takes away the last pool.
            self._has_pools |= bool(runtime.policy.pools or runtime.policy.cluster)
            with runtime.call_lock(_SETTINGS_LOCK):
                self._host.write_settings(settings)
                runtime.announce()
            self._shedding.follow(
                runtime.policy,
                settings.emergency_numbers,
                settings.access_prefixes,
                settings.defaults,
            )
            self._announced = runtime.policy
        self._shedding.steer(now)
        runtime.counters.set(series.GENERATION, runtime.policy.generation)
        if self._shedding.in_overload or now - self._collected >= _COLLECTING_SECONDS:
            self._collected = now
            self._shedding.collect(now)
            if runtime.recorder:
                runtime.recorder.collect(self._host)
            runtime.counters.set(series.HEARTBEAT, runtime.backlog.recorded_until(now))

    def _read_queue(self) -> None:
        """The events that workers have posted."""
        for name, subject, *details in self._runtime.timer_queue.collect():
            match event := CallEvent(name):
                case CallEvent.CERTIFICATE_MISSING:
                    deadline = time.monotonic() + _CERTIFICATE_PATIENCE
                    self._fetching.append((deadline, subject, details[0]))
                case CallEvent.STRAY_ANSWER:
                    self.actions.end_stray(unpack(bytes.fromhex(subject)), details[0])
                case CallEvent.DUPLICATE:
                    self.actions.requests.cancel(unpack(bytes.fromhex(subject)), LOOP_DETECTED)
                case CallEvent.REFUSED:
                    self.actions.requests.refuse(unpack(bytes.fromhex(subject)), details[0])
                case CallEvent.PROBE_ANSWERED | CallEvent.PARTY_GONE:
                    self.actions.probe_answered(subject, event, by_caller=details == ["caller"])
                case _:
                    self.actions.resume(Resumption(handle=subject, event=event))

    def _check_certificates(self) -> None:
        settled = set(
            filter(self._runtime.certificates.settled, {url for *_, url in self._fetching})
        )
        fetching, self._fetching = self._fetching, []
        for deadline, handle, url in fetching:
            if url in settled or time.monotonic() >= deadline:
                self.actions.resume(Resumption(handle=handle, event=CallEvent.CERTIFICATE_SETTLED))
            else:
                self._fetching.append((deadline, handle, url))

    def _poll_ledger(self) -> None:
        if self.actions.run():
            return  # a poll tells the other nodes that the last one's victims have been told
        for notification in self._runtime.ledger.poll(self._runtime.ledger.now()):
            self.actions.notified(notification)
