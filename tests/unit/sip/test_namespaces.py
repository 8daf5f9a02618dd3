import pytest

from rp_module.sip.namespaces import PREEMPTS_ITS_EQUAL, REGISTERED
from rp_module.sip.rvalue import R_VALUE

DSN = "routine priority immediate flash flash-override"
DIGITS = "0 1 2 3 4 5 6 7 8 9"
REGISTRY = [
    ("dsn", "preemption", DSN),
    ("drsn", "preemption", f"{DSN} flash-override-override"),
    ("q735", "preemption", "4 3 2 1 0"),
    ("ets", "queue", "4 3 2 1 0"),
    ("wps", "queue", "4 3 2 1 0"),
    ("esnet", "queue", "0 1 2 3 4"),
    ("mcpttp", "preemption", f"{DIGITS} 10 11 12 13 14 15"),
    ("mcpttq", "queue", f"{DIGITS} 10 11 12 13 14 15"),
    *(
        (f"{network}-00000{digit}", "preemption", DIGITS)
        for network in ("dsn", "drsn", "rts", "crts")
        for digit in DIGITS.split()
    ),
]


def test_there_are_48_namespaces():
    assert set(REGISTERED) == {name for name, _, _ in REGISTRY}
    assert len(REGISTERED) == 48


@pytest.mark.parametrize(("name", "algorithm", "lowest_first"), REGISTRY)
def test_levels_and_algorithm(name, algorithm, lowest_first):
    namespace = REGISTERED[name]
    assert namespace.algorithm == algorithm
    assert namespace.values == tuple(f"{name}.{level}" for level in lowest_first.split())
    assert all(map(R_VALUE.fullmatch, namespace.values))


def test_the_value_that_preempts_its_equal_tops_its_namespace():
    assert REGISTERED["drsn"].values[-1] == PREEMPTS_ITS_EQUAL
