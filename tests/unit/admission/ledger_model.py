"""A ledger beside a model of it that is made of two lists and brute force."""

from collections import Counter
from dataclasses import replace
from itertools import combinations, count, product

from hypothesis import HealthCheck, seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)

from rp_module.admission.ledger import Admission
from rp_module.calls.states import CallState
from rp_module.policy.model import Pool, Queue, SessionTimers
from tests.unit.admission.ledger_cases import NOW, ORDER, VALUES, claim, policy_with, story

FOREVER = 1e9
TIMEOUT = 1000


def namespace(call):
    return call.value.partition(".")[0]


def units(calls):
    return sum(call.units for call in calls)


class Model:
    """One instance of a pool. Both lists are in order of arrival."""

    def __init__(self, machine):
        self.machine = machine
        self.held, self.waiting = [], []

    @property
    def pool(self):
        return self.machine.policy.pools["trunk"]

    def rank(self, call):
        policy = self.machine.policy
        return policy.levels[call.value].rank if call.value else policy.top_rank * call.protected

    def ceiling(self, call):
        kept = [n for rank, n in self.pool.reserve.items() if rank > self.rank(call)]
        return self.pool.capacity - max(kept, default=0)

    def within_limit(self, call, held):
        own = [other for other in held if namespace(other) == namespace(call)]
        return units([*own, call]) <= self.pool.limit.get(namespace(call), FOREVER)

    def fits(self, call, held):
        return units([*held, call]) <= self.ceiling(call) and self.within_limit(call, held)

    def line(self):
        return sorted(self.waiting, key=lambda call: -self.rank(call))

    def is_stuck_on_its_limit(self, call):
        ahead = self.line()[: self.line().index(call) + 1]
        own = [other for other in ahead if namespace(other) == namespace(call)]
        heads = {other.value: other for other in reversed(own)}.values()
        return not all(self.within_limit(other, self.held) for other in heads)

    def must_yield(self, call):
        return any(
            self.rank(other) >= self.rank(call)
            and (namespace(other) == namespace(call) or not self.is_stuck_on_its_limit(other))
            for other in self.waiting
        )

    def overflows(self, call, held):
        allowed = call.protected and self.pool.emergency == "overflow"
        return allowed and units([*held, call]) <= self.pool.capacity + self.pool.overflow

    def is_hopeless(self, call):
        return not self.fits(call, []) and not self.overflows(call, [])

    def has_room(self, call):
        in_turn = self.fits(call, self.held) and not self.must_yield(call)
        return in_turn or self.overflows(call, self.held)

    def schedule(self, call):
        if self.has_room(call):
            return Admission.ADMITTED, []
        if self.is_hopeless(call):
            return Admission.FULL, []
        if call.protected and self.pool.emergency == "preempt":
            lower = [other for other in self.held if self.rank(other) < self.rank(call)]
            if victims := self.victims(call, lower):
                return Admission.PREEMPT, victims
        if namespace(call) in ("dsn", "drsn", "q735"):
            victims = self.victims(call, [o for o in self.held if self.may_preempt(call, o)])
            return (Admission.PREEMPT if victims else Admission.FULL), victims
        equals = [other for other in self.waiting if self.rank(other) == self.rank(call)]
        if not (call.value or call.protected) or len(equals) >= self.pool.queue.length:
            return Admission.FULL, []
        if len(self.waiting) < self.pool.queue.total:
            return Admission.QUEUE, []
        last = self.line()[-1]
        return (
            (Admission.QUEUE, [last]) if self.rank(last) < self.rank(call) else (Admission.FULL, [])
        )

    def may_preempt(self, call, other):
        domains = {"any": [namespace(other)], "same-namespace": ["", namespace(call)], "never": []}
        outranks = self.rank(call) > self.rank(other) or call.value == other.value == ORDER[-1]
        return outranks and namespace(other) in domains[self.pool.preempt]

    def victims(self, call, candidates):
        """Of all sets that make room, the one that spares the most deserving calls."""
        answered, since = self.machine.answered, self.machine.since

        def merit(other):
            return self.rank(other), other.key in answered, -since[other.key]

        def makes_room(victims):
            rest = [other for other in self.held if other not in victims]
            own = [other for other in victims if namespace(other) == namespace(call)]
            may_exceed = self.pool.emergency == "overflow"
            total = units([*rest, call])
            swaps = units(victims) >= call.units and (may_exceed or total <= self.pool.capacity)
            takes_free_units = total <= self.ceiling(call) and not self.must_yield(call)
            keeps_limit = self.within_limit(call, rest) or (may_exceed and units(own) >= call.units)
            return (swaps or takes_free_units) and keeps_limit

        prey = sorted((o for o in candidates if not o.protected), key=merit, reverse=True)
        sets = [s for size in range(len(prey)) for s in combinations(prey, size + 1)]
        return min(filter(makes_room, sets), key=lambda s: list(map(merit, s)), default=[])[::-1]

    def resume(self, call):
        self.waiting.remove(call)
        self.held.append(call)
        return [f"RESUME {call.key}", *self.promote()]

    def promote(self):
        for call in self.line():
            if self.overflows(call, self.held):
                return self.resume(call)
        for call in self.line():
            is_head = call == next(other for other in self.waiting if other.value == call.value)
            if is_head and self.is_hopeless(call):
                self.waiting.remove(call)
                return [f"REFUSED {call.key}", *self.promote()]
            if not self.is_stuck_on_its_limit(call):
                if not self.fits(call, self.held):
                    break
                return self.resume(call)
        return []


def pool_with(*arguments, emergency, **keys):
    return Pool(*arguments, emergency=emergency[0], overflow=emergency[1], **keys)


pools = st.builds(
    pool_with,
    st.just("trunk"),
    st.integers(2, 6),
    reserve=st.dictionaries(st.integers(1, 6), st.integers(1, 2), max_size=2),
    limit=st.dictionaries(st.sampled_from(["wps", "ets", "dsn"]), st.integers(1, 3), max_size=2),
    queue=st.builds(
        Queue, st.integers(1, 3), st.integers(2, 5), st.just(TIMEOUT), st.just(FOREVER)
    ),
    preempt=st.sampled_from(["any", "same-namespace", "never"]),
    emergency=st.sampled_from(
        [
            ("wait", 0),
            ("wait", 0),
            ("preempt", 0),
            ("preempt", 0),
            *product(["overflow"], (0, 1, 3)),
        ]
    ),
)
arrivals = st.tuples(
    st.sampled_from(["", "", "ets.2", "wps.2", *VALUES]),
    st.sampled_from([1, 1, 1, 2, 3]),
    st.sampled_from([False, False, True]),
    st.sampled_from(["bob", "bob", "carol"]),
)
choice = st.integers(0, 50)


class LedgerMachine(RuleBasedStateMachine):
    def __init__(self, open_with):
        super().__init__()
        self.open_with = open_with
        self.ledger = None
        self.now = NOW
        self.numbers = count(1)
        self.since, self.answered = {}, set()
        self.models = {"bob": Model(self), "carol": Model(self)}

    def teardown(self):
        if self.ledger:
            self.ledger.close()

    def expect(self, told):
        promoted = [line for model in self.models.values() for line in model.promote()]
        heard = story(self.ledger, self.now)
        assert sorted(heard) == sorted(told + promoted)
        assert [line for line in heard if line in told] == told

    def next_moment(self):
        """Later than the last arrival, but before any waiting call's time is up."""
        ends = [self.since[call.key] + TIMEOUT for _, call in self.calls("waiting")]
        return min([self.now + 1, *((self.now * 15 + end) / 16 for end in ends)])

    def calls(self, *lists):
        models = self.models.values()
        return [(m, c) for m in models for name in lists for c in getattr(m, name)]

    def pick(self, number, *lists):
        calls = self.calls(*lists)
        return calls[number % len(calls)]

    @initialize(pool=pools, per_callee=st.booleans())
    def start(self, pool, per_callee):
        timers = SessionTimers(ring_timeout=FOREVER)
        self.policy = policy_with(replace(pool, per_callee=per_callee), sessions=timers)
        self.ledger = self.open_with(self.policy)

    @rule(burst=st.lists(arrivals, min_size=1, max_size=5))
    def arrive(self, burst):
        for value, cost, protected, callee in burst:
            call = claim(f"k{next(self.numbers)}", value, cost, callee=callee, protected=protected)
            self.since[call.key] = self.now = self.next_moment()
            model = self.models[callee if self.policy.pools["trunk"].per_callee else "bob"]
            admission, displaced = model.schedule(call)
            assert self.ledger.admit(call, self.now, NOW + FOREVER) is admission
            told = []
            if admission is Admission.QUEUE:
                model.waiting = [
                    other for other in [*model.waiting, call] if other not in displaced
                ]
                told = [f"TIMED_OUT {loser.key}" for loser in displaced]
            elif admission is not Admission.FULL:
                model.held = [other for other in [*model.held, call] if other not in displaced]
            if admission is Admission.PREEMPT:
                told = [*(f"PREEMPTED {loser.key}" for loser in displaced), f"RESUME {call.key}"]
            if admission in (Admission.QUEUE, Admission.PREEMPT):
                assert self.ledger.wait(call, call.key, self.now) is admission
            self.expect(told)

    @precondition(lambda self: self.calls("held"))
    @rule(number=choice)
    def answer(self, number):
        _, call = self.pick(number, "held")
        self.answered.add(call.key)
        assert self.ledger.update(call.key, None, answered=True)
        self.expect([])

    @precondition(lambda self: self.calls("held"))
    @rule(number=choice, size=st.integers(1, 4))
    def resize(self, number, size):
        model, call = self.pick(number, "held")
        fits = size <= call.units or model.has_room(call._replace(units=size - call.units))
        assert self.ledger.resize(call.key, size, self.now) == fits
        if fits:
            model.held[model.held.index(call)] = call._replace(units=size)
        self.expect([])

    @precondition(lambda self: self.calls("held", "waiting"))
    @rule(number=choice)
    def hang_up(self, number):
        model, call = self.pick(number, "held", "waiting")
        (model.held if call in model.held else model.waiting).remove(call)
        assert self.ledger.release(call.key, self.now).claim == call
        self.expect([])

    @precondition(lambda self: self.calls("waiting"))
    @rule()
    def outwait_the_oldest(self):
        model, call = min(self.calls("waiting"), key=lambda both: self.since[both[1].key])
        self.now = self.since[call.key] + TIMEOUT
        model.waiting.remove(call)
        self.expect([f"TIMED_OUT {call.key}"])

    @rule(pool=pools, order=st.permutations(ORDER))
    def reload(self, pool, order):
        old = self.policy
        pool = replace(pool, per_callee=old.pools["trunk"].per_callee)
        self.policy = policy_with(
            pool, order=order, sessions=old.sessions, generation=old.generation + 1
        )
        self.ledger.use(self.policy)
        self.ledger.use(old)
        self.expect([])

    @invariant()
    def agrees(self):
        held, waiting = ([call for _, call in self.calls(name)] for name in ("held", "waiting"))
        (view,) = self.ledger.pools()
        assert self.ledger.cluster_pools() == [view]
        assert view.units == units(held)
        assert view.sessions == Counter(call.value for call in held)
        assert view.waiting == Counter(call.value for call in waiting)
        assert all(self.ledger.get(call.key).state is CallState.WAITING for call in waiting)
        assert all(self.ledger.get(call.key).state is not CallState.WAITING for call in held)


def compare_with_model(open_with, examples):
    run_state_machine_as_test(
        seed(4412)(lambda: LedgerMachine(open_with)),
        settings=settings(
            max_examples=examples,
            stateful_step_count=30,
            deadline=None,
            database=None,
            suppress_health_check=list(HealthCheck),
        ),
    )
