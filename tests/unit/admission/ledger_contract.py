"""What both stores must do. A subclass supplies the fixture `open_with(policy)`."""

import pytest

from rp_module.admission.ledger import Admission, Place, PoolView, Session
from rp_module.calls.states import CallEvent, CallState
from rp_module.policy.model import Callbacks, Pool, Queue, SessionTimers
from tests.unit.admission.ledger_cases import (
    LATER,
    NOW,
    ORDER,
    RANK,
    admit,
    claim,
    events,
    fill,
    policy_with,
    story,
    wait,
)

ADMITTED, KNOWN, FULL, QUEUE, PREEMPT = Admission
OVERRIDE = "drsn.flash-override-override"

# Without a value, as where esnet is not listed, and with one.
emergency_values = pytest.mark.parametrize("value", ["", "esnet.1"])


def held(ledger):
    return [pool.units for pool in ledger.cluster_pools()]


class LedgerContract:
    @pytest.fixture
    def trunk(self, open_with):
        return lambda capacity, **keys: open_with(policy_with(Pool("trunk", capacity, **keys)))

    def test_a_call_holds_one_place_until_it_is_released(self, trunk):
        ledger = trunk(1)
        assert [admit(ledger, key) for key in "aab"] == [ADMITTED, KNOWN, FULL]
        assert ledger.release("a", NOW) == Session(claim("a"), CallState.RINGING, NOW, "")
        assert ledger.release("a", NOW) is None
        assert ledger.get("b") is None
        assert admit(ledger, "b") is ADMITTED

    def test_update_changes_only_what_it_is_given(self, trunk):
        ledger = trunk(1)
        fill(ledger, "")
        assert ledger.update("a", None, b"dialog", answered=True)
        assert ledger.update("a", None)
        assert not ledger.update("b", NOW)
        assert ledger.get("a")[:2] == (claim("a")._replace(data=b"dialog"), CallState.ANSWERED)

    @pytest.mark.parametrize("deadline", [NOW + 5, LATER + 5])
    def test_a_moved_deadline_is_due_once_and_keeps_the_place(self, trunk, deadline):
        ledger = trunk(1)
        fill(ledger, "")
        ledger.update("a", deadline)
        assert story(ledger, deadline - 1) == []
        assert story(ledger, deadline) == ["DUE a"]
        assert story(ledger, LATER + 100) == []
        assert admit(ledger, "b") is FULL

    def test_reserve_and_limit(self, trunk):
        ledger = trunk(4, reserve={RANK["ets.2"]: 2}, limit={"wps": 1})
        fill(ledger, "", "dsn.priority")
        values = ["dsn.priority", "wps.2", "wps.0", "ets.2", "esnet.1"]
        admissions = [admit(ledger, value, value) for value in values]
        assert admissions == [FULL, ADMITTED, FULL, ADMITTED, FULL]

    def test_each_callee_has_a_pool_of_its_own(self, trunk):
        ledger = trunk(1, per="callee")
        callees = ["bob", "é" * 5000, "bob"]
        admissions = [admit(ledger, str(n), callee=callee) for n, callee in enumerate(callees)]
        assert admissions == [ADMITTED, ADMITTED, FULL]
        assert ledger.cluster_pools() == [PoolView("trunk", 1, 2, {"": 2}, {})]

    def test_resizing_is_refused_without_harm_and_frees_units(self, trunk):
        ledger = trunk(4, queue=Queue())
        fill(ledger, "")
        assert not ledger.resize("a", {"trunk": 5}, NOW)
        assert ledger.resize("a", {"trunk": 4}, NOW)
        wait(ledger, "w", "ets.0")
        assert ledger.resize("a", {"trunk": 1}, NOW)
        assert story(ledger) == ["RESUME w"]

    def test_places_go_by_rank_then_by_arrival_across_a_tie(self, trunk):
        ledger = trunk(1, queue=Queue())
        fill(ledger, "")
        for key, value in [("z", "wps.2"), ("y", "ets.2"), ("x", "ets.0")]:
            assert admit(ledger, key, value) is QUEUE
            wait(ledger, key, value)
        for holder, successor in ["ax", "xz", "zy"]:
            ledger.release(holder, NOW)
            assert story(ledger) == [f"RESUME {successor}"]

    def test_a_resumed_call_rings_for_the_ring_timeout(self, open_with):
        timers = SessionTimers(ring_timeout=70)
        ledger = open_with(policy_with(Pool("trunk", 1), sessions=timers))
        wait(ledger, "w", "ets.0")
        (event,) = events(ledger, NOW + 1)
        assert event.session == Session(claim("w", "ets.0"), CallState.RINGING, NOW, "handle of w")
        assert (story(ledger, NOW + 70), story(ledger, NOW + 71)) == ([], ["DUE w"])

    def test_a_waiting_call_is_reminded_and_times_out(self, trunk):
        ledger = trunk(1, queue=Queue(timeout=30, repeat=20))
        fill(ledger, "")
        wait(ledger, "w", "ets.0")
        stories = [story(ledger, NOW + seconds) for seconds in (19, 20, 29, 30)]
        assert stories == [[], ["REMIND w"], [], ["TIMED_OUT w"]]
        assert ledger.cluster_pools()[0].waiting == {}

    def test_full_queues_refuse_or_push_out_the_lowest(self, trunk):
        ledger = trunk(1, queue=Queue(length=2, total=2))
        fill(ledger, "")
        for key, value in [("old", "ets.2"), ("new", "wps.2"), ("late", "ets.2"), ("top", "ets.0")]:
            wait(ledger, key, value)
        assert story(ledger) == ["REFUSED late", "TIMED_OUT new"]

    def test_waiting_says_what_became_of_the_call(self, trunk):
        ledger = trunk(1, queue=Queue(length=1), preempt="any")
        arrivals = [("a", ""), ("w", "ets.2"), ("w", "ets.2"), ("x", "ets.2"), ("y", "dsn.flash")]
        admissions = [wait(ledger, key, value) for key, value in arrivals]
        assert admissions == [ADMITTED, QUEUE, KNOWN, FULL, PREEMPT]

    def test_cheap_calls_do_not_starve_a_costly_one(self, trunk):
        ledger = trunk(2, queue=Queue())
        fill(ledger, "", "")
        wait(ledger, "video", "ets.2", units=2)
        ledger.release("a", NOW)
        assert (admit(ledger, "c"), admit(ledger, "d", "wps.2")) == (FULL, QUEUE)
        ledger.release("b", NOW)
        assert story(ledger) == ["RESUME video"]

    def test_a_namespace_at_its_limit_holds_up_nobody_else(self, trunk):
        ledger = trunk(2, queue=Queue(), limit={"wps": 1})
        fill(ledger, "wps.0")
        wait(ledger, "w", "wps.0")
        assert admit(ledger, "b") is ADMITTED
        wait(ledger, "e", "ets.2")
        ledger.release("b", NOW)
        assert story(ledger) == ["RESUME e"]

    def test_a_call_cancelled_as_its_turn_comes_passes_it_on(self, trunk):
        ledger = trunk(1, queue=Queue())
        fill(ledger, "")
        wait(ledger, "w", "ets.0")
        wait(ledger, "x", "ets.0")
        ledger.release("a", NOW)
        assert ledger.release("w", NOW).state is CallState.WAITING
        assert story(ledger) == ["RESUME x"]
        assert ledger.cluster_pools()[0].units == 1

    def test_a_call_that_has_been_resumed_no_longer_leaves_as_a_waiting_one(self, trunk):
        ledger = trunk(1, queue=Queue())
        fill(ledger, "")
        wait(ledger, "w", "ets.0")
        wait(ledger, "x", "ets.0")
        ledger.release("a", NOW)
        assert ledger.release("w", NOW, if_waiting=True)
        assert story(ledger) == ["RESUME x"]
        assert ledger.release("x", NOW, if_waiting=True) is None
        assert ledger.cluster_pools()[0].units == 1

    def test_a_second_branch_shares_a_place_but_not_a_turn(self, trunk):
        ledger = trunk(1, queue=Queue())
        fill(ledger, "ets.0")
        wait(ledger, "w", "ets.0")
        assert [ledger.wait(claim(key, "ets.0"), "second", NOW) for key in "aw"] == [KNOWN, FULL]
        heard = [(event.event, event.session.handle) for event in events(ledger)]
        assert heard == [(CallEvent.RESUME, "second"), (CallEvent.REFUSED, "second")]
        assert ledger.get("w").handle == "handle of w"

    def test_a_protected_call_without_a_value_waits_first_and_never_preempts(self, trunk):
        ledger = trunk(1, queue=Queue(), preempt="any")
        fill(ledger, "")
        wait(ledger, "w", "esnet.1")
        wait(ledger, "sos", "", protected=True)
        assert ledger.cluster_pools()[0].waiting == {"esnet.1": 1, "": 1}
        assert ledger.admit(claim("x", "dsn.flash"), NOW, LATER, may_wait=False).admission is FULL
        ledger.release("a", NOW)
        assert story(ledger) == ["RESUME sos"]
        assert admit(ledger, "y", OVERRIDE) is FULL

    def test_victims_are_the_lowest_then_ringing_then_newest(self, trunk):
        ledger = trunk(4, preempt="any")
        fill(ledger, "", "", "dsn.routine", "dsn.priority")
        ledger.update("c", None, answered=True)
        assert story(ledger) == []
        for victim in "bacd":
            wait(ledger, f"over-{victim}", "dsn.flash")
            preempted, resumed = events(ledger)
            assert (preempted.session.claim.key, resumed.event) == (victim, CallEvent.RESUME)
            assert preempted[2:] == ("trunk", f"over-{victim}@example.com", "dsn.flash")

    @pytest.mark.parametrize(
        ("holder", "arrival", "preempt", "admission"),
        [
            ("", "dsn.flash", "never", FULL),
            ("", "ets.0", "any", FULL),
            ("", "dsn.routine", "any", FULL),
            ("dsn.flash", "dsn.flash", "any", FULL),
            (OVERRIDE, OVERRIDE, "any", PREEMPT),
            ("q735.3", "dsn.flash", "any", PREEMPT),
            ("q735.3", "dsn.flash", "same-namespace", FULL),
            ("dsn.priority", "dsn.flash", "same-namespace", PREEMPT),
            ("", "dsn.flash", "same-namespace", PREEMPT),
        ],
    )
    def test_who_may_preempt_whom(self, trunk, holder, arrival, preempt, admission):
        ledger = trunk(1, preempt=preempt)
        fill(ledger, holder)
        assert admit(ledger, "x", arrival) is admission

    def test_nobody_is_dropped_in_vain(self, trunk):
        ledger = trunk(5, preempt="any")
        fill(ledger, "", "ets.0")
        admit(ledger, "video", "dsn.priority", units=3)
        wait(ledger, "huge", "dsn.flash", units=5)
        wait(ledger, "large", "dsn.flash", units=3)
        assert story(ledger) == ["REFUSED huge", "PREEMPTED video", "RESUME large"]

    def test_nobody_is_dropped_to_refill_the_reserve(self, trunk):
        ledger = trunk(3, preempt="any", reserve={RANK["ets.0"]: 1})
        fill(ledger, "", "", "ets.0")
        wait(ledger, "x", "dsn.flash")
        assert story(ledger) == ["PREEMPTED b", "RESUME x"]

    def test_a_preemptor_that_is_preempted_before_it_resumes_is_refused(self, trunk):
        ledger = trunk(1, preempt="any")
        fill(ledger, "")
        wait(ledger, "x", "dsn.flash")
        wait(ledger, "y", "dsn.flash-override")
        assert story(ledger) == ["PREEMPTED a", "REFUSED x", "RESUME y"]

    def test_a_victim_that_hangs_up_frees_nothing_twice(self, trunk):
        ledger = trunk(1, preempt="any")
        fill(ledger, "")
        wait(ledger, "x", "dsn.flash")
        ledger.release("a", NOW)
        assert story(ledger)[-1] == "RESUME x"
        assert admit(ledger, "b") is FULL

    @emergency_values
    def test_only_protected_calls_overflow_and_only_so_far(self, trunk, value):
        ledger = trunk(1, emergency="overflow", overflow=2)
        fill(ledger, "")
        assert admit(ledger, "marked", "esnet.1") is FULL
        admissions = [admit(ledger, key, value, protected=True) for key in "xyz"]
        assert admissions == [ADMITTED, ADMITTED, FULL]
        for key in "ax":
            ledger.release(key, NOW)
            assert admit(ledger, "b") is FULL
        ledger.release("y", NOW)
        assert admit(ledger, "b") is ADMITTED

    def test_no_reserve_limit_or_queue_holds_up_an_overflow(self, trunk):
        keys = {"reserve": {RANK[OVERRIDE]: 1}, "limit": {"esnet": 0}, "queue": Queue()}
        ledger = trunk(2, emergency="overflow", overflow=1, **keys)
        fill(ledger, "")
        wait(ledger, "w", "ets.0")
        admissions = [admit(ledger, key, "esnet.1", protected=True) for key in "xyz"]
        assert admissions == [ADMITTED, ADMITTED, QUEUE]
        assert story(ledger) == []

    @emergency_values
    def test_past_the_overflow_a_call_waits_for_it_behind_nobody(self, trunk, value):
        ledger = trunk(1, emergency="overflow", overflow=1, queue=Queue())
        fill(ledger, "", "", protected=True)
        wait(ledger, "marked", "esnet.1")
        assert [wait(ledger, key, value, protected=True) for key in "xy"] == [QUEUE, QUEUE]
        for holder, told in [("a", ["RESUME x"]), ("b", ["RESUME y"]), ("x", [])]:
            ledger.release(holder, NOW)
            assert story(ledger) == told
        ledger.release("y", NOW)
        assert story(ledger) == ["RESUME marked"]

    def test_a_call_dearer_than_the_capacity_waits_if_the_overflow_could_hold_it(self, trunk):
        ledger = trunk(2, emergency="overflow", overflow=2, queue=Queue())
        fill(ledger, "", "")
        admissions = [wait(ledger, f"of{n}", "", units=n, protected=True) for n in (5, 4)]
        assert admissions == [FULL, QUEUE]
        ledger.release("a", NOW)
        assert story(ledger) == ["REFUSED of5"]
        ledger.release("b", NOW)
        assert story(ledger) == ["RESUME of4"]

    def test_a_protected_call_grows_into_the_overflow(self, trunk):
        ledger = trunk(2, emergency="overflow", overflow=3)
        fill(ledger, "")
        admit(ledger, "sos", protected=True)
        sizes = [("a", 2), ("sos", 5), ("sos", 4)]
        assert [ledger.resize(key, {"trunk": units}, NOW) for key, units in sizes] == [
            False,
            False,
            True,
        ]

    def test_each_callee_has_an_overflow_of_its_own(self, trunk):
        ledger = trunk(0, per="callee", emergency="overflow", overflow=1)
        callees = enumerate(["bob", "carol", "bob"])
        admissions = [admit(ledger, str(n), callee=name, protected=True) for n, name in callees]
        assert admissions == [ADMITTED, ADMITTED, FULL]

    @pytest.mark.parametrize("limit", [{}, {"dsn": 3}])
    def test_an_overflow_costs_the_next_preemptor_no_further_victim(self, trunk, limit):
        ledger = trunk(3, emergency="overflow", overflow=2, preempt="any", limit=limit)
        fill(ledger, *["dsn.routine"] * 3)
        assert admit(ledger, "sos", "dsn.flash", units=2, protected=True) is ADMITTED
        wait(ledger, "x", "dsn.flash")
        assert story(ledger) == ["PREEMPTED c", "RESUME x"]
        assert ledger.cluster_pools()[0].units == 5

    def test_a_reload_that_adds_an_overflow_resumes_the_protected_calls(self, trunk):
        ledger = trunk(1, queue=Queue())
        fill(ledger, "")
        wait(ledger, "marked", "esnet.1")
        wait(ledger, "sos", "esnet.1", protected=True)
        pool = Pool("trunk", 1, queue=Queue(), emergency="overflow", overflow=2)
        ledger.use(policy_with(pool, generation=1))
        assert story(ledger) == ["RESUME sos"]

    @emergency_values
    @pytest.mark.parametrize("preempt", ["never", "same-namespace", "any"])
    def test_a_protected_call_preempts_the_lowest_of_any_namespace(self, trunk, value, preempt):
        ledger = trunk(3, emergency="preempt", preempt=preempt, queue=Queue())
        fill(ledger, "ets.0", "dsn.priority", "dsn.priority")
        ledger.update("c", None, answered=True)
        assert story(ledger) == []
        assert admit(ledger, "marked", "esnet.1") is QUEUE
        for victim in "bca":
            assert wait(ledger, f"over-{victim}", value, protected=True) is PREEMPT
            assert story(ledger) == [f"PREEMPTED {victim}", f"RESUME over-{victim}"]
        assert admit(ledger, "last", value, protected=True) is QUEUE

    def test_a_protected_call_ends_nobody_it_does_not_outrank_nor_in_vain(self, trunk):
        ledger = trunk(3, emergency="preempt")
        fill(ledger, "dsn.flash-override", "esnet.1", "")
        assert admit(ledger, "video", "esnet.1", units=2, protected=True) is FULL
        assert admit(ledger, "flash", "dsn.flash") is FULL
        assert wait(ledger, "audio", "esnet.1", protected=True) is PREEMPT
        assert story(ledger) == ["PREEMPTED c", "RESUME audio"]

    def test_without_esnet_a_protected_call_preempts_whatever_value_it_has(self, open_with):
        order = ("dsn.routine", "dsn.flash")
        ledger = open_with(policy_with(Pool("trunk", 1, emergency="preempt"), order=order))
        fill(ledger, "dsn.flash")
        assert admit(ledger, "sos", "dsn.routine", protected=True) is PREEMPT
        wait(ledger, "sos", "dsn.routine", protected=True)
        assert story(ledger) == ["PREEMPTED a", "RESUME sos"]

    def test_a_reload_lets_a_protected_call_preempt_calls_that_were_up(self, trunk):
        ledger = trunk(1)
        fill(ledger, "")
        ledger.use(policy_with(Pool("trunk", 1, emergency="preempt"), generation=1))
        wait(ledger, "sos", "", protected=True)
        assert story(ledger) == ["PREEMPTED a", "RESUME sos"]

    def test_a_new_order_reranks_calls_and_an_older_policy_cannot_undo_it(self, trunk):
        pool = Pool("trunk", 2, preempt="any")
        ledger = trunk(2)
        fill(ledger, "dsn.priority", "q735.3")
        ledger.use(policy_with(pool, order=(ORDER[0], "q735.3", *ORDER[1::3]), generation=2))
        ledger.use(policy_with(pool, generation=1))
        wait(ledger, "x", "dsn.flash")
        assert story(ledger) == ["PREEMPTED b", "RESUME x"]

    def test_a_shrunk_pool_keeps_its_calls_and_refuses_what_can_never_fit(self, trunk):
        ledger = trunk(2, queue=Queue())
        fill(ledger, "", "")
        wait(ledger, "video", "ets.0", units=2)
        ledger.use(policy_with(Pool("trunk", 1), generation=1))
        assert story(ledger) == ["REFUSED video"]
        ledger.release("a", NOW)
        assert admit(ledger, "c") is FULL

    def test_a_pool_that_vanishes_resumes_its_queue_and_may_return(self, trunk):
        ledger = trunk(1, queue=Queue())
        fill(ledger, "")
        wait(ledger, "w", "ets.0", callee="carol")
        ledger.use(policy_with(generation=1))
        assert story(ledger) == ["RESUME w"]
        ledger.use(policy_with(Pool("trunk", 1, per="callee"), generation=2))
        assert story(ledger) == []
        admissions = [admit(ledger, name, callee=name) for name in ("bob", "carol", "dave")]
        assert admissions == [FULL, FULL, ADMITTED]

    def test_recovery_keeps_only_answered_calls(self, trunk):
        ledger = trunk(2, queue=Queue())
        fill(ledger, "", "")
        ledger.update("a", NOW + 1, answered=True)
        wait(ledger, "w", "ets.0")
        assert story(ledger, NOW + 1) == ["DUE a"]
        ledger.recover(NOW + 2)
        assert story(ledger, NOW + 2) == ["DUE a"]
        assert ledger.cluster_pools() == [PoolView("trunk", 2, 1, {"": 1}, {})]

    def test_holders_are_listed_up_to_a_number(self, trunk):
        ledger = trunk(1, queue=Queue())
        fill(ledger, "dsn.flash")
        ledger.update("a", None, answered=True)
        wait(ledger, "w", "ets.0")
        assert story(ledger) == []
        assert {holder[1:7] for holder in ledger.holders(9)} == {
            ("trunk", "bob", "a@example.com", "dsn.flash", 1, CallState.ANSWERED),
            ("trunk", "bob", "w@example.com", "ets.0", 1, CallState.WAITING),
        }
        assert len(ledger.holders(1)) == 1

    @pytest.fixture
    def pools(self, open_with):
        """Pools x, y and z, of these capacities and with the same keys."""

        def opened(*capacities, **keys):
            sized = zip("xyz", capacities, strict=False)
            return open_with(policy_with(*(Pool(name, size, **keys) for name, size in sized)))

        return opened

    def test_a_call_gets_all_its_places_or_none_and_the_first_full_pool_is_named(self, pools):
        ledger = pools(2, 1, 1)
        fill(ledger, "", pool="y z")
        assert ledger.admit(claim("b", pool="x z y"), NOW, LATER) == (FULL, "z")
        assert held(ledger) == [0, 1, 1]
        ledger.release("a", NOW)
        assert admit(ledger, "b", pool="x z y") is ADMITTED
        assert [(holder.pool, holder.call_id[0]) for holder in ledger.holders(9)] == [
            (pool, "b") for pool in "xyz"
        ]

    def test_a_waiting_call_holds_nothing_and_follows_the_pool_that_is_full(self, pools):
        ledger = pools(1, 1, queue=Queue())
        fill(ledger, "", pool="x")
        wait(ledger, "w", "ets.2", pool="x y")
        assert admit(ledger, "b", pool="y") is ADMITTED
        wait(ledger, "younger", "ets.2", pool="y")
        wait(ledger, "behind", "ets.2", pool="x")
        ledger.release("a", NOW)
        assert story(ledger) == ["RESUME behind"]
        assert [pool.waiting for pool in ledger.cluster_pools()] == [{}, {"ets.2": 2}]
        ledger.release("behind", NOW)
        ledger.release("b", NOW)
        assert story(ledger) == ["RESUME w"]
        assert held(ledger) == [1, 1]

    def test_places_freed_together_go_to_the_highest_call_that_needs_them(self, pools):
        ledger = pools(1, 1, queue=Queue())
        fill(ledger, "", pool="x y")
        wait(ledger, "low", "ets.2", pool="x")
        wait(ledger, "high", "ets.0", pool="y x")
        ledger.release("a", NOW)
        assert story(ledger) == ["RESUME high"]

    def test_a_call_waits_or_preempts_only_if_every_full_pool_lets_it(self, open_with):
        lenient = Pool("x", 1, queue=Queue(), preempt="any")
        ledger = open_with(policy_with(lenient, Pool("y", 1)))
        fill(ledger, "", pool="x y")
        for value in ("ets.0", "dsn.flash"):
            assert wait(ledger, value, value, pool="x y") is FULL
        assert [(each.event.name, each.pool) for each in events(ledger)] == [("REFUSED", "x")] * 2

    def test_one_victim_that_makes_room_in_two_pools_spares_two_others(self, pools):
        ledger = pools(2, 2, 1, preempt="any")
        admit(ledger, "both", "dsn.priority", pool="z y x")
        for pool in "xy":
            admit(ledger, pool, pool=pool)
        wait(ledger, "flash", "dsn.flash", pool="x y")
        preempted, _ = events(ledger)
        assert (preempted.session.claim.key, preempted.pool) == ("both", "x")
        assert held(ledger) == [2, 2, 0]

    def test_a_shortage_too_large_to_search_is_still_made_up(self, pools):
        ledger = pools(40, 40, preempt="any")
        for number in range(40):
            admit(ledger, str(number), pool="x y")
        wait(ledger, "wide", "dsn.flash", pool="x y", units=30)
        assert story(ledger) == [*(f"PREEMPTED {n}" for n in range(39, 9, -1)), "RESUME wide"]

    def test_a_call_grows_in_all_its_pools_or_in_none(self, pools):
        ledger = pools(4, 2)
        fill(ledger, "", pool="x y")
        assert not ledger.resize("a", {"x": 4, "y": 3}, NOW)
        assert held(ledger) == [1, 1]
        assert ledger.resize("a", {"x": 4}, NOW)
        assert held(ledger) == [4, 1]

    def test_a_party_has_its_own_capacity_less_the_reserve(self, pools):
        ledger = pools(2, per="caller", reserve={RANK["ets.2"]: 1})
        places = [Place("x", "large", 1, 3)] * 3 + [Place("x", "other")] * 2
        admissions = [admit(ledger, str(n), pool=[place]) for n, place in enumerate(places)]
        assert admissions == [ADMITTED, ADMITTED, FULL, ADMITTED, FULL]
        assert admit(ledger, "ets", "ets.2", pool=places[:1]) is ADMITTED
        assert admit(ledger, "barred", "ets.2", pool=[Place("x", "barred", 1, 0)]) is FULL

    @pytest.mark.parametrize(("ends", "stays"), ["ab", "ba"])
    def test_a_replacer_and_the_replaced_call_leave_one_place_taken(self, pools, ends, stays):
        ledger = pools(1, 1, queue=Queue())
        fill(ledger, "", pool="x y")
        wait(ledger, "w", "ets.0", pool="x")
        assert admit(ledger, "b", pool="x y", replaces="a") is ADMITTED
        assert [admit(ledger, "c", pool="x y", replaces=key) for key in "ab"] == [FULL, FULL]
        ledger.release(ends, NOW)
        assert (story(ledger), held(ledger)) == ([], [1, 1])
        assert admit(ledger, "c", pool="x y", replaces=stays) is ADMITTED

    def test_a_replacer_needs_room_for_whatever_the_replaced_call_does_not_hold(self, pools):
        ledger = pools(2, 1, per="callee", queue=Queue(), preempt="any")
        fill(ledger, "", pool="x")
        admit(ledger, "other", pool="y")
        admit(ledger, "carol", pool="x", callee="carol", units=2)
        wait(ledger, "w", "ets.2", pool="y")
        for details in (
            {"pool": "x y"},
            {"pool": "x", "units": 3},
            {"pool": "x", "callee": "carol"},
        ):
            assert admit(ledger, "b", replaces="a", **details) is FULL
        for key in ("w", "gone", "b"):
            assert admit(ledger, "b", pool="y", replaces=key) is FULL
        assert wait(ledger, "b", "esnet.1", pool="x", units=2, replaces="a") is ADMITTED

    def test_a_rank_and_those_above_it_have_their_own_wait(self, trunk):
        ledger = trunk(1, queue=Queue(timeout=5, repeat=99, timeouts=((RANK["ets.0"], 50),)))
        fill(ledger, "")
        for value in ("ets.2", "wps.0", "esnet.1"):
            wait(ledger, value, value)
        stories = [sorted(story(ledger, NOW + seconds)) for seconds in (5, 49, 50)]
        assert stories == [["TIMED_OUT ets.2"], [], ["TIMED_OUT esnet.1", "TIMED_OUT wps.0"]]

    def test_a_waiting_call_outlives_one_of_its_pools(self, pools):
        ledger = pools(1, 1, queue=Queue())
        fill(ledger, "", pool="x y")
        wait(ledger, "w", "ets.0", pool="x y")
        ledger.use(policy_with(Pool("y", 1, queue=Queue()), generation=1))
        assert story(ledger) == []
        ledger.release("a", NOW)
        assert story(ledger) == ["RESUME w"]
        assert held(ledger) == [1]

    def test_the_callback_window_opens_with_the_call_and_runs_from_its_end(self, open_with):
        ledger = open_with(policy_with(callbacks=Callbacks(window=60)))
        admit(ledger, "sos", pool="", protected=True, callers=("alice", "+15550100"))
        assert ledger.had_emergency_call(["bob", "+15550100"], NOW + 500)
        assert not ledger.had_emergency_call(["bob"], NOW)
        ledger.release("sos", NOW + 500)
        ledger.note_emergency_contact(["alice"], NOW + 530)
        assert not ledger.had_emergency_call(["+15550100"], NOW + 560)
        assert story(ledger, NOW + 589) == []
        assert ledger.had_emergency_call(["alice"], NOW + 589)

    def test_a_token_belongs_to_the_first_call_that_uses_it(self, trunk):
        ledger = trunk(1)
        assert [ledger.first_use(b"token", key, NOW, 60) for key in "aba"] == [True, False, True]
        assert ledger.first_use(b"other", "b", NOW, 60)
