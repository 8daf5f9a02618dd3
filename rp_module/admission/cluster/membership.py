"""The timer's part in a cluster: joining, heartbeats, news, and joining again after an outage."""

import logging
import secrets
import time

from rp_module.admission.cluster.address import Address
from rp_module.admission.cluster.channels import Steps, TimerChannel
from rp_module.admission.cluster.commands import milliseconds
from rp_module.admission.cluster.connection import OutageError, Server
from rp_module.admission.cluster.discovery import Search
from rp_module.admission.cluster.journal import RENEWAL, Journal
from rp_module.admission.cluster.news import News
from rp_module.admission.cluster.nodes import NameTakenError, Roster
from rp_module.admission.cluster.timing import Timing
from rp_module.admission.embedded import operations
from rp_module.admission.embedded.ledger import EmbeddedLedger
from rp_module.admission.embedded.records import (
    CALL,
    CUT_OFF,
    EMERGENCY,
    JOINED,
    JOINING,
    POOLS_CHANGED,
    TOKEN,
    WINDOW,
    Link,
)
from rp_module.admission.ledger import LedgerError
from rp_module.admission.rules import PoolRules
from rp_module.policy.model import Cluster

log = logging.getLogger(__name__)

_LONG_POLL = 0.004


def cut_off(local: EmbeddedLedger, epoch: str, problem: str) -> None:
    """Stop all of the node's processes from asking Redis, unless it has joined again since."""
    with local.write() as txn:
        link = local.tables(txn).link
        if link.epoch == epoch and (link.phase, link.problem) != (CUT_OFF, problem):
            local.set_link(txn, link._replace(phase=CUT_OFF, problem=problem))


class Membership:
    """One long routine that `step` advances, so that no poll waits for Redis."""

    def __init__(
        self, local: EmbeddedLedger, address: Address, cluster: Cluster, timing: Timing
    ) -> None:
        self._local = local
        self._address = address
        self._timing = timing
        self._channel = TimerChannel(address, cluster, timing)
        self._roster = Roster(self._channel, cluster.node, local.directory, timing)
        self._journal = Journal(local, self._channel)
        self._news = News(local, self._channel)
        self._routine: Steps[None] | None = None
        self._now = self._step_began = 0.0
        self._next_beat = self._next_news = 0.0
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
            for _ in self._join(Search(self._address).server()):
                time.sleep(0.001)
        except OutageError as error:
            cut_off(self._local, self._link().epoch, str(error))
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
                link = self._link()
                if link.phase == JOINED and not self._channel.epoch:
                    self._channel.open(link.server, link.epoch)  # joined by `recover`
                    self._roster.has_reported = True
                    self._joined_pools = {pool.name: pool for pool in self._pools()}
                elif link.problem == POOLS_CHANGED:
                    yield from self._join(link.server)
                else:
                    yield from self._join((yield from Search(self._address).steps()))
                failures = 0
                if self._logged:
                    self._logged = ""
                    log.warning("Redis is back, and this node shares its pools again.")
                yield from self._serve()
            except OutageError as error:
                self._channel.close()
                cut_off(self._local, self._link().epoch, str(error))
                failures += 1
                yield from self._bear_outage(str(error), failures)

    def _bear_outage(self, problem: str, failures: int) -> Steps[None]:
        if problem not in (self._logged, POOLS_CHANGED):
            self._logged = problem
            log.error("This node admits from its own share of each pool. %s", problem)
        # The first retry is made at once, and the queues are left alone in case it succeeds.
        if failures == 1:
            yield
            return
        with self._local.write() as txn:
            operations.promote_everywhere(self._local.tables(txn), self._now)
        retry = time.monotonic() + self._timing.retry
        yield
        while time.monotonic() < retry:
            yield

    def _join(self, server: Server) -> Steps[None]:
        """Make Redis hold exactly this node's calls. Meanwhile the workers judge by themselves."""
        channel = self._channel
        channel.open(server, secrets.token_hex(6))
        yield from channel.ask(channel.commands.load_scripts())
        yield from self._roster.take_name()
        with self._local.write() as txn:
            tables = self._local.tables(txn)
            others, pools = set(tables.link.nodes), tables.rules.pools
            link = Link(JOINING, channel.epoch, server, tables.link.nodes, "joining the cluster")
            self._local.set_link(txn, link)
        lease = milliseconds(self._timing.lease)
        yield from channel.ask(*(channel.on_pool(pool, "join", lease) for pool in pools.values()))
        for name in self._joined_pools.keys() - pools.keys():
            while (yield from channel.ask(channel.on_pool(self._joined_pools[name], "leave")))[0]:
                yield from self._round(hurry=True)
        self._joined_pools = pools
        for prefix in (CALL, EMERGENCY, WINDOW, TOKEN):
            yield from self._send_all(prefix)
        for pool in pools.values():
            cursor = b"0"
            while True:
                (cursor,) = yield from channel.ask(channel.on_pool(pool, "sweep", cursor))
                if cursor == b"0":
                    break
                yield from self._round(hurry=True)

        # A Redis that came back empty would hand out places that the others have yet to report.
        self._roster.has_reported = True
        settled = time.monotonic() + self._timing.settle
        nodes = yield from self._roster.beat()
        while not others <= set(nodes) and time.monotonic() < settled:
            yield from self._round()
            nodes = yield from self._roster.beat()
        while (yield from self._journal.send_batch(self._now)):
            yield from self._round(hurry=True)
        self._mark_joined(nodes)
        self._next_beat = 0.0

    def _send_all(self, prefix: bytes) -> Steps[None]:
        start: bytes | None = prefix
        while start is not None:
            start = self._journal.note_page(prefix, start)
            while (yield from self._journal.send_batch(self._now)):
                yield from self._round(hurry=True)
            if start is not None:
                yield from self._round(hurry=True)

    def _serve(self) -> Steps[None]:
        renewal = time.monotonic() + RENEWAL
        next_search = time.monotonic() + self._timing.sentinel
        search: Search | None = None
        try:
            while True:
                yield from self._journal.send_batch(self._now)
                yield from self._round()
                if time.monotonic() > renewal:
                    renewal = time.monotonic() + RENEWAL
                    yield from self._send_all(EMERGENCY)
                # A deposed master goes on taking writes until a Sentinel reaches it.
                if search is not None and search.is_done():
                    done, search = search, None
                    next_search = time.monotonic() + self._timing.sentinel
                    self._check_master(done)
                elif self._address.service and search is None and time.monotonic() > next_search:
                    search = Search(self._address)
        finally:
            if search is not None:
                search.abandon()

    def _check_master(self, search: Search) -> None:
        try:
            master = search.server()
        except OutageError:
            return  # the Sentinels' own failure is no reason to leave a working master
        if master != self._link().server:
            raise OutageError("the Sentinels name another master")

    def _round(self, hurry: bool = False) -> Steps[None]:
        """Whatever is due of heartbeats and news. It ends the poll, in a hurry only a long one."""
        link = self._link()
        if link.phase == CUT_OFF or link.epoch != self._channel.epoch:
            raise OutageError(link.problem or "another process has joined in this one's place")
        if time.monotonic() >= self._next_beat:
            self._next_beat = time.monotonic() + self._timing.heartbeat
            yield from self._beat(link)
        if self._news.handled or time.monotonic() >= self._next_news:
            self._next_news = time.monotonic() + self._timing.news
            yield from self._news.fetch(self._pools(), self._now)
        if not hurry or self._news.handled or time.monotonic() > self._step_began + _LONG_POLL:
            yield

    def _beat(self, link: Link) -> Steps[None]:
        joined = link.phase == JOINED
        nodes = yield from self._roster.beat()
        if joined and nodes != link.nodes:
            self._mark_joined(nodes)
        lease = milliseconds(self._timing.lease)
        beats = (self._channel.on_pool(pool, "beat", lease, int(joined)) for pool in self._pools())
        if any((yield from self._channel.ask(*beats))):
            self._next_beat = 0.0

    def _mark_joined(self, nodes: tuple[str, ...]) -> None:
        with self._local.write() as txn:
            link = self._local.tables(txn).link
            if link.phase == CUT_OFF:
                raise OutageError(link.problem)
            self._local.set_link(txn, link._replace(phase=JOINED, nodes=nodes, problem=""))

    def _link(self) -> Link:
        with self._local.begin() as txn:
            return self._local.tables(txn).link

    def _pools(self) -> list[PoolRules]:
        with self._local.begin() as txn:
            return list(self._local.tables(txn).rules.pools.values())
