"""Monitor mode decides, counts and logs. Nobody on the wire can tell."""

import re

from tests.live import signing
from tests.live.messages import Message
from tests.live.phones import values
from tests.live.pools.test_pools import policy
from tests.live.signing import CORE, MARK, SOS, token

# What any proxy changes.
PROXYS_OWN = {"via", "max-forwards", "record-route", "route"}
ASSERTED = "P-Asserted-Identity: <sip:chief@example.com>"


def fields(message):
    return {name: lines for name, lines in message.fields.items() if name not in PROXYS_OWN}


def test_requests_and_responses_pass_unchanged_but_are_counted(start_proxy, tmp_path, way):
    strict = signing.policy(
        tmp_path,
        sign=True,
        mode="monitor",
        unauthenticated="reject",
        malformed="reject",
        routes=[{"match": {"emergency": True}, "retarget": "sip:psap@127.0.0.1:9"}],
    )
    proxy = start_proxy(strict, way=way)
    cases = [
        ("forbidden", None, "dsn.flash", [ASSERTED], {}),
        ("malformed", CORE, "dsn;x=1", [], {}),
        ("unknown", None, "foo.1", ["Require: resource-priority"], {}),
        ("stripped", None, None, [MARK], {}),
        ("stripped", None, "ets.0", [f"Identity: {token(signer=signing.FOREIGN)}"], {}),
        ("accepted", None, None, [], {"uri": SOS}),
        ("accepted", CORE, "ets.1", [], signing.PARTIES),
    ]
    for _, source, marks, headers, options in cases:
        caller = proxy.phone(source).send(marks, *headers, **options)
        callee, sent = proxy.callee.incoming(caller), Message(caller.sent)
        got = callee.request
        assert (got.start_line, fields(got), got.body) == (sent.start_line, fields(sent), sent.body)
        (record_route,) = got.fields["record-route"]
        assert re.search(";rpriority=[0-9a-f]{20}", record_route)
        answer = callee.pick_up(caller, "Resource-Priority: dsn.flash-override")
        assert values(answer) == ["dsn.flash-override"]
        caller.send("INFO", "Resource-Priority: dsn.flash-override", ASSERTED)
        assert fields(callee.expect("INFO")) == fields(Message(caller.sent))
        callee.reply("200 OK")
    outcomes = [case[0] for case in cases]
    assert {o: proxy.counted(o) for o in outcomes} == {o: outcomes.count(o) for o in outcomes}
    assert proxy.metric("rp_monitor_mode") == 1
    proxy.logged('would be forbidden .*asked="dsn.flash"')


def test_a_full_pool_refuses_delays_and_preempts_nobody(start_proxy, way):
    pool = "{capacity: 1, queue: {length: 5}, preempt: true}"
    proxy = start_proxy(policy(pool, "mode: monitor"), way=way)
    core = proxy.phone(CORE)
    calls = [proxy.connect(core, marks) for marks in (None, None, "ets.0", "dsn.flash")]
    for event in ("would be blocked", "would be queued", "would preempt"):
        proxy.logged(event)
    assert (proxy.counted("blocked"), proxy.counted()) == (1, 4)
    assert proxy.metric("rp_preemptions_total") == 0
    assert not core.requests("BYE") and not proxy.callee.requests("BYE")
    assert 182 not in {message.status for message in core.heard}
    for caller, callee in calls:
        caller.hang_up(callee)
    proxy.settles(0)


def test_timers_and_ceilings_end_and_shed_nothing(start_proxy, way):
    limits = "mode: monitor\n        sessions: {ring_timeout: 1s}\n        overload: {max_cps: 1}"
    proxy = start_proxy(policy("{capacity: 1}", limits), way=way)
    phone = proxy.phone()
    caller = phone.send()
    callee = proxy.callee.incoming(caller).reply("180 Ringing")
    for call in [phone.send() for _ in range(20)]:
        proxy.passes(call)
    proxy.settles(0)  # its time is up
    callee.pick_up(caller)
    caller.hang_up(callee)
    assert not proxy.callee.requests("CANCEL")


def test_a_reload_starts_enforcing_on_the_calls_that_were_watched(start_proxy, way):
    proxy = start_proxy(policy("{capacity: 1}", "mode: monitor"), way=way)
    phone = proxy.phone()
    caller, callee = proxy.connect(phone)
    assert proxy.reload(policy("{capacity: 1}")).returncode == 0
    phone.send().response(488)
    caller.hang_up(callee)
    proxy.connect(phone)
