"""Nothing later in a call can raise its priority, and nothing can pose as being later in one."""

from functools import partial

import pytest

from tests.live.phones import until, values

CORE = "127.0.0.2"
POLICY = f"""
    version: 1
    namespaces: [dsn, ets]
    peers: {{core: {{addresses: [{CORE}], allow: [dsn.flash]}}}}
    users: [{{id: "sip:chief@example.com", allow: [ets.0]}}]
"""


def marked(marks):
    return f"Resource-Priority: {marks}"


@pytest.mark.parametrize(
    "method", ["INVITE", "UPDATE", "PRACK", "INFO", "REFER", "NOTIFY", "BYE", "ACK"]
)
def test_a_request_within_a_dialog_keeps_only_what_was_granted(start_proxy, method):
    proxy = start_proxy(POLICY)
    caller, callee = proxy.connect(proxy.phone(CORE), "dsn.priority")
    for sender, receiver, marks, kept in (
        (callee, caller, "dsn.priority", ["dsn.priority"]),
        (callee, caller, "dsn.routine, ets.0, other.1", ["dsn.routine", "other.1"]),
        (callee, caller, "dsn.flash", []),
        (caller, callee, "dsn.flash", ["dsn.flash"]),
        (caller, callee, "dsn.flash-override, broken", []),
    ):
        sender.send(method, marked(marks), "Require: resource-priority")
        assert values(receiver.expect(method)) == kept
        receiver.reply("200 OK")
    assert proxy.counted() == 1


def test_the_dialogs_grant_holds_in_each_way_and_across_a_restart(start_proxy, way):
    proxy = start_proxy(POLICY, way=way)
    caller, callee = proxy.connect(proxy.phone(CORE), "dsn.priority")
    proxy.restart()
    callee.send("INVITE", marked("dsn.priority, ets.4"))
    assert values(caller.expect("INVITE")) == ["dsn.priority"]


def test_a_response_carries_no_more_than_its_request_was_granted(start_proxy, way):
    proxy = start_proxy(POLICY, way=way)
    for marks, kept in (("dsn.priority", ["dsn.routine", "other.1"]), (None, ["other.1"])):
        call = proxy.phone(CORE).send(marks)
        callee = proxy.callee.incoming(call)
        callee.reply("180 Ringing", marked("dsn.flash"))
        assert values(call.response(180)) == []
        callee.reply("200 OK", marked("dsn.routine, ets.0, other.1, broken"))
        assert values(call.response(200)) == kept


def forged(proxy, routes, **options):
    call = proxy.phone().prepare(proxy.callee.uri, routes=routes, **options)
    call.leg.remote += ";tag=forged"
    return call


def test_a_forged_to_tag_or_token_grants_nothing(start_proxy, way):
    proxy = start_proxy(POLICY, way=way)
    real, _ = proxy.connect(proxy.phone(CORE), "dsn.priority")
    token = real.leg.routes[0]
    raised = token.replace(b"dsn.priority".hex(), b"dsn.flash".hex())
    assert raised != token
    for call in (
        forged(proxy, [f"<{proxy.uri};lr>"]),
        forged(proxy, [token]),
        forged(proxy, [raised], call_id=real.id),
    ):
        call.send("INVITE", marked("dsn.priority"), "P-Asserted-Identity: <sip:chief@example.com>")
        request = proxy.callee.incoming(call).request
        assert values(request) == []
        assert "p-asserted-identity" not in request.fields


def test_the_whole_proxy_follows_no_route_that_it_did_not_record(start_proxy, new_callee):
    proxy, elsewhere = start_proxy(POLICY), new_callee()
    routes = [f"<{proxy.uri};lr>", f"<{elsewhere.uri};lr>"]
    proxy.phone().send("dsn.flash", routes=routes).response(403)
    for call in (proxy.phone().send(routes=routes), forged(proxy, routes).send("INVITE")):
        assert "route" not in proxy.passes(call).fields
    assert not elsewhere.requests("INVITE")


def test_a_notify_gives_the_subscriber_a_route_that_works(start_proxy):
    proxy = start_proxy(POLICY)
    subscriber = proxy.phone(CORE).send("dsn.priority", "Event: presence", method="SUBSCRIBE")
    notifier = proxy.callee.incoming(subscriber, "SUBSCRIBE").send("NOTIFY", "Event: presence")
    assert subscriber.expect("NOTIFY").first("record-route") == notifier.leg.routes[0]


def answers_again(phone, call):
    for _ in range(10):
        phone.line.send(call.sent)
    while phone.listen(0.1):
        pass
    return any(map(call.owns, phone.unread))


def test_a_retransmission_is_judged_and_counted_once(start_proxy, way):
    proxy = start_proxy(POLICY, way=way, workers=4)
    core = proxy.phone(CORE)
    for marks in ("dsn.flash", "ets.0", None):
        call = core.send(marks)
        core.next(call.owns)
        # Kamailio absorbs them in silence for as long as a worker still has the first in hand.
        until(partial(answers_again, core, call))
    core.send(method="OPTIONS", uri=proxy.uri).response(200)
    assert (proxy.counted("accepted"), proxy.counted("forbidden"), proxy.counted()) == (2, 1, 3)
    assert proxy.log.count("resource-priority: forbidden") == 1
    assert len({invite.first("via") for invite in proxy.callee.requests("INVITE")}) == 2


def test_a_retransmission_with_credentials_is_no_replay(start_proxy):
    proxy = start_proxy(POLICY, subscribers=["chief@example.com"])
    phone = proxy.phone()
    call = phone.send("dsn.flash").log_in("chief")
    phone.next(lambda message: message.status == 403)
    phone.line.send(call.sent)
    call.response(403)
    assert (proxy.counted("challenged"), proxy.counted("forbidden")) == (1, 1)


@pytest.mark.parametrize(("subscribers", "status"), [((), 403), (["chief@example.com"], 407)])
def test_an_address_that_has_proved_nothing_gets_one_packet(start_proxy, subscribers, status):
    proxy = start_proxy(POLICY, subscribers=subscribers)
    phone = proxy.phone()
    phone.send("dsn.flash")
    assert phone.next(lambda message: True).status == status
    # A transaction would repeat its response after half a second, for want of an ACK.
    assert not phone.listen(0.8)


@pytest.mark.parametrize("marks", [None, "dsn.flash"])
def test_two_copies_that_come_at_once_count_once(start_proxy, way, marks):
    proxy = start_proxy(POLICY, way=way, workers=4)
    core = proxy.phone(CORE)
    for _ in range(300):
        call = core.prepare()
        text = call.leg.request("MESSAGE", [marked(marks)] if marks else []).encode()
        core.line.socket.send(text)
        core.line.socket.send(text)
        proxy.callee.incoming(call, "MESSAGE").reply("200 OK")
        core.next(call.owns)
        core.unread.clear()
    assert proxy.counted() == 300
