"""A message that comes before the timer's first tick is treated like any other."""

from tests.live.hosts.test_host_limits import answers_options
from tests.live.phones import until, values

POLICY = """
    version: 1
    namespaces: [esnet]
    emergency: {numbers: ["911"]}
    routes: [{match: {prefix: trunk}, pool: trunk}]
    pools: {trunk: {capacity: 1}}
"""
TRUNK = {"uri": "sip:trunk@example.com"}
NO_TICK = "\nfrom rp_module.proxy.timer_tick import Timer\nTimer.tick = lambda _: False\n"


def launch_without_timer(proxy):
    proxy.script_addition = NO_TICK
    proxy.launch()
    until(lambda: answers_options(proxy), 30)


def test_an_answered_calls_bye_frees_its_place(start_proxy, way):
    proxy = start_proxy(POLICY, way=way, started=False)
    launch_without_timer(proxy)
    for _ in range(2):
        caller, callee = proxy.connect(proxy.phone(), **TRUNK)
        proxy.phone().send(**TRUNK).response(488)
        caller.hang_up(callee)
    assert values(proxy.passes(proxy.phone().send(uri="sip:911@example.com"))) == ["esnet.1"]


def test_a_call_from_before_the_start_follows_its_route_set(start_proxy, way):
    proxy = start_proxy(POLICY, way=way)
    caller, callee = proxy.connect(proxy.phone(), **TRUNK)
    proxy.stop()
    launch_without_timer(proxy)
    callee.hang_up(caller)
    proxy.connect(proxy.phone(), **TRUNK)
