"""The controller, against a simulated server with a queue."""

from itertools import pairwise

import pytest

from rp_module.overload.controller import Controller, Limits, OverloadLevel, Reading
from rp_module.overload.onset import Backlog
from rp_module.overload.peer_rates import PeerRates
from rp_module.policy.model import Overload

TICK, BUFFER, DATAGRAM = 0.01, 8 << 20, 2304
FULL = Reading(Backlog.of_datagrams(BUFFER, BUFFER), budget_left=-1)


class Server:
    """A request costs 1/capacity of a second to serve, and a fifth of that to refuse."""

    def __init__(self, capacity, settings=None):
        self.capacity, self.settings = capacity, settings or Overload()
        self.now, self.queued, self.left, self.shed = 0.0, 0.0, 0, 0
        self.controller = Controller(self.now)

    def run(self, seconds, offered, stalled=False):
        """For each tick: the limits, and how many were served and shed."""
        history = []
        for _ in range(round(seconds / TICK)):
            self.now += TICK
            backlog = Backlog.of_datagrams(round(self.queued * DATAGRAM), BUFFER)
            assert backlog.fullness < 1, "the socket overflowed"
            reading = Reading(backlog=backlog, budget_left=self.left, shed=self.shed)
            limits = self.controller.step(self.now, reading, self.settings, 10)
            self.queued += offered * TICK * limits.share_read
            work = 0 if stalled else self.capacity * TICK
            served = min(self.queued, work, *([] if limits.budget is None else [limits.budget]))
            refused = min(self.queued - served, (work - served) * 5)
            self.queued -= served + refused
            self.left = round((limits.budget or 0) - served - refused)
            self.shed = round(refused + offered * TICK * (1 - limits.share_read))
            history.append((limits, served, self.shed))
        return history


@pytest.mark.parametrize("capacity", [300, 5000])
@pytest.mark.parametrize(("load", "stall"), [(0.7, 0.03), (0.9, 0.1), (0.95, 0.2)])
def test_nothing_is_shed_below_capacity_even_after_a_stall(capacity, load, stall):
    server, rate = Server(capacity), load * capacity
    history = server.run(1, rate) + server.run(stall, rate, stalled=True) + server.run(5, rate)
    assert not any(shed for _, _, shed in history)


def test_a_little_over_capacity_little_more_than_the_excess_is_shed():
    history = Server(5000).run(10, 5250)
    assert 0 < sum(shed for _, _, shed in history) < 1.5 * 250 * 10


@pytest.mark.parametrize("capacity", [300, 5000])
@pytest.mark.parametrize("load", [1.5, 2.5])
def test_a_storm_is_refused_steadily(capacity, load):
    server = Server(capacity)
    server.run(4, load * capacity)
    steady = server.run(2, load * capacity)
    assert {(limits.level, limits.share_read) for limits, _, _ in steady} == {
        (OverloadLevel.REFUSING, 1)
    }
    possible = capacity * (5 - load) / 4
    for start in range(0, 200, 25):
        assert sum(served for _, served, _ in steady[start : start + 25]) > 0.9 * possible / 4


@pytest.mark.parametrize("load", [5, 10, 20])
def test_what_cannot_be_refused_is_dropped_and_half_the_server_still_serves(load):
    server = Server(5000)
    server.run(3, load * 5000)
    steady = server.run(2, load * 5000)
    assert {limits.level for limits, _, _ in steady} == {OverloadLevel.REFUSING}
    assert all(0.45 < served / (5000 * TICK) < 0.6 for _, served, _ in steady)


@pytest.mark.parametrize("capacity", [300, 5000])
@pytest.mark.parametrize("load", [2, 5, 20])
def test_a_storm_is_forgotten_within_two_seconds(capacity, load):
    server = Server(capacity)
    server.run(5, load * capacity)
    server.run(2, 0.5 * capacity)
    assert {limits for limits, _, _ in server.run(1, 0.5 * capacity)} == {Limits()}


def test_a_connections_backlog_is_overload_though_it_stays_below_its_peak():
    controller = Controller(0)
    backlogs = enumerate([3.0, *[1.2] * 110], 1)
    limits = [controller.step(i * TICK, Reading(Backlog(b)), Overload(), 10) for i, b in backlogs]
    assert (limits[90].level, limits[-1].level) == (OverloadLevel.CALM, OverloadLevel.REFUSING)


def test_ranks_are_shed_only_when_nothing_else_helps_and_never_the_highest():
    controller = Controller(0)
    limits = [controller.step(tick * TICK, FULL, Overload(), 10) for tick in range(1, 100)]
    assert limits[15][:4] == (OverloadLevel.DROPPING, 0, 1, 0)
    assert limits[-1][:4] == (OverloadLevel.SHEDDING_RANKS, 0, 10, 0)


def test_no_rank_is_shed_while_a_deep_backlog_drains():
    controller = Controller(0)
    backlogs = [Backlog.of_datagrams(BUFFER * (100 - tick) // 100, BUFFER) for tick in range(80)]
    steps = (
        controller.step(i * TICK, Reading(b), Overload(), 10) for i, b in enumerate(backlogs, 1)
    )
    assert {limits.level for limits in steps} == {OverloadLevel.DROPPING}


def test_unproven_claims_are_allowed_little_by_little_and_forgotten_each_second():
    server = Server(5000)
    server.run(2, 10_000)
    history = [limits for limits, _, _ in server.run(3.03, 10_000)]
    assert sum(one.forget_claims for one in history) == 3
    assert 300 <= max(one.unproven_limit for one in history) <= 325
    assert (
        max(later.unproven_limit - earlier.unproven_limit for earlier, later in pairwise(history))
        <= 4
    )


def test_switched_off_it_sheds_nothing():
    controller, settings = Controller(0), Overload(enabled=False, max_cps=1)
    assert controller.step(1, FULL, Overload(), 10).level
    assert {controller.step(tick, FULL, settings, 10) for tick in range(2, 9)} == {Limits()}


def test_a_fixed_ceiling_holds():
    server = Server(5000, Overload(max_cps=100))
    server.run(1, 1000)
    assert sum(served for _, served, _ in server.run(5, 1000)) == pytest.approx(500, abs=2)


def test_each_peer_has_a_rate_of_its_own_with_a_burst_of_one_second():
    rates = PeerRates()
    assert sum(rates.take("a", 10, 100.0) for _ in range(50)) == 10
    assert rates.take("b", 10, 100.0)
    assert sum(rates.take("a", 10, 100.5) for _ in range(50)) == 5
