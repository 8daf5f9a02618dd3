"""The governor, against a simulated server with a queue."""

import pytest

from rp_module.admission.overload import Backlog, Governor, Stage
from rp_module.admission.rates import PeerRates
from rp_module.policy.model import Overload

TICK, BUFFER, DATAGRAM = 0.01, 8 << 20, 2304


class Server:
    """A request costs 1/capacity of a second to serve, and a tenth of that to refuse."""

    def __init__(self, capacity, settings=None):
        self.capacity, self.settings = capacity, settings or Overload()
        self.now, self.queued, self.left = 0.0, 0.0, 0
        self.governor = Governor(self.now)

    def run(self, seconds, offered, stalled=False):
        """For each tick: the orders, and how many were served and refused."""
        history = []
        for _ in range(round(seconds / TICK)):
            self.now += TICK
            backlog = Backlog(round(self.queued * DATAGRAM), BUFFER)
            assert backlog.queued < BUFFER, "the socket overflowed"
            orders = self.governor.step(self.now, backlog.targets, self.left, self.settings, 10)
            self.queued += offered * TICK
            work = 0 if stalled else self.capacity * TICK
            served = min(self.queued, work, *([] if orders.budget is None else [orders.budget]))
            refused = min(self.queued - served, (work - served) * 10)
            self.queued -= served + refused
            self.left = round((orders.budget or 0) - served - refused)
            history.append((orders, served, refused))
        return history


@pytest.mark.parametrize("capacity", [300, 5000])
def test_nothing_is_shed_below_capacity_even_after_a_hiccup(capacity):
    server = Server(capacity)
    history = server.run(1, 0.7 * capacity) + server.run(0.03, 0.7 * capacity, stalled=True)
    assert not any(refused for _, _, refused in history + server.run(2, 0.7 * capacity))


@pytest.mark.parametrize("capacity", [300, 5000])
@pytest.mark.parametrize("load", [2, 5])
def test_a_storm_is_borne_steadily_and_forgotten_within_two_seconds(capacity, load):
    server = Server(capacity)
    server.run(3, load * capacity)
    steady = server.run(2, load * capacity)
    assert {orders.stage for orders, _, _ in steady} == {Stage.REFUSING}
    possible = capacity * (10 - load) / 9
    for start in range(0, 200, 25):
        assert sum(served for _, served, _ in steady[start : start + 25]) > 0.9 * possible / 4
    server.run(2, 0.5 * capacity)
    assert {orders for orders, _, _ in server.run(1, 0.5 * capacity)} == {(Stage.CALM, None, 1)}


def test_ranks_are_shed_only_when_nothing_else_helps_and_never_the_highest():
    governor = Governor(0)
    orders = [governor.step(tick * TICK, 20, -1, Overload(), 10) for tick in range(1, 100)]
    assert orders[15] == (Stage.DROPPING, 0, 1)
    assert orders[-1] == (Stage.RANKING, 0, 10)


def test_switched_off_it_sheds_nothing():
    governor, settings = Governor(0), Overload(enabled=False, max_cps=1)
    assert {governor.step(tick, 20, 0, settings, 10).budget for tick in range(1, 9)} == {None}


def test_a_fixed_ceiling_holds():
    server = Server(5000, Overload(max_cps=100))
    server.run(1, 1000)
    assert sum(served for _, served, _ in server.run(5, 1000)) == pytest.approx(500, abs=2)


def test_each_peer_has_a_rate_of_its_own_with_a_burst_of_one_second():
    rates = PeerRates()
    assert sum(rates.take("a", 10, 100.0) for _ in range(50)) == 10
    assert rates.take("b", 10, 100.0)
    assert sum(rates.take("a", 10, 100.5) for _ in range(50)) == 5
