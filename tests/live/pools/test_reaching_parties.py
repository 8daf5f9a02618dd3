"""The proxy's own requests reach a party where the other party's would."""

import socket
from contextlib import closing
from dataclasses import replace

import pytest

from tests.live.lines import Line
from tests.live.messages import sdp
from tests.live.phones import PATIENCE, Call, Phone
from tests.live.pools.test_preemption import told

CORE = "127.0.0.2"
POLICY = f"""
    version: 1
    namespaces: [dsn]
    peers: {{core: {{addresses: [{CORE}], allow: [dsn.flash]}}}}
    routes: [{{pool: trunk}}]
    pools: {{trunk: {{capacity: 1, preempt: true, cost: {{video: 2}}}}}}
"""


def send_with_contact(call, method, contact, body=""):
    text = call.leg.request(method, (), body).replace(call.leg.contact, f"Contact: <{contact}>")
    call.phone.line.send(text)


@pytest.mark.parametrize("closes", [True, False], ids=["closed", "open"])
def test_a_bye_takes_the_callers_connection_or_else_a_new_one(start_proxy, way, closes):
    proxy = start_proxy(POLICY, way=way, listen=("udp", "tcp"))
    with socket.create_server(("127.0.0.1", 0)) as listener:
        pbx = proxy.phone(listener="tcp")
        caller, port = pbx.prepare(), listener.getsockname()[1]
        send_with_contact(caller, "INVITE", f"sip:pbx@127.0.0.1:{port};transport=tcp")
        callee = proxy.callee.incoming(caller).reply("200 OK")
        caller.response(200, "INVITE")
        caller.send("ACK")
        callee.expect("ACK")
        if closes:
            pbx.line.socket.shutdown(socket.SHUT_WR)
            assert pbx.line.socket.recv(1) == b""
        proxy.phone(CORE).send("dsn.flash")
        if closes:
            listener.settimeout(PATIENCE)
            pbx.line.close()
            pbx.line = caller.leg.line = Line("tcp", listener.accept()[0])
        told(caller, callee)
    assert "ERROR" not in proxy.log


@pytest.mark.parametrize("method", ["INVITE", "UPDATE"])
@pytest.mark.parametrize("refuser", ["callee", "pool"])
def test_a_refused_target_refresh_moves_nobody(start_proxy, way, new_callee, method, refuser):
    proxy = start_proxy(POLICY, way=way)
    caller, callee = proxy.connect(proxy.phone())
    elsewhere = new_callee("127.0.0.6")
    moved = Call(proxy.phone("127.0.0.6"), caller.leg)
    offer = sdp("audio", "video") if refuser == "pool" else ""
    send_with_contact(moved, method, elsewhere.uri, offer)
    if refuser == "callee":
        callee.expect(method)
        callee.reply("491 Request Pending")
    moved.response(491 if refuser == "callee" else 488, method)
    proxy.phone(CORE).send("dsn.flash")
    told(caller, callee)


def test_a_refused_re_invite_does_not_undo_a_later_update(start_proxy, way):
    proxy = start_proxy(POLICY, way=way)
    caller, callee = proxy.connect(proxy.phone())
    phone = proxy.phone("127.0.0.6")
    moved = Call(phone, replace(caller.leg, line=phone.line))
    moved.send("INVITE")
    re_invite = callee.expect("INVITE")
    callee.reply("180 Ringing")
    updating = Call(phone, replace(moved.leg)).send("UPDATE")
    callee.expect("UPDATE")
    callee.reply("200 OK")
    updating.response(200)
    callee.reply("488 Not Acceptable Here", to=re_invite)
    moved.response(488)
    proxy.phone(CORE).send("dsn.flash")
    told(moved, callee)


@pytest.mark.parametrize("contact", ["sip:gw@127.0.0.7:5060;transport=tcp", "sip:gw@{address}"])
def test_a_connection_that_the_proxy_opened_is_used(start_proxy, way, contact):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        address = "{}:{}".format(*listener.getsockname())
        route = f'{{match: {{method: MESSAGE}}, to: "sip:{address};transport=tcp"}}'
        policy = POLICY.replace("routes: [", f"routes: [{route}, ")
        proxy = start_proxy(policy, way=way, listen=("udp", "tcp"))
        text = proxy.phone().send(method="MESSAGE")
        listener.settimeout(PATIENCE)
        gateway = Phone(Line("tcp", listener.accept()[0]))
    with closing(gateway.line):
        gateway.incoming(text, "MESSAGE").reply("200 OK")
        caller = gateway.prepare()
        send_with_contact(caller, "INVITE", contact.format(address=address))
        callee = proxy.callee.incoming(caller).reply("200 OK")
        caller.response(200, "INVITE")
        proxy.phone(CORE).send("dsn.flash")
        told(caller, callee)
