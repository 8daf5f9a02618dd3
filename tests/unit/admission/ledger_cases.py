"""Policies and claims for the tests of either store."""

from rp_module.admission.ledger import Claim
from rp_module.policy.model import Level, Policy, Treatment
from rp_module.sip.namespaces import REGISTERED

NOW = 1_800_000_000.0
LATER = NOW + 10_000

# Lowest first; the values of one entry tie.
ORDER = (
    "dsn.routine",
    "dsn.priority",
    "q735.3",
    "ets.2 wps.2",
    "dsn.flash",
    "ets.0 wps.0",
    "esnet.1",
    "dsn.flash-override",
    "drsn.flash-override-override",
)
RANK = {value: rank for rank, tie in enumerate(ORDER) for value in tie.split()}


def policy_with(*pools, order=ORDER, **settings):
    levels = {}
    for rank, tie in reversed(list(enumerate(order))):
        for value in tie.split():
            namespace, priority = value.split(".")
            algorithm = REGISTERED[namespace].algorithm
            levels[value] = Level(value, namespace, priority, rank, algorithm)
    return Policy(
        namespaces={level.namespace: REGISTERED[level.namespace] for level in levels.values()},
        levels=levels,
        treatment=Treatment(),
        peers=None,
        users=None,
        pools={pool.name: pool for pool in pools},
        **settings,
    )


def claim(key, value="", units=1, pool="trunk", callee="bob", protected=False, callers=()):
    return Claim(key, f"{key}@example.com", pool, callee, value, units, protected, callers, b"")
