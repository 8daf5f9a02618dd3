"""The one process that acts on time: the host calls it every 10 ms."""

import time
from collections.abc import Callable

from rp_module.calls.dialog import Dialog
from rp_module.overload.controller import Controller
from rp_module.overload.shedding import Shedding
from rp_module.policy.model import Policy
from rp_module.proxy.cfg_settings import cfg_settings_for
from rp_module.proxy.entry import Engine
from rp_module.proxy.host import TimerHost
from rp_module.proxy.runtime import Runtime
from rp_module.proxy.timer_actions import Errands
from rp_module.telemetry import series

_CERTIFICATE_PATIENCE = 0.4  # so that no emergency call is delayed by half a second
_COLLECTING_SECONDS = 0.04
_SWITCHES = "settings"  # the name of their lock


def write_first_settings(runtime: Runtime, host: TimerHost) -> None:
    """For a worker whose message has come before the timer's first tick."""
    with runtime.call_lock(_SWITCHES):
        if not runtime.is_announced:
            host.write_settings(cfg_settings_for(runtime.policy, runtime.secret))


class Timer:
    """Made in its own process."""

    def __init__(
        self, engine: Engine, host: TimerHost, hand_over: Callable[[object], bool] | None = None
    ) -> None:
        self._runtime = runtime = engine.runtime
        self._host = host
        self._certificates = engine.passports.certificates
        self.errands = Errands(runtime, host, hand_over)
        self._shedding = Shedding(host, runtime.counters, runtime.log, time.monotonic())
        self._announced: Policy | None = None
        self._fetching: list[tuple[float, str, str]] = []
        self._collected = 0.0
        self._tracking = False
        self._duties = (
            self._keep_house,
            self._read_inbox,
            self.errands.names.step,
            self._poll_ledger,
        )

    def tick(self) -> bool:
        """True if errands are left over for `errands.run`."""
        for duty in self._duties:
            try:
                duty()
            except Exception as error:
                self._runtime.fail("timer", error)
        return self.errands.run()

    def doze(self) -> None:
        """With no call to follow and nothing to shed, a glance at the sockets does for a tick,
        at a tenth of its cost. Only for a host whose timer has a process to itself."""
        if self._tracking or self._fetching or self.errands.names.is_busy:
            return
        self._shedding.wait_while_calm(self._runtime.inbox.wait)

    def retire(self) -> Controller | None:
        """Make way for a timer in another process, which goes on with this controller.

        None if there is work in hand that the other would not know of.
        """
        busy = self.errands.run() or self.errands.names.is_busy or self._fetching
        if busy or self._shedding.in_overload:
            return None
        for gauge in (series.HEARTBEAT, series.GENERATION, series.LOWEST_RANK_SERVED):
            self._runtime.counters.set(gauge, 0)  # the keeper adds up those of all processes
        return self._shedding.controller

    def succeed(self, controller: Controller) -> None:
        self._shedding.controller = controller

    def _keep_house(self) -> None:
        runtime, now = self._runtime, time.monotonic()
        runtime.take_published()
        if runtime.policy is not self._announced:
            settings = cfg_settings_for(runtime.policy, runtime.secret)
            # Calls stay in the ledger when a reload takes away the last pool.
            self._tracking |= bool(runtime.policy.pools or runtime.policy.cluster)
            with runtime.call_lock(_SWITCHES):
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
            runtime.counters.set(series.HEARTBEAT, now)

    def _read_inbox(self) -> None:
        errands, now = self.errands, time.monotonic()
        for word, *details in self._runtime.inbox.collect():
            if word == "certificate":
                self._fetching.append((now + _CERTIFICATE_PATIENCE, details[0], details[1]))
            elif word in ("unplaced", "cancelled"):
                errands.resume(details[0], word)
            elif word == "stray":
                errands.end_stray(Dialog.unpack(bytes.fromhex(details[0])), details[1])
            else:
                errands.heard(details[0], int(details[1]), word == "alive")
        if not self._fetching:
            return
        settled = set(filter(self._certificates.settled, {url for _, _, url in self._fetching}))
        fetching, self._fetching = self._fetching, []
        for deadline, handle, url in fetching:
            if now >= deadline or url in settled:
                errands.resume(handle, "judge")
            else:
                self._fetching.append((deadline, handle, url))

    def _poll_ledger(self) -> None:
        if self.errands.run():
            return  # a poll tells the other nodes that the last one's victims have been told
        now = self._runtime.ledger.now()
        for event in self._runtime.ledger.poll(now):
            self.errands.take(event, now)
