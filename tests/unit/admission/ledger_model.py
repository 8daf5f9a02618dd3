"""A ledger beside a model of it that is made of lists and brute force."""

from collections import Counter
from dataclasses import replace
from itertools import combinations, count, product
from typing import NamedTuple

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

from rp_module.admission.ledger import Admission, Claim, Place
from rp_module.calls.states import CallState
from rp_module.policy.model import Pool, Queue, SessionTimers
from tests.unit.admission.ledger_cases import NOW, ORDER, VALUES, policy_with, story

FOREVER = 1e9
TIMEOUT = 1000
PREEMPTING = ("dsn", "drsn", "q735")
NAMES = ("trunk", "peers", "customers")
OWN_CAPACITY = {"bob": None, "carol": None, "dave": 3}


class Share(NamedTuple):
    """A call as one of its pools sees it."""

    key: str
    value: str
    protected: bool
    units: int


def namespace(call):
    return call.value.partition(".")[0]


def units(calls):
    return sum(call.units for call in calls)


class Instance:
    """A pool, or one party's instance of it, as the model's calls fill it now."""

    def __init__(self, model, place):
        self.model, self.rank = model, model.rank
        self.pool = model.policy.pools[place.pool]
        self.party = place.party
        self.capacity = self.pool.capacity if place.capacity is None else place.capacity
        self.held = self.shares(model.held)
        self.waiting = self.shares(c for c in model.waiting if model.queue[c.key] == place.pool)

    def shares(self, calls):
        return [
            Share(call.key, call.value, call.protected, place.units)
            for call in calls
            for place in call.places
            if (place.pool, place.party) == (self.pool.name, self.party)
        ]

    def ceiling(self, call):
        kept = [n for rank, n in self.pool.reserve.items() if rank > self.rank(call)]
        return self.capacity - max(kept, default=0)

    def within_limit(self, call, held):
        own = [other for other in held if namespace(other) == namespace(call)]
        return units([*own, call]) <= self.pool.limit.get(namespace(call), FOREVER)

    def fits(self, call, held):
        return units([*held, call]) <= self.ceiling(call) and self.within_limit(call, held)

    def line(self):
        return sorted(self.waiting, key=self.model.turn)

    def is_stuck_on_its_limit(self, call):
        ahead = self.line()[: self.line().index(call) + 1]
        own = [other for other in ahead if namespace(other) == namespace(call)]
        heads = {other.value: other for other in reversed(own)}.values()
        return not all(self.within_limit(other, self.held) for other in heads)

    def must_yield(self, call):
        return any(
            self.model.turn(other) < self.model.turn(call)
            and (namespace(other) == namespace(call) or not self.is_stuck_on_its_limit(other))
            for other in self.waiting
        )

    def overflows(self, call, held):
        allowed = call.protected and self.pool.emergency == "overflow"
        return allowed and units([*held, call]) <= self.capacity + self.pool.overflow

    def is_hopeless(self, call):
        return not self.fits(call, []) and not self.overflows(call, [])

    def has_room(self, call):
        in_turn = self.fits(call, self.held) and not self.must_yield(call)
        return in_turn or self.overflows(call, self.held)

    def place_in_queue(self, call):
        equals = [other for other in self.waiting if self.rank(other) == self.rank(call)]
        if len(equals) >= self.pool.queue.length:
            return Admission.FULL, []
        if len(self.waiting) < self.pool.queue.total:
            return Admission.QUEUE, []
        if self.rank(last := self.line()[-1]) < self.rank(call):
            return Admission.QUEUE, [last.key]
        return Admission.FULL, []

    def may_preempt(self, call, other):
        domains = {"any": [namespace(other)], "same-namespace": ["", namespace(call)], "never": []}
        outranks = self.rank(call) > self.rank(other)
        as_emergency = outranks and call.protected and self.pool.emergency == "preempt"
        by_its_value = (
            namespace(call) in PREEMPTING
            and (outranks or call.value == other.value == ORDER[-1])
            and namespace(other) in domains[self.pool.preempt]
        )
        return not other.protected and (as_emergency or by_its_value)

    def has_room_without(self, keys, call):
        victims = [o for o in self.held if o.key in keys and self.may_preempt(call, o)]
        rest = [other for other in self.held if other not in victims]
        own = [other for other in victims if namespace(other) == namespace(call)]
        may_exceed = self.pool.emergency == "overflow"
        total = units([*rest, call])
        swaps = units(victims) >= call.units and (may_exceed or total <= self.capacity)
        takes_free_units = total <= self.ceiling(call) and not self.must_yield(call)
        keeps_limit = self.within_limit(call, rest) or (may_exceed and units(own) >= call.units)
        return (swaps or takes_free_units) and keeps_limit

    def next_in_line(self):
        for call in self.line():
            if self.overflows(call, self.held):
                return call
        for call in self.line():
            is_head = call == next(other for other in self.line() if other.value == call.value)
            if is_head and self.is_hopeless(call):
                return call
            if not self.is_stuck_on_its_limit(call):
                return call if self.fits(call, self.held) else None
        return None


class Model:
    """The calls that hold places and those that wait, with the pool in which each waits."""

    def __init__(self, policy):
        self.policy = policy
        self.held, self.waiting = [], []
        self.queue, self.since, self.answered = {}, {}, set()

    def rank(self, call):
        policy = self.policy
        return policy.levels[call.value].rank if call.value else policy.top_rank * call.protected

    def turn(self, call):
        return -self.rank(call), self.since[call.key]

    def needs(self, call):
        instances = [Instance(self, place) for place in call.places]
        return [(instance, *instance.shares([call])) for instance in instances]

    def remove(self, key):
        (call,) = (call for call in self.held + self.waiting if call.key == key)
        (self.held if call in self.held else self.waiting).remove(call)
        return call

    def may_replace(self, old):
        """Unless it is one of a pair already."""
        calls = self.held + self.waiting
        return not any(c.replaces == old.key or c.key == old.replaces for c in calls)

    def takes_over(self, call, here, share):
        inherited = [other.units for other in here.held if other.key == call.replaces]
        more = share._replace(units=share.units - sum(inherited))
        return bool(inherited) and (more.units <= 0 or here.has_room(more))

    def schedule(self, call):
        """The admission, the first full pool, and the keys of those who must go."""
        full = [(here, share) for here, share in self.needs(call) if not here.has_room(share)]
        full = [each for each in full if not self.takes_over(call, *each)]
        if not full:
            return Admission.ADMITTED, "", []
        first, its_share = full[0]
        admission, displaced = Admission.FULL, []
        if not any(here.is_hopeless(share) for here, share in full):
            if displaced := self.victims(call, full):
                admission = Admission.PREEMPT
            elif namespace(call) not in PREEMPTING and (call.value or call.protected):
                admission, displaced = first.place_in_queue(its_share)
        return admission, first.pool.name, displaced

    def victims(self, call, full):
        """Of all sets that make room, the one that spares the most deserving calls. For a call
        with several pools, of the smallest sets."""

        def merit(other):
            return self.rank(other), other.key in self.answered, -self.since[other.key]

        def cost(victims):
            return len(victims) * (len(call.places) > 1), list(map(merit, victims))

        def makes_room(victims):
            keys = {victim.key for victim in victims}
            return all(here.has_room_without(keys, share) for here, share in full)

        prey = {o.key: o for here, share in full for o in here.held if here.may_preempt(share, o)}
        ranked = sorted(prey.values(), key=merit, reverse=True)
        sets = [s for size in range(len(ranked)) for s in combinations(ranked, size + 1)]
        return [victim.key for victim in min(filter(makes_room, sets), key=cost, default=[])[::-1]]

    def promote(self, pools):
        """The highest call first, of those in these pools and in any to which one moves."""
        told, looked_at = (
            [],
            {(p.pool, p.party) for c in self.waiting for p in c.places if p.pool in pools},
        )
        while True:
            places = {p for c in self.waiting for p in c.places if (p.pool, p.party) in looked_at}
            heads = filter(None, (Instance(self, place).next_in_line() for place in places))
            if not (head := min(heads, key=self.turn, default=None)):
                return told
            call = self.remove(head.key)
            needs = self.needs(call)
            elsewhere = [each for each in needs if each[0].pool.name != self.queue[call.key]]
            if any(here.is_hopeless(share) for here, share in needs):
                told.append(f"REFUSED {call.key}")
            elif full := [here for here, share in elsewhere if not here.has_room(share)]:
                self.waiting.append(call)
                self.queue[call.key] = full[0].pool.name
                looked_at.add((full[0].pool.name, full[0].party))
            else:
                self.held.append(call)
                told.append(f"RESUME {call.key}")


def pool_with(*arguments, emergency, **keys):
    return Pool(*arguments, emergency=emergency[0], overflow=emergency[1], **keys)


pools = st.builds(
    pool_with,
    st.just(""),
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
    st.lists(st.sampled_from([1, 1, 1, 2, 3]), min_size=3, max_size=3),  # units in each pool
    st.sampled_from([False, False, True]),
    st.sampled_from(["bob", "bob", "carol", "dave"]),
    st.sampled_from([(0,), (1,), (0, 1), (1, 0), (2, 0), (0, 1, 2), (2, 1, 0)]),  # its pools
    st.sampled_from([None] * 9 + [0, 1, 2]),  # which call it replaces
)
three_pools = st.lists(pools, min_size=3, max_size=3)
choice = st.integers(0, 50)


def pick(number, calls):
    return calls[number % len(calls)]


class LedgerMachine(RuleBasedStateMachine):
    def __init__(self, open_with):
        super().__init__()
        self.open_with = open_with
        self.ledger = None
        self.now = NOW
        self.numbers = count(1)

    def teardown(self):
        if self.ledger:
            self.ledger.close()

    def expect(self, told, *turns):
        """`turns` are the groups of pools whose queues are served, one group after another."""
        promoted = [line for pools in turns or [NAMES] for line in self.model.promote(pools)]
        heard = story(self.ledger, self.now)
        assert sorted(heard) == sorted(told + promoted)
        assert [line for line in heard if line in told] == told

    def next_moment(self):
        """Later than the last arrival, but before any waiting call's time is up."""
        ends = [self.model.since[call.key] + TIMEOUT for call in self.model.waiting]
        return min([self.now + 1, *((self.now * 15 + end) / 16 for end in ends)])

    def policy_of(self, pools, **settings):
        named = zip(pools, NAMES, self.per, strict=False)
        pools = (replace(pool, name=name, per=per) for pool, name, per in named)
        return policy_with(*pools, sessions=SessionTimers(ring_timeout=FOREVER), **settings)

    def place(self, number, party, units):
        name, per = NAMES[number], self.per[number]
        return Place(name, party, units, OWN_CAPACITY[party]) if per else Place(name, "", units)

    @initialize(
        pools=three_pools, per=st.lists(st.sampled_from([None, "caller"]), min_size=1, max_size=3)
    )
    def start(self, pools, per):
        self.per = per
        self.model = Model(self.policy_of(pools))
        self.ledger = self.open_with(self.model.policy)

    @rule(burst=st.lists(arrivals, min_size=1, max_size=5))
    def arrive(self, burst):
        model = self.model
        for value, costs, protected, party, route, replacing in burst:
            numbers = dict.fromkeys(number % len(self.per) for number in route)
            places = tuple(self.place(number, party, costs[number]) for number in numbers)
            key = f"k{next(self.numbers)}"
            asked = call = Claim(key, key, places, value, protected, (), b"")
            if replacing is not None and model.held:
                old = pick(replacing, model.held)
                asked = call._replace(replaces=old.key)
                call = asked if model.may_replace(old) else call
            model.since[key] = self.now = self.next_moment()
            admission, full_pool, displaced = model.schedule(call)
            assert self.ledger.admit(asked, self.now, NOW + FOREVER) == (admission, full_pool)
            for loser in displaced:
                model.remove(loser)
            told = []
            if admission is Admission.QUEUE:
                model.waiting.append(call)
                model.queue[key] = full_pool
                told = [f"TIMED_OUT {loser}" for loser in displaced]
            elif admission is not Admission.FULL:
                model.held.append(call)
            if admission is Admission.PREEMPT:
                told = [*(f"PREEMPTED {loser}" for loser in displaced), f"RESUME {key}"]
            if admission in (Admission.QUEUE, Admission.PREEMPT):
                assert self.ledger.wait(asked, key, self.now) is admission
            self.expect(told)

    @precondition(lambda self: self.model.held)
    @rule(number=choice)
    def answer(self, number):
        call = pick(number, self.model.held)
        self.model.answered.add(call.key)
        assert self.ledger.update(call.key, None, answered=True)
        self.expect([])

    @precondition(lambda self: self.model.held)
    @rule(number=choice, size=st.integers(1, 4))
    def resize(self, number, size):
        model, call = self.model, pick(number, self.model.held)
        since, model.since[call.key] = model.since[call.key], NOW + FOREVER  # behind all who wait
        fits = all(
            size <= share.units or here.has_room(share._replace(units=size - share.units))
            for here, share in model.needs(call)
        )
        model.since[call.key] = since
        assert self.ledger.resize(call.key, dict.fromkeys(call.units, size), self.now) == fits
        if fits:
            places = tuple(place._replace(units=size) for place in call.places)
            model.held[model.held.index(call)] = call._replace(places=places)
        self.expect([])

    @precondition(lambda self: self.model.held or self.model.waiting)
    @rule(number=choice)
    def hang_up(self, number):
        call = self.model.remove(pick(number, self.model.held + self.model.waiting).key)
        assert self.ledger.release(call.key, self.now).claim == call
        self.expect([])

    @precondition(lambda self: self.model.waiting)
    @rule()
    def outwait_the_oldest(self):
        key = min((call.key for call in self.model.waiting), key=self.model.since.get)
        self.now = self.model.since[key] + TIMEOUT
        self.model.remove(key)
        self.expect([f"TIMED_OUT {key}"])

    @rule(pools=three_pools, order=st.permutations(ORDER))
    def reload(self, pools, order):
        old = self.model.policy
        self.model.policy = self.policy_of(pools, order=order, generation=old.generation + 1)
        self.ledger.use(self.model.policy)
        self.ledger.use(old)
        self.expect([], *([name] for name in NAMES))

    @invariant()
    def agrees(self):
        model, views = self.model, self.ledger.cluster_pools()
        for view, own in zip(views, self.ledger.pools(), strict=True):
            held = [call for call in model.held if view.name in call.units]
            waiting = [call for call in model.waiting if model.queue[call.key] == view.name]
            assert view.units == own.units == sum(call.units[view.name] for call in held)
            assert view.sessions == own.sessions == Counter(call.value for call in held)
            assert view.waiting == Counter(call.value for call in waiting)
        assert sum(sum(own.waiting.values()) for own in self.ledger.pools()) == len(model.waiting)
        assert all(self.ledger.get(call.key).state is CallState.WAITING for call in model.waiting)
        assert all(self.ledger.get(call.key).state is not CallState.WAITING for call in model.held)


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
