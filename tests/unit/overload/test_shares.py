"""How the budget is divided, what clients are told, and the pace behind that."""

import pytest

from rp_module.overload.pace import Pace
from rp_module.overload.shares import ShareCounts, Shares

TICK = 0.01


def admitted(offers, budget=10, in_dialog=0):
    """Each sender's requests in the last 100 ticks. The first always reaches the common budget."""
    shares, totals = Shares(0.0), [0] * len(offers)
    counts = dict.fromkeys(range(len(offers)), ShareCounts())
    for tick in range(1, 301):
        buckets, common = shares.step(tick * TICK, counts, budget, budget / TICK)
        advice = [shares.advise(number, 1.0) for number in counts]
        for number, offered in enumerate(offers):
            taken = min(common, offered)
            common -= taken
            totals[number] += (taken + min(buckets[number], offered - taken)) * (tick > 200)
            counts[number] = ShareCounts(buckets[number] - offered + taken, offered, in_dialog)
    return totals, advice


def test_those_that_want_more_get_the_same_and_the_others_all_they_want():
    totals, advice = admitted([100, 10, 2])
    assert totals == pytest.approx([400, 400, 200], abs=10)
    assert [each and round(each.rate, -1) for each in advice] == [400, 400, None]


def test_a_budget_of_less_than_one_each_is_given_in_turn():
    assert admitted([5] * 4, budget=1)[0] == [25] * 4


def test_the_advice_covers_requests_within_dialogs():
    (advice,) = admitted([10], in_dialog=20)[1]
    assert advice.rate == pytest.approx(3000, rel=0.01)


def test_a_client_that_ignores_it_is_never_told_to_send_nothing():
    (advice,) = admitted([100], budget=0)[1]
    assert (advice.rate, advice.loss) == (5, 99)


@pytest.mark.parametrize("capacity", [300, 3000, 12_000])
def test_the_pace_settles_on_what_the_server_bears(capacity):
    pace, waiting, served = Pace(), 0.0, []
    for _ in range(400):
        waiting += pace.rate * TICK
        served.append(min(waiting, capacity * TICK))
        waiting -= served[-1]
        pace.step(TICK, served[-1], waiting / (capacity * 0.05), binds=True, flooded=False)
    assert sum(served[-100:]) == pytest.approx(capacity, rel=0.03)
    assert waiting < capacity * 0.05
