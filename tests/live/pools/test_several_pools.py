"""Limits for each caller, each peer and the trunk at once, on the wire."""

import pytest

from tests.live.messages import sdp

CORE, PBX, PBX_TOO = "127.0.0.2", "127.0.0.3", "127.0.0.4"


def policy(pools, routes="{pool: [customers, trunk]}", rest=""):
    return f"""
        version: 1
        namespaces: [dsn, ets, wps]
        peers:
          core:
            addresses: [{CORE}]
            asserts_identity: true
            allow: [dsn.flash, ets.0, wps.0]
          pbx: {{addresses: [{PBX}, {PBX_TOO}], capacity: 2}}
        routes: [{routes}]
        pools: {{{pools}}}
        {rest}
    """


def by(user):
    return f"P-Asserted-Identity: <sip:{user if '@' in user else f'{user}@example.com'}>"


def units(proxy):
    return {pool["name"]: pool["units"] for pool in proxy.status()["pools"]}


def test_a_call_takes_all_its_places_or_none_and_the_first_full_pool_answers(start_proxy, way):
    pools = "customers: {per: caller, capacity: 1, refuse: 486}, trunk: {capacity: 2, refuse: 503}"
    proxy = start_proxy(policy(pools), way=way)
    core = proxy.phone(CORE)
    caller, callee = proxy.connect(core, None, by("ann"))
    assert core.send(None, by("ann")).response().start_line[1:] == ["486", "Busy Here"]
    proxy.connect(core, None, by("ben"))
    assert core.send(None, by("cy")).response().start_line[1:] == ["503", "Service Unavailable"]
    core.send(None, by("ben")).response(486)
    assert units(proxy) == {"customers": 2, "trunk": 2}
    holders = proxy.pool("customers")["holders"]
    assert [call["caller"] for call in holders] == ["sip:ann@example.com", "sip:ben@example.com"]
    caller.hang_up(callee)
    proxy.connect(core, None, by("cy"))
    assert proxy.metric("rp_pool_units", pool="customers") == 2
    assert (proxy.counted("accepted"), proxy.counted("blocked")) == (3, 3)
    assert "ben" not in proxy.scrape()


def test_who_shares_a_callers_instance(start_proxy, tmp_path):
    (tmp_path / "sizes.csv").write_text("id,capacity\n+1202*,2\nsip:barred@example.com,0\n")
    rest = f"""users:
          - {{id: "*@firm.example", capacity: 2}}
          - {{id: "sip:boss@firm.example", allow: [ets.0]}}
        tables: [{{csv: {tmp_path}/sizes.csv}}]"""
    proxy = start_proxy(policy("lines: {per: caller, capacity: 1}", "{pool: lines}", rest))
    core = proxy.phone(CORE)
    for admitted, refused in [
        (["boss@firm.example", "clerk@firm.example"], "temp@firm.example"),
        (["+12025550101", "+12025550102"], "+12025550103"),
        (["+13035550101@a.example"], "+1-303-555-0101@b.example"),
        ([], "barred"),
    ]:
        for user in admitted:
            proxy.connect(core, None, by(user))
        core.send(None, by(refused)).response(488)
    proxy.connect(proxy.phone("127.0.0.8"))
    proxy.phone("127.0.0.8").send(None, by("forged"), caller="sip:x@example.com").response(488)
    proxy.connect(proxy.phone("127.0.0.9"))


def test_a_peer_has_one_instance_at_all_its_addresses(start_proxy):
    proxy = start_proxy(policy("peers: {per: peer, capacity: 1, refuse: 699}", "{pool: peers}"))
    for source in (PBX, PBX_TOO, CORE, "127.0.0.8", "127.0.0.9"):
        proxy.connect(proxy.phone(source))
    for source in (PBX, CORE, "127.0.0.8"):
        proxy.phone(source).send().response(699)
    parties = {call["peer"] for call in proxy.pool()["holders"]}
    assert parties == {"pbx", "core", "127.0.0.8", "127.0.0.9"}


def test_a_waiting_call_holds_nothing_and_goes_on_when_all_its_pools_have_room(start_proxy):
    pools = "customers: {per: caller, capacity: 1, queue: {}}, trunk: {capacity: 2, queue: {}}"
    proxy = start_proxy(policy(pools))
    core = proxy.phone(CORE)
    first, its_callee = proxy.connect(core, None, by("ann"))
    waiter = core.send("ets.1", by("ann"))
    waiter.response(182)
    proxy.connect(core, None, by("ben"))
    first.hang_up(its_callee)
    proxy.callee.incoming(waiter).pick_up(waiter)
    assert units(proxy) == {"customers": 2, "trunk": 2}
    assert proxy.metric("rp_queue_wait_seconds_count", pool="customers") == 1


def test_a_rank_has_its_own_wait(start_proxy):
    pools = "trunk: {capacity: 1, queue: {timeout: 300ms, timeouts: {ets.1: 1m}}}"
    proxy = start_proxy(policy(pools, "{pool: trunk}"))
    core = proxy.phone(CORE)
    holder, its_callee = proxy.connect(core)
    high = core.send("ets.0")
    high.response(182)
    core.send("ets.2").response(408)
    holder.hang_up(its_callee)
    proxy.callee.incoming(high)


def test_a_call_that_is_refused_while_it_waits_gets_the_status_of_the_pool_at_fault(start_proxy):
    pools = "customers: {capacity: 1, queue: {}}, trunk: {capacity: %d, refuse: 480}"
    proxy = start_proxy(policy(pools % 5))
    core = proxy.phone(CORE)
    holder, its_callee = proxy.connect(core)
    waiter = core.send("ets.0")
    waiter.response(182)
    assert proxy.reload(policy(pools % 0)).returncode == 0
    holder.hang_up(its_callee)
    waiter.response(480)


@pytest.mark.parametrize("answered", [True, False])
def test_a_victim_frees_all_its_places_and_hears_the_cause_of_its_pool(start_proxy, answered):
    reason = 'preemption;cause=5;text="Network Preemption"'
    pools = (
        "customers: {per: caller, capacity: 1, preempt: true},"
        "trunk: {capacity: 1, preempt: true, cause: 5, refuse: 480}"
    )
    proxy = start_proxy(policy(pools))
    core = proxy.phone(CORE)
    victim = core.send(None, by("ann"))
    its_callee = proxy.callee.incoming(victim).reply("180 Ringing")
    victim.response(180)
    if answered:
        its_callee.pick_up(victim)
    flash = core.send("dsn.flash", by("ben"))
    if answered:
        told = [victim.expect("BYE"), its_callee.expect("BYE")]
    else:
        told = [its_callee.cancelled(), victim.response(480)]
    assert [message.first("reason") for message in told] == [reason] * 2
    proxy.callee.incoming(flash)
    assert units(proxy) == {"customers": 1, "trunk": 1}
    assert proxy.metric("rp_preemptions_total", pool="trunk") == 1


def test_nobody_is_preempted_unless_that_makes_room_in_every_pool(start_proxy):
    pools = (
        "customers: {per: caller, capacity: 1, preempt: true}, trunk: {capacity: 2, preempt: true}"
    )
    proxy = start_proxy(policy(pools))
    core = proxy.phone(CORE)
    low, _ = proxy.connect(core, None, by("ann"))
    proxy.connect(core, "dsn.flash", by("ben"))
    core.send("dsn.immediate", by("ben")).response(488)
    assert low.id in [call["call_id"] for call in proxy.pool("trunk")["holders"]]


def test_each_pool_charges_its_own_cost(start_proxy):
    pools = "customers: {per: caller, capacity: 1}, trunk: {capacity: 4, cost: {video: 4}}"
    proxy = start_proxy(policy(pools))
    caller, callee = proxy.connect(proxy.phone(CORE))
    caller.send("INVITE", body=sdp("audio", "video"))
    callee.expect("INVITE")
    assert units(proxy) == {"customers": 1, "trunk": 4}
    callee.reply("488 Not Acceptable Here")
    caller.response(488)
    proxy.settles(1, name="trunk")


def test_carries_matches_a_value_that_is_not_the_highest(start_proxy):
    routes = "{match: {namespace: wps}, pool: shut}, {match: {carries: wps}, pool: radio}"
    proxy = start_proxy(policy("shut: {capacity: 0}, radio: {capacity: 1}", routes))
    core = proxy.phone(CORE)
    for marks in ("ets.0, wps.2", "ets.0", None):
        proxy.connect(core, marks)
    core.send("wps.2, ets.0").response(488)
    assert units(proxy) == {"shut": 0, "radio": 1}
