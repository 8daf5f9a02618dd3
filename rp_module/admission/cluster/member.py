"""The timer's part in a cluster: joining, heartbeats, notifications, and joining again."""

import logging
import secrets
import time

from rp_module.admission.cluster.address import Address
from rp_module.admission.cluster.channels import Steps, TimerChannel, pause
from rp_module.admission.cluster.commands import milliseconds
from rp_module.admission.cluster.connection import OutageError, Server
from rp_module.admission.cluster.discovery import ServerSearch
from rp_module.admission.cluster.journal import RENEWAL, JournalSender
from rp_module.admission.cluster.nodes import NameTakenError, NodeRegistry
from rp_module.admission.cluster.notifications import NotificationReader
from rp_module.admission.cluster.timing import Timing
from rp_module.admission.embedded import operations, records
from rp_module.admission.embedded.ledger import EmbeddedLedger
from rp_module.admission.embedded.records import POOLS_CHANGED, Membership, Phase
from rp_module.admission.ledger import LedgerError
from rp_module.admission.rules import PoolRules
from rp_module.policy.model import Cluster

log = logging.getLogger(__name__)

_LONG_POLL = 0.004


def cut_off(local: EmbeddedLedger, epoch: str, problem: str) -> None:
    """Stop all of the node's processes from asking Redis, unless it has joined again since."""
    with local.writing() as tables:
        changed = tables.membership._replace(phase=Phase.CUT_OFF, problem=problem)
        if changed.epoch == epoch and changed != tables.membership:
            local.set_membership(tables.txn, changed)


class Member:
    """Keeps the node in its cluster. `step` advances one long routine, so no poll waits."""

    def __init__(
        self, local: EmbeddedLedger, address: Address, cluster: Cluster, timing: Timing
    ) -> None:
        self._local = local
        self._address = address
        self._timing = timing
        self._channel = TimerChannel(address, cluster, timing)
        self._registry = NodeRegistry(self._channel, cluster.node, local.directory, timing)
        self._journal = JournalSender(local, self._channel)
        self._notifications = NotificationReader(local, self._channel)
        self._routine: Steps[None] | None = None
        self._now = self._step_began = 0.0
        self._next_beat = self._next_fetch = 0.0
        self._joined_pools: dict[str, PoolRules] = {}
        self._logged = ""

    def step(self, now: float) -> None:
        self._now, self._step_began = now, time.monotonic()
        routine, self._routine = self._routine or self._run(), None
        next(routine)
        self._routine = routine  # one that raised is begun afresh

    def join_now(self, now: float) -> None:
        """At start-up, where waiting does no harm. Without Redis the node starts cut off."""
        self._now = now
        try:
            for _ in self._join(ServerSearch(self._address).server()):
                time.sleep(0.001)
        except OutageError as error:
            cut_off(self._local, self._local.membership().epoch, str(error))
            if isinstance(error, NameTakenError):
                raise LedgerError(str(error)) from None
        finally:
            self._channel.close()
            self._channel.epoch = ""

    def close(self) -> None:
        if self._routine is not None:
            self._routine.close()
        self._channel.close()

    def _run(self) -> Steps[None]:
        failures = 0
        while True:
            try:
                membership = self._local.membership()
                if membership.phase == Phase.JOINED and not self._channel.epoch:
                    self._channel.open(membership.server, membership.epoch)  # joined by `recover`
                    self._registry.has_reported = True
                    self._joined_pools = {pool.name: pool for pool in self._local.pool_rules()}
                elif membership.problem == POOLS_CHANGED:
                    yield from self._join(membership.server)
                else:
                    yield from self._join((yield from ServerSearch(self._address).steps()))
                failures = 0
                if self._logged:
                    self._logged = ""
                    log.warning("Redis is back, and this node shares its pools again.")
                yield from self._serve()
            except OutageError as error:
                self._channel.close()
                cut_off(self._local, self._local.membership().epoch, str(error))
                failures += 1
                yield from self._wait_to_retry(str(error), failures)

    def _wait_to_retry(self, problem: str, failures: int) -> Steps[None]:
        if problem not in (self._logged, POOLS_CHANGED):
            self._logged = problem
            log.error("This node admits from its own share of each pool. %s", problem)
        # The first retry is made at once, and the queues are left alone in case it succeeds.
        if failures == 1:
            yield
            return
        with self._local.writing() as tables:
            operations.promote_everywhere(tables, self._now)
        yield from pause(self._timing.retry)

    def _join(self, server: Server) -> Steps[None]:
        """Make Redis hold exactly this node's calls. Meanwhile the workers admit on their own."""
        channel = self._channel
        channel.open(server, secrets.token_hex(6))
        yield from channel.ask(channel.commands.load_scripts())
        yield from self._registry.take_name()
        with self._local.writing() as tables:
            others, pools = tables.membership.nodes, tables.rules.pools
            membership = Membership(
                Phase.JOINING, channel.epoch, server, nodes=others, problem="joining the cluster"
            )
            self._local.set_membership(tables.txn, membership)
        lease = milliseconds(self._timing.lease)
        yield from channel.ask(
            *(channel.on_pools([pool], "join", lease) for pool in pools.values())
        )
        for name in self._joined_pools.keys() - pools.keys():
            while (yield from channel.ask(channel.on_pools([self._joined_pools[name]], "leave")))[
                0
            ]:
                yield from self._do_what_is_due(hurry=True)
        self._joined_pools = pools
        for prefix in (records.CALL, records.EMERGENCY, records.WINDOW, records.TOKEN):
            yield from self._send_all(prefix)
        for pool in pools.values():
            cursor = b"0"
            while True:
                (cursor,) = yield from channel.ask(channel.on_pools([pool], "sweep", cursor))
                if cursor == b"0":
                    break
                yield from self._do_what_is_due(hurry=True)

        # A Redis that came back empty would hand out places that the others have yet to report.
        self._registry.has_reported = True
        settled = time.monotonic() + self._timing.settle
        nodes = yield from self._registry.beat()
        while not set(others) <= set(nodes) and time.monotonic() < settled:
            yield from self._do_what_is_due()
            nodes = yield from self._registry.beat()
        while (yield from self._journal.send_batch(self._now)):
            yield from self._do_what_is_due(hurry=True)
        self._mark_joined(nodes)
        self._next_beat = 0.0

    def _send_all(self, prefix: bytes) -> Steps[None]:
        start: bytes | None = prefix
        while start is not None:
            start = self._journal.note_page(prefix, start)
            while (yield from self._journal.send_batch(self._now)):
                yield from self._do_what_is_due(hurry=True)
            if start is not None:
                yield from self._do_what_is_due(hurry=True)

    def _serve(self) -> Steps[None]:
        renewal = time.monotonic() + RENEWAL
        next_search = time.monotonic() + self._timing.sentinel
        search: ServerSearch | None = None
        try:
            while True:
                yield from self._journal.send_batch(self._now)
                yield from self._do_what_is_due()
                if time.monotonic() > renewal:
                    renewal = time.monotonic() + RENEWAL
                    yield from self._send_all(records.EMERGENCY)
                # A deposed master goes on taking writes until a Sentinel reaches it.
                if search is not None and search.is_done():
                    done, search = search, None
                    next_search = time.monotonic() + self._timing.sentinel
                    self._check_master(done)
                elif self._address.service and search is None and time.monotonic() > next_search:
                    search = ServerSearch(self._address)
        finally:
            if search is not None:
                search.kill()

    def _check_master(self, search: ServerSearch) -> None:
        try:
            master = search.server()
        except OutageError:
            return  # the Sentinels' own failure is no reason to leave a working master
        if master != self._local.membership().server:
            raise OutageError("the Sentinels name another master")

    def _do_what_is_due(self, hurry: bool = False) -> Steps[None]:
        """Heartbeats and notifications. It ends the poll, in a hurry only a long one."""
        membership = self._local.membership()
        if membership.phase == Phase.CUT_OFF or membership.epoch != self._channel.epoch:
            raise OutageError(
                membership.problem or "another process has joined in this one's place"
            )
        if time.monotonic() >= self._next_beat:
            self._next_beat = time.monotonic() + self._timing.heartbeat
            yield from self._beat(membership)
        if self._notifications.handled or time.monotonic() >= self._next_fetch:
            self._next_fetch = time.monotonic() + self._timing.notifications
            yield from self._notifications.fetch(self._local.pool_rules(), self._now)
        is_long = time.monotonic() > self._step_began + _LONG_POLL
        if not hurry or self._notifications.handled or is_long:
            yield

    def _beat(self, membership: Membership) -> Steps[None]:
        joined = membership.phase == Phase.JOINED
        nodes = yield from self._registry.beat()
        if joined and nodes != membership.nodes:
            self._mark_joined(nodes)
        lease = milliseconds(self._timing.lease)
        pools = self._local.pool_rules()
        # All of them first, since a call that one pool's beat promotes may need the others too.
        if rules := self._channel.commands.renew_rules(pools):
            yield from self._channel.ask(rules)
        beats = (self._channel.on_pools([pool], "beat", lease, int(joined)) for pool in pools)
        if any((yield from self._channel.ask(*beats))):
            self._next_beat = 0.0

    def _mark_joined(self, nodes: tuple[str, ...]) -> None:
        with self._local.writing() as tables:
            membership = tables.membership
            if membership.phase == Phase.CUT_OFF:
                raise OutageError(membership.problem)
            joined = membership._replace(phase=Phase.JOINED, nodes=nodes, problem="")
            self._local.set_membership(tables.txn, joined)
