"""What rpctl doctor says of tm's timers: they do not end a call that waits in this server."""

import pytest

from rp_module.shipped import SHIPPED
from tests.live.pools.test_pools import CORE, policy


@pytest.mark.kamailio
def test_a_held_call_outlasts_the_cfgs_own_timers(start_proxy):
    timers = "".join(
        f'modparam("tm", "{name}", 2000)\n'
        for name in ("fr_timer", "fr_inv_timer", "max_inv_lifetime")
    )
    native = (SHIPPED / "kamailio" / "examples" / "native.cfg").read_text()
    config = native.replace("include_file", f"{timers}include_file")
    proxy = start_proxy(policy("{capacity: 1, queue: {repeat: 1s}}"), way="native", config=config)
    core = proxy.phone(CORE)
    caller, callee = proxy.connect(core)
    waiter = core.send("ets.0")
    for _ in range(5):
        waiter.response(182)
    caller.hang_up(callee)
    proxy.callee.incoming(waiter).pick_up(waiter)
    assert proxy.counted("accepted", "ets.0") == 1
