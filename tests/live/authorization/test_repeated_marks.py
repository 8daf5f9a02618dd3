"""`repeat_marks`: a dialog's values are on its later requests and responses."""

import pytest

from tests.live.phones import values
from tests.live.servers import WAYS

CORE, OUTSIDE = "127.0.0.2", "127.0.0.3"
POLICY = f"""
    version: 1
    namespaces: [esnet, dsn, ets]
    repeat_marks: true
    peers:
      core: {{addresses: [{CORE}], allow: [dsn.flash, ets.0]}}
      outside: {{addresses: [{OUTSIDE}], allow: [dsn.flash, ets.0], egress: {{strip: [dsn]}}}}
    emergency: {{numbers: ["911"]}}
    routes: [{{match: {{prefix: pooled}}, pool: trunk}}]
    pools: {{trunk: {{capacity: 9}}}}
"""


@pytest.fixture(scope="module", params=WAYS)
def proxy(request, start_shared_proxy):
    return start_shared_proxy(POLICY, way=request.param)


@pytest.mark.parametrize(
    ("source", "marks", "user", "downstream", "upstream"),
    [
        (CORE, "dsn.flash, ets.1", "bob", ["dsn.flash", "ets.1"], ["dsn.flash", "ets.1"]),
        (CORE, "ets.1", "pooled", ["ets.1"], ["ets.1"]),
        (OUTSIDE, "dsn.flash, ets.1", "bob", ["dsn.flash", "ets.1"], ["ets.1"]),
        (None, None, "911", ["esnet.1"], ["esnet.1"]),
        (CORE, None, "pooled", [], []),
        (None, None, "bob", [], []),
    ],
)
def test_each_message_of_a_call(proxy, source, marks, user, downstream, upstream):
    caller = proxy.phone(source).send(marks, uri=f"sip:{user}@example.com")
    callee = proxy.callee.incoming(caller).reply("180 Ringing")
    assert values(caller.response(180)) == upstream
    assert values(callee.pick_up(caller)) == upstream
    assert (callee.request.method, callee.values) == ("ACK", downstream)
    for method, sender, receiver, there, back in [
        ("INFO", callee, caller, upstream, downstream),
        ("UPDATE", caller, callee, downstream, upstream),
        ("BYE", caller, callee, downstream, upstream),
    ]:
        sender.send(method)
        assert values(receiver.expect(method)) == there
        receiver.reply("200 OK")
        assert values(sender.response(200)) == back


def test_a_failure_is_marked_too(proxy):
    caller = proxy.phone(CORE).send("ets.1")
    proxy.callee.incoming(caller).reply("486 Busy Here")
    assert values(caller.response(486)) == ["ets.1"]


@pytest.mark.parametrize(
    ("sent", "arrives"),
    [
        ("dsn.routine, x.y", ["x.y", "dsn.immediate"]),
        ("dsn.flash", ["dsn.flash"]),
        ("dsn.flash-override", ["dsn.immediate"]),
        ("dsn.bogus", ["dsn.bogus"]),
    ],
)
def test_a_namespace_appears_once(proxy, sent, arrives):
    caller, callee = proxy.connect(proxy.phone(CORE), "dsn.immediate")
    caller.send("BYE", f"Resource-Priority: {sent}")
    assert values(callee.expect("BYE")) == arrives
    callee.reply("200 OK")


def test_a_call_that_is_over_leaves_nothing_to_repeat(proxy):
    caller, callee = proxy.connect(proxy.phone(), uri="sip:911@example.com")
    caller.hang_up(callee)
    caller.send("INFO")
    assert values(callee.expect("INFO")) == []
    callee.reply("481 No Such Call")
