"""Many calls with random ranks and endings through small pools. `make soak` sends 100,000."""

import os
import time

import pytest

from tests.live.servers import HOST
from tests.soak.memory import inspectable_kamailio, ledger_size, private_memory, shared_memory
from tests.soak.plots import CAPACITY, CUSTOMERS, ENDINGS, LINES, policy
from tests.soak.traffic import Traffic

CALLS = int(os.environ.get("RP_SOAK_CALLS", "2000"))
SEED = int(os.environ.get("RP_SOAK_SEED", "1"))
OUTCOMES = ("accepted", "blocked", "timeout", "cancelled", "shed")
# In a short run the workers are still warming up.
PARTS, PRIVATE_SLACK = (2, 2 << 20) if CALLS < 50_000 else (10, 512 << 10)
SHARED_SLACK = 8 << 10  # less than one INVITE transaction
LEDGER_SLACK = 4 << 20  # a reader that is held up keeps old pages from being used again


@pytest.fixture
def traffic():
    with Traffic(SEED) as traffic:
        yield traffic


def is_empty(proxy):
    return not any(map(proxy.metric, ("rp_sessions", "rp_queue_length", "rp_pool_units")))


@pytest.mark.timeout(180 + CALLS // 20)
def test_nothing_is_left_lost_or_exceeded(start_proxy, traffic):
    options = inspectable_kamailio() if HOST == "kamailio" else {}
    proxy = start_proxy(policy(), workers=4, next_hop=traffic.next_hop, **options)
    traffic.nodes = [proxy.listeners["udp"][1:]]
    shared = (lambda: shared_memory(proxy)) if options else int
    shared_at_first, began = shared(), time.monotonic()
    readings = []
    for part in range(1, PARTS + 1):
        traffic.run(lambda part=part: traffic.sent < CALLS * part // PARTS)
        readings.append((private_memory(proxy), ledger_size(proxy)))
    warm, warm_ledger = readings[PARTS // 2 - 1]
    seconds = time.monotonic() - began
    traffic.serve_until(lambda: is_empty(proxy), 10)
    traffic.serve_until(lambda: shared() <= shared_at_first + SHARED_SLACK, 45)
    traffic.close_the_books()

    growth = max(readings[-1][0][pid] - warm[pid] for pid in warm)
    counted = {outcome: int(proxy.counted(outcome)) for outcome in OUTCOMES}
    print(
        f"\n{traffic.sent} calls in {seconds:.0f} s, seed {SEED}",
        f"counted: {counted}, {proxy.metric('rp_preemptions_total'):.0f} preemptions",
        f"final responses: {dict(traffic.finals)}",
        f"seen by the phones: {dict(traffic.fates)}",
        f"most at the callee: {traffic.most_at_once()} of {CAPACITY}",
        f"shared memory: {shared_at_first} bytes before, {shared()} after",
        f"private memory after each part, in kB: {[sum(r.values()) >> 10 for r, _ in readings]}",
        f"most that one process grew in the second half: {growth} bytes",
        f"ledger after each part, in kB: {[size >> 10 for _, size in readings]}",
        sep="\n",
    )
    assert not traffic.stuck, "\n".join(map(repr, traffic.stuck[:10]))
    assert is_empty(proxy), proxy.pool()
    assert traffic.most_at_once() == CAPACITY
    assert max(traffic.most_at_once(customer=name) for name in CUSTOMERS) == LINES
    assert proxy.counted() == sum(counted.values()) == CALLS
    assert proxy.metric("rp_errors_total") == 0
    assert shared() <= shared_at_first + SHARED_SLACK
    assert growth <= PRIVATE_SLACK
    assert ledger_size(proxy) <= warm_ledger + LEDGER_SLACK
    # Or the run proved less than it seems to.
    assert set(+traffic.endings) == set(ENDINGS)
    assert set(+traffic.fates) >= {"queued", "resumed", "preempted"}
    assert all(proxy.metric("rp_preemptions_total", pool=name) for name in ("trunk", "lines"))
    assert all(counted[outcome] for outcome in ("blocked", "timeout", "cancelled"))


def test_the_callee_notices_one_call_too_many(start_proxy, traffic):
    proxy = start_proxy(policy(CAPACITY + 1), workers=4, next_hop=traffic.next_hop)
    traffic.nodes = [proxy.listeners["udp"][1:]]
    traffic.run(lambda: traffic.sent < 1000)
    traffic.close_the_books()
    assert traffic.most_at_once() > CAPACITY
