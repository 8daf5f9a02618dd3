"""What every process of the server works with."""

import mmap
from functools import cached_property
from pathlib import Path

from rp_module.admission.ledger import Ledger
from rp_module.admission.stores import open_ledger, preload_store
from rp_module.decision.grants import per_call_values
from rp_module.decision.judge import Judge
from rp_module.overload.priority_limits import PriorityLimits
from rp_module.overload.signalling import Signalling, signalling_peers
from rp_module.overload.sockets import listening_udp_sockets
from rp_module.passport.certificates import CertificateStore
from rp_module.policy.generation import GenerationError
from rp_module.policy.model import Policy
from rp_module.policy.subscription import Subscription
from rp_module.processes.locks import KeyedLocks
from rp_module.processes.queues import MessageQueue
from rp_module.processes.recent import RecentRecords
from rp_module.proxy.backlog import Backlog
from rp_module.proxy.host import ClientHost, Host
from rp_module.proxy.recorder import Recorder
from rp_module.proxy.shortcuts import ShortcutHost, Shortcuts
from rp_module.proxy.transactions import Transactions
from rp_module.state_dir import read_secret
from rp_module.telemetry import series
from rp_module.telemetry.counters import Counters
from rp_module.telemetry.log import Log

LONGEST_REPORT = 1024  # bytes of Reason lines for one request


class Runtime:
    """Made once, before the fork. What must not cross a fork is opened on first use."""

    def __init__(
        self, host: Host, state_dir: Path, shortcut_host: ShortcutHost | None, whole_proxy: bool
    ) -> None:
        self.whole_proxy = whole_proxy  # no operator's script has set the host's timers
        self.lacks_rp_failure = False  # the script has failure routes, and none calls RP_FAILURE
        self.shortcut_host = shortcut_host
        self.client_host: ClientHost | None = None
        self.host = host
        self.state_dir = state_dir
        self.secret = read_secret(state_dir)
        self.log = Log(host.log)
        self.transactions = Transactions()
        self.signalling = Signalling()
        self.priority_limits = PriorityLimits()
        self.certificates = CertificateStore(state_dir)
        self.unsent_reports = RecentRecords(8192, LONGEST_REPORT)  # by transaction
        self.own_signatures = RecentRecords(1 << 18, 1)
        self.call_lock = KeyedLocks()  # by call, since its holder may wait for Redis
        self.backlog = Backlog(self._room_for_calls)
        self.timer_queue = MessageQueue()  # events, each with its details
        self._recorder = Recorder(self)
        self._subscription = Subscription(state_dir)
        self._adopt(self._subscription.current())
        self._announced = memoryview(mmap.mmap(-1, 8)).cast("Q")
        preload_store(self.policy)
        self._ledger_policy: Policy | None = None
        self._request_is_new = False

    def refresh(self) -> None:
        """Called once for each message, so that none sees two policies."""
        if self._announced[0] > self.policy.generation:
            self.take_published()

    def announce(self) -> None:
        """The workers follow the timer to a new policy, once it has prepared the cfg for that."""
        self._announced[0] = self.policy.generation

    @property
    def is_announced(self) -> bool:
        return bool(self._announced[0])

    def take_published(self) -> None:
        try:
            policy = self._subscription.current()
        except GenerationError as error:
            self.fail("policy", error)
            return
        if policy is not self.policy:
            self._adopt(policy)

    def begin_request(self) -> None:
        """The ledger hears of it only if the request needs the ledger."""
        self._request_is_new = True

    def _adopt(self, policy: Policy) -> None:
        self.policy = policy
        self.judge = Judge(policy)
        self.recorder = self._recorder if policy.records else None
        self.signals = bool(signalling_peers(policy))
        self.shortcuts = Shortcuts(self.shortcut_host, self.judge) if self.shortcut_host else None
        self.per_call_values = per_call_values(policy)
        emergency_only = any(peer.emergency_only for peer in policy.peers.all)
        self.is_border = emergency_only or bool(policy.emergency.identifiers)
        self.reports_passports = (
            bool(policy.passport and policy.passport.reasons) and not policy.monitor
        )
        self.egress_peers = {peer.name: peer for peer in policy.peers.all if peer.egress}

    def _room_for_calls(self, name: str) -> int:
        """For ordinary ones, even if each should cost the most that a call can."""
        pool = self.policy.pools.get(name)
        return self.ledger.spare_units(name) // max([1, *pool.cost.values()]) if pool else 0

    def fail(self, stage: str, error: Exception) -> None:
        self.log.error(stage, error)
        self.counters.add((series.ERRORS, stage))

    def has_failure_route(self) -> bool:
        """Whether an operator's script may have one for the request in hand."""
        return not self.whole_proxy and self.host.has_failure_route()

    @cached_property
    def udp_listener(self) -> str:
        """One of the server's SIP sockets, as udp:address:port. Empty if it has none."""
        for listener in listening_udp_sockets():
            with listener:
                address, port = listener.getsockname()[:2]
            if self.host.is_myself(host := f"[{address}]" if ":" in address else address, port):
                return f"udp:{host}:{port}"
        return ""

    @cached_property
    def counters(self) -> Counters:
        return Counters(self.state_dir)

    @property
    def ledger(self) -> Ledger:
        if self._ledger_policy is not self.policy:
            self._ledger.use(self.policy)
            self._ledger_policy = self.policy
        if self._request_is_new:
            self._request_is_new = False
            self._ledger.begin_request()
        return self._ledger

    @cached_property
    def _ledger(self) -> Ledger:
        return open_ledger(self.state_dir, self.policy)
