"""The soak's policy, and what each of its calls sets out to do."""

import random
from itertools import count
from typing import NamedTuple

CORE = "127.0.0.2"
CAPACITY = 16
CUSTOMERS = ("ann", "ben", "cy")
LINES = 3  # of each customer
_MARKS = {
    None: 8,
    "dsn.routine": 2,
    "dsn.priority": 1,
    "dsn.flash": 1,
    "dsn.flash-override": 1,
    "ets.4": 3,
    "ets.2": 2,
    "ets.0": 1,
}
ENDINGS = {
    "caller hangs up": 30,
    "callee hangs up": 25,
    "both hang up": 5,
    "cancel": 14,
    "cancel crosses 200": 10,
    "failure": 10,
    "lost BYE": 2,
    "no answer": 2,
    "no ACK": 2,
}


def policy(capacity=CAPACITY, more=""):
    return f"""
        version: 1
        namespaces: [dsn, ets]
        order:
          - dsn.flash-override
          - dsn.flash
          - ets.0
          - ets.1
          - ets.2
          - ets.3
          - ets.4
          - dsn.immediate
          - dsn.priority
          - [dsn.routine, unmarked]
        peers:
          core: {{addresses: [{CORE}], asserts_identity: true, allow: [dsn.flash-override, ets.0]}}
        routes:
          - {{match: {{prefix: lines-first}}, pool: [lines, trunk]}}
          - {{match: {{prefix: trunk-first}}, pool: [trunk, lines]}}
          - {{pool: trunk}}
        pools:
          trunk:
            capacity: {capacity}
            preempt: true
            queue: {{length: 3, total: 4, timeout: 40ms, repeat: 20ms}}
          lines:
            per: caller
            capacity: {LINES}
            preempt: true
            queue: {{length: 2, timeout: 40ms, repeat: 20ms}}
        sessions: {{ring_timeout: 400ms, ack_timeout: 400ms, probe: 300ms}}
        {more}
    """


class Plot(NamedTuple):
    number: int
    marks: str | None
    ending: str
    rings: float  # seconds, until the callee answers or fails, or the caller cancels
    talks: float
    repeats_invite: bool
    callee: str = "bob"  # which chooses its pools
    customer: str = ""  # whose line it needs as well as the trunk


def plots(seed):
    """The same for each seed. What comes of them also depends on who wins each race."""
    chance = random.Random(seed)

    def pick(weights):
        return chance.choices(list(weights), list(weights.values()))[0]

    for number in count():
        if number % 1000 < 150:
            # A calm stretch fills the pool with calls that the callee counts from start to end.
            yield Plot(number, None, "caller hangs up", 0, chance.uniform(0.1, 0.25), False)
            continue
        rings, talks = (chance.choice((0, chance.uniform(0, 0.03))) for _ in range(2))
        plot = Plot(number, pick(_MARKS), pick(ENDINGS), rings, talks, chance.random() < 0.02)
        if callee := chance.choice(("", "lines-first", "trunk-first")):
            plot = plot._replace(callee=callee, customer=chance.choice(CUSTOMERS))
        yield plot
