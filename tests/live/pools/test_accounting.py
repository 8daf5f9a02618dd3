"""The request counter and the log."""

import re

import pytest

from tests.live.phones import until
from tests.live.servers import WAYS

CORE = "127.0.0.2"
POLICY = f"""
    version: 1
    namespaces: [dsn, ets]
    unauthenticated: strip
    peers:
      core: {{addresses: [{CORE}], allow: [dsn.flash, ets.3], asserts_identity: true}}
      lenient: {{addresses: [127.0.0.3], allow: [dsn.priority], unauthorized: downgrade}}
"""


def test_series_start_at_zero(start_proxy):
    proxy = start_proxy(POLICY)
    outcomes = ["accepted", "downgraded", "stripped", "challenged", "forbidden", "unknown"]
    for outcome in [*outcomes, "malformed", "blocked", "timeout", "shed"]:
        for value in ("none.none", "dsn.flash-override", "ets.4"):
            assert proxy.counted(outcome, value) == 0


def test_a_thousand_requests_count_a_thousand_across_workers(start_proxy, way):
    proxy = start_proxy(POLICY, way=way, workers=4)
    core = proxy.phone(CORE)
    for _ in range(50):
        calls = [core.send(marks, method="MESSAGE") for marks in [None, "dsn.flash"] * 8]
        refused = [core.send("ets.0", method="MESSAGE") for _ in range(4)]
        for call in calls:
            proxy.callee.incoming(call, "MESSAGE").reply("200 OK")
        assert [call.response().status for call in calls + refused] == [200] * 16 + [403] * 4
    assert proxy.counted() == 1000
    assert proxy.counted("accepted", "none.none") == proxy.counted("accepted", "dsn.flash") == 400
    assert proxy.counted("forbidden", "ets.0") == 200


def test_each_outcome_is_counted_under_the_highest_value_asked_or_given(start_proxy):
    proxy = start_proxy(POLICY)
    for source, marks, headers, outcome, value in (
        (CORE, "ets.3, dsn.routine", [], "accepted", "dsn.routine"),
        (CORE, "other.1", [], "accepted", "none.none"),
        (CORE, "other.1", ["Require: resource-priority"], "unknown", "none.none"),
        (CORE, "broken, ets.4", [], "malformed", "ets.4"),
        ("127.0.0.3", "dsn.flash", [], "downgraded", "dsn.flash"),
        ("127.0.0.1", "ets.0", [], "stripped", "ets.0"),
    ):
        proxy.phone(source).send(marks, *headers).response(417 if outcome == "unknown" else 100)
        assert proxy.counted(outcome, value) == 1
    assert proxy.counted() == 6


def test_a_pooled_call_that_the_script_answers_itself_is_counted_too(start_proxy):
    policy = POLICY + "    routes: [{pool: all}]\n    pools: {all: {capacity: 1}}\n"
    proxy = start_proxy(policy, way="native")
    for _ in range(3):
        proxy.phone(CORE).send("dsn.flash", uri="sip:do-not-disturb@example.com").response(480)
    until(lambda: proxy.counted("accepted", "dsn.flash") == 3)
    proxy.settles(0)


def test_each_refusal_or_change_gets_one_line(start_proxy):
    proxy = start_proxy(POLICY)
    core = proxy.phone(CORE)
    accepted = core.send("dsn.flash")
    proxy.passes(accepted)
    refused = core.send("ets.0", "P-Asserted-Identity: <sip:ann@example.com>")
    assert proxy.logged(refused.id).endswith(
        f'forbidden call_id="{refused.id}" identity="sip:ann@example.com via peer core" '
        f'source="{CORE}" asked="ets.0" given="" reason="ets.0: not authorized"'
    )
    lowered = proxy.phone("127.0.0.3").send("dsn.flash")
    assert 'asked="dsn.flash" given="dsn.priority"' in proxy.logged(f"downgraded.*{lowered.id}")
    assert (proxy.log.count(accepted.id), proxy.log.count(refused.id)) == (0, 1)


def test_the_log_has_a_bounded_rate_and_says_what_it_left_out(start_proxy):
    proxy = start_proxy(POLICY, workers=1)
    core = proxy.phone(CORE)

    def left_out():
        for _ in range(50):
            core.send("ets.0").response(403)
        return sum(map(int, re.findall(r'lines_left_out="(\d+)"', proxy.log)))

    assert until(left_out) > 0
    assert proxy.log.count("resource-priority: forbidden") < proxy.counted("forbidden")


@pytest.mark.parametrize("way", WAYS[1:])
def test_the_operators_routing_reads_the_result(start_proxy, way):
    proxy = start_proxy(POLICY, way=way)
    call = proxy.phone("127.0.0.3").send("dsn.flash")
    assert proxy.passes(call).first("x-media-dscp") == "44"
    proxy.logged(f"cdr {call.id} downgraded dsn.priority 7")
    ordinary = proxy.phone().send()
    assert "x-media-dscp" not in proxy.passes(ordinary).fields
    proxy.logged(f"cdr {ordinary.id} accepted (<null>|None) 0")
