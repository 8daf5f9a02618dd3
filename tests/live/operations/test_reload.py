"""Changing the policy under a running server."""

import signal
import threading
from concurrent.futures import ThreadPoolExecutor

from tests.live.phones import until, values
from tests.live.pools.test_pools import CORE, policy

QUEUED = "{capacity: 1, queue: {length: 5}}"


def granting(ceiling, proxy=None):
    """The ceiling shows twice in a request that passes: as its value and in its Request-URI."""
    target = f"sip:{ceiling}@{proxy.callee.line.address}" if proxy else None
    return f"""
        version: 1
        namespaces: [dsn]
        unauthorized: downgrade
        peers: {{core: {{addresses: [{CORE}], allow: [{ceiling}]}}}}
        routes: [{f'{{retarget: "{target}"}}' if target else ""}]
    """


def burst(proxy, core, count=12):
    """Enough requests at once to reach every worker. Returns them as the next hop got them."""
    calls = [core.send("dsn.flash-override") for _ in range(count)]
    return [proxy.passes(call) for call in calls]


def given(proxy, count=40):
    return {
        value for request in burst(proxy, proxy.phone(CORE), count) for value in values(request)
    }


def test_every_worker_has_switched_when_reload_returns(start_proxy, way):
    proxy = start_proxy(granting("dsn.flash"), way=way, workers=4)
    assert given(proxy) == {"dsn.flash"}
    result = proxy.reload(granting("dsn.priority"))
    assert (result.stdout, result.stderr) == ("Policy generation 2 is in force.\n", "")
    assert given(proxy) == {"dsn.priority"}
    assert proxy.metric("rp_policy_reloads_total", result="ok") == 1
    assert proxy.metric("rp_policy_generation") == 2


def test_the_cfgs_own_short_cut_follows_a_reload(start_proxy, way):
    proxy = start_proxy("{version: 1, namespaces: [esnet]}", way=way)
    assert values(proxy.passes(proxy.phone().send(uri="sip:999@example.com"))) == []
    proxy.reload('{version: 1, namespaces: [esnet], emergency: {numbers: ["999"], value: esnet.1}}')
    assert values(proxy.passes(proxy.phone().send(uri="sip:999@example.com"))) == ["esnet.1"]


def test_sighup_reloads_and_survives_a_bad_file(start_proxy):
    proxy = start_proxy(granting("dsn.flash"))
    proxy.policy.write_text(granting("dsn.flush"))
    proxy.process.send_signal(signal.SIGHUP)
    proxy.logged("'dsn.flush' is not a value of dsn")
    assert given(proxy) == {"dsn.flash"}
    proxy.policy.write_text(granting("dsn.priority"))
    proxy.process.send_signal(signal.SIGHUP)
    proxy.logged("generation 2 is in force")
    assert given(proxy) == {"dsn.priority"}


def test_a_bad_file_leaves_the_old_policy_in_force(start_proxy, way):
    proxy = start_proxy(granting("dsn.flash"), way=way)
    result = proxy.reload(granting("dsn.flush"))
    assert result.returncode == 1
    assert "old policy stays in force" in result.stderr
    assert f"{proxy.policy}:5: " in result.stderr
    assert given(proxy) == {"dsn.flash"}
    assert proxy.metric("rp_policy_reloads_total", result="failed") == 1
    assert proxy.metric("rp_policy_reload_failing") == 1
    assert proxy.reload(granting("dsn.priority")).returncode == 0
    assert proxy.metric("rp_policy_reload_failing") == 0


def test_no_request_is_lost_or_half_judged_during_reloads(start_proxy, way):
    proxy = start_proxy(granting("dsn.flash"), way=way, workers=4, started=False)
    proxy.policy.write_text(granting("dsn.flash", proxy))
    core, passed, finished = proxy.start().phone(CORE), [], threading.Event()

    def traffic():
        while not finished.is_set() and len(passed) < 20_000:
            passed.extend(burst(proxy, core))

    with ThreadPoolExecutor() as threads:
        running = threads.submit(traffic)
        try:
            for ceiling in ("dsn.priority", "dsn.flash") * 3:
                assert proxy.reload(granting(ceiling, proxy)).returncode == 0
                until(lambda c=ceiling: running.done() or (passed and values(passed[-1]) == [c]))
        finally:
            finished.set()
        running.result()
    seen = {(request.uri[4:].partition("@")[0], *values(request)) for request in passed}
    assert seen == {("dsn.flash", "dsn.flash"), ("dsn.priority", "dsn.priority")}
    assert proxy.counted() == proxy.counted("downgraded") == len(passed)


def waiting(proxy, core, marks, place):
    call = core.send(marks)
    call.response(182)
    until(lambda: proxy.pool()["waiting"] == place)
    return call


def test_calls_and_queues_outlive_a_pool_that_shrinks(start_proxy, way):
    proxy = start_proxy(policy("{capacity: 2, queue: {length: 5}}"), way=way)
    core = proxy.phone(CORE)
    first, second = proxy.connect(core), proxy.connect(core)
    queued = waiting(proxy, core, "ets.0", 1)
    assert proxy.reload(policy(QUEUED)).returncode == 0
    proxy.settles(2, 1)
    first[0].hang_up(first[1])
    proxy.settles(1, 1)
    second[1].hang_up(second[0])
    proxy.callee.incoming(queued).pick_up(queued)
    proxy.settles(1)


def test_a_pool_that_disappears_lets_its_queue_go_on(start_proxy, way):
    proxy = start_proxy(policy(QUEUED), way=way)
    core = proxy.phone(CORE)
    caller, callee = proxy.connect(core)
    queued = waiting(proxy, core, "ets.0", 1)
    without = f"{{version: 1, namespaces: [dsn], peers: {{core: {{addresses: [{CORE}]}}}}}}"
    assert proxy.reload(without).returncode == 0
    answering = proxy.callee.incoming(queued)
    answering.pick_up(queued)
    caller.hang_up(callee)
    queued.hang_up(answering)
    assert proxy.reload(policy(QUEUED)).returncode == 0
    proxy.settles(0)


def test_a_new_order_reorders_those_who_wait(start_proxy, way):
    proxy = start_proxy(policy(QUEUED, "order: [dsn, ets, wps]"), way=way)
    core = proxy.phone(CORE)
    caller, callee = proxy.connect(core)
    ets, wps = waiting(proxy, core, "ets.0", 1), waiting(proxy, core, "wps.4", 2)
    assert proxy.reload(policy(QUEUED, "order: [dsn, wps, ets]")).returncode == 0
    for expected in (wps, ets):
        caller.hang_up(callee)
        caller, callee = expected, proxy.callee.incoming()
        assert callee.id == expected.id
        callee.pick_up(caller)
