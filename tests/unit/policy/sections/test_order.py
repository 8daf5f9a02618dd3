import json
import re
from itertools import combinations

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rp_module.policy.faults import PolicyError
from rp_module.sip.namespaces import REGISTERED
from tests.unit.policy.policies import faults, load

FOO_BAR = """version: 1
namespaces:
  - {name: Foo, levels: [1, 2, 3], algorithm: queue}
  - {name: Bar, levels: [A, B, C], algorithm: queue}
"""
NAMES = ("dsn", "ets", "esnet", "q735", "mcpttq")
SEEDED = settings(derandomize=True, deadline=None, database=None, max_examples=100)


def ranks(policy):
    return {value: level.rank for value, level in policy.levels.items()}


@pytest.mark.parametrize(
    "order",
    [
        "Foo.3 Foo.2 Foo.1 Bar.C Bar.B Bar.A",
        "Foo.3 Bar.C Foo.2 Bar.B Foo.1 Bar.A",
        "Bar.C Foo.3 Foo.2 Foo.1 Bar.B Bar.A",
        "Bar.C Foo.3=Bar.B Foo.2=Bar.A Foo.1",
        "Bar.C Foo.3 Foo.2 Foo.1",
    ],
)
def test_every_ordering_of_rfc_4412_section_8_2_loads(tmp_path, order):
    ties = [tie.split("=") for tie in order.split()]
    policy = load(tmp_path, f"order: {json.dumps(ties)}", FOO_BAR)
    assert list(ranks(policy).items()) == [
        (value.lower(), len(ties) - position) for position, tie in enumerate(ties) for value in tie
    ]


@pytest.mark.parametrize(
    ("order", "lower", "higher"),
    [
        ("[Foo.3, Foo.2, Foo.1, Bar.C, Bar.A, Bar.B]", "bar.a", "bar.b"),
        ("[Foo.3, Bar.A, Foo.2, Bar.B, Foo.1, Bar.C]", "bar.a", "bar.b"),
        ("[Bar.C, Foo.1, Foo.3, Foo.2, Bar.A, Bar.B]", "foo.1", "foo.3"),
        ("[Bar.C, [Foo.1, Bar.B], [Foo.3, Bar.A], Foo.2]", "foo.1", "foo.3"),
    ],
)
def test_every_ordering_of_rfc_4412_section_8_3_is_refused(tmp_path, order, lower, higher):
    fault = faults(tmp_path, f"order: {order}", FOO_BAR)[0]
    assert f"'{lower}' (line 5) is above '{higher}'" in fault.cause


def test_the_default_is_the_namespaces_as_listed_each_in_its_own_direction(tmp_path):
    policy = load(tmp_path, head="version: 1\nnamespaces: [esnet, ets]")
    assert " ".join(policy.levels) == (
        "esnet.4 esnet.3 esnet.2 esnet.1 esnet.0 ets.0 ets.1 ets.2 ets.3 ets.4"
    )
    assert list(ranks(policy).values()) == list(range(10, 0, -1))


def test_only_a_tie_with_unmarked_has_rank_zero(tmp_path):
    tied = load(tmp_path, "order: [esnet.1, [dsn.routine, unmarked]]")
    alone = load(tmp_path, "order: [esnet.1, dsn.routine, unmarked]")
    assert ranks(tied) == {"esnet.1": 1, "dsn.routine": 0}
    assert ranks(alone) == {"esnet.1": 2, "dsn.routine": 1}


@pytest.mark.parametrize(
    ("order", "cause"),
    [
        ("[[ets.0, ets.1]]", "'ets.0' and 'ets.1' tie"),
        ("[ets.0, wps.0, ets.0]", "'ets.0' is in the order already"),
        ("[ets, ets.4]", "'ets.4' is in the order already"),
        ("[unmarked, ets]", "'unmarked' is above an r-value"),
        ("[[ets, wps]]", "the namespace 'ets' is in a tie"),
        ("[q735.0]", "'q735.0' is outside the listed namespaces"),
        ("[unmarked]", "names no r-value"),
        ("[]", "empty list"),
    ],
)
def test_other_faults(tmp_path, order, cause):
    assert cause in faults(tmp_path, f"order: {order}")[0].cause


def test_a_ceiling_covers_only_understood_values(tmp_path):
    policy = load(
        tmp_path,
        """
        order: [esnet, dsn.flash-override, dsn.immediate, dsn.routine]
        peers: {a: {addresses: 192.0.2.1, allow: dsn.flash}}
        """,
    )
    assert policy.peers.all[0].grant.allow == {"dsn.immediate", "dsn.routine"}


@st.composite
def valid_orders(draw):
    waiting = {name: list(REGISTERED[name].values) for name in NAMES}
    ties = []
    for names in draw(st.lists(st.sets(st.sampled_from(NAMES), min_size=1), min_size=1)):
        if tie := [waiting[name].pop() for name in sorted(names) if waiting[name]]:
            ties.append(tie)
    return ties


def load_order(directory, ties):
    # Whether esnet.1 is in the order is not the subject here.
    esnet = [value for tie in ties for value in tie if value.startswith("esnet")]
    names = [name for name in NAMES if esnet or name != "esnet"]
    emergency = {"value": esnet[0]} if esnet else {}
    document = {"version": 1, "namespaces": names, "order": ties, "emergency": emergency}
    return load(directory, head=json.dumps(document))


def strength(value):
    return REGISTERED[value.partition(".")[0]].values.index(value)


@SEEDED
@given(ties=valid_orders())
def test_any_interleaving_loads_with_dense_ranks(tmp_path_factory, ties):
    policy = load_order(tmp_path_factory.getbasetemp(), ties)
    assert ranks(policy) == {v: rank for rank, tie in enumerate(ties[::-1], 1) for v in tie}


@SEEDED
@given(ties=valid_orders(), data=st.data())
def test_a_shuffled_order_loads_exactly_if_no_pair_is_reversed(tmp_path_factory, ties, data):
    ties = data.draw(st.permutations(ties))
    values = [value for tie in ties for value in tie]
    reversed_pairs = {
        (above, below)
        for above, below in combinations(values, 2)
        if above.partition(".")[0] == below.partition(".")[0] and strength(above) < strength(below)
    }
    try:
        load_order(tmp_path_factory.getbasetemp(), ties)
        named = set()
    except PolicyError as error:
        named = {tuple(re.findall(r"'(\S+)'", fault.cause)) for fault in error.faults}
    assert named <= reversed_pairs
    assert bool(named) == bool(reversed_pairs)
