"""Policies and claims for the tests of either store."""

from string import ascii_lowercase

from rp_module.admission.ledger import Admission, Claim, Place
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
VALUES = list(RANK)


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


def claim(
    key, value="", units=1, pool="trunk", callee="bob", protected=False, callers=(), replaces=""
):
    """`pool` is names with spaces between them, or a list of places."""
    places = [Place(name, callee, units) for name in pool.split()] if type(pool) is str else pool
    return Claim(key, f"{key}@example.com", tuple(places), value, protected, callers, b"", replaces)


def admit(ledger, key, value="", **details):
    return ledger.admit(claim(key, value, **details), NOW, LATER).admission


def fill(ledger, *values, **details):
    """Admits calls named a, b, c and so on."""
    for key, value in zip(ascii_lowercase, values, strict=False):
        assert admit(ledger, key, value, **details) is Admission.ADMITTED


def wait(ledger, key, value, now=NOW, **details):
    return ledger.wait(claim(key, value, **details), f"handle of {key}", now)


def events(ledger, now=NOW):
    """All that follows from what was done; with Redis, one thing leads to the next a poll later."""
    return [event for _ in range(3) for event in ledger.poll(now)]


def story(ledger, now=NOW):
    return [f"{event.event.name} {event.session.claim.key}" for event in events(ledger, now)]
