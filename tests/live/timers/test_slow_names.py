"""No name that a caller sends holds the timer up, even if the name server never answers."""

import socket
import time

import pytest

from tests.live import namespace
from tests.live.phones import AUDIO, until
from tests.live.scripts import start_edited
from tests.live.servers import HOST, WAYS

CORE = "127.0.0.2"
POLICY = f"""
    version: 1
    namespaces: [esnet, dsn]
    peers: {{core: {{addresses: [{CORE}], allow: [dsn.flash]}}}}
    emergency: {{numbers: ["911"]}}
    routes: [{{pool: trunk}}]
    pools: {{trunk: {{capacity: 2, preempt: true, queue: {{length: 5}}}}}}
    sessions: {{probe: 3s}}
"""
SOS = {"uri": "sip:911@example.com"}
SOON = 4  # seconds; a look-up takes 20


@pytest.fixture
def silent_name_server(request, tmp_path):
    """None outside the namespace."""
    if not namespace.enter(request, tmp_path):
        yield None
        return
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as server:
        server.bind(("127.0.0.1", 53))
        server.settimeout(10)
        yield server


def call_from(proxy, header):
    call = proxy.phone().prepare()
    send = call.phone.line.send
    call.phone.line.send = lambda text: send(text.replace(call.leg.contact, header))
    callee = proxy.callee.incoming(call.send("INVITE")).reply("200 OK", body=AUDIO)
    call.response(200)
    call.leg.routes = call.leg.routes[-1:]
    call.send("ACK")
    callee.expect("ACK")
    return call


@pytest.mark.parametrize(
    "header",
    [
        "Contact: <sip:a@nowhere.example>",
        "Contact: <sip:a@127.0.0.1:9>\r\nRecord-Route: <sip:nowhere.example:5060;lr>",
    ],
    ids=["contact", "route"],
)
def test_a_name_in_a_dialog_delays_no_other_call(silent_name_server, start_proxy, way, header):
    if not silent_name_server:
        return
    proxy = start_proxy(POLICY, way=way)
    first, callee = proxy.connect(proxy.phone())
    named = call_from(proxy, header)
    waiting = proxy.phone().send(**SOS)
    waiting.response(182)
    assert b"nowhere" in silent_name_server.recv(512)
    first.hang_up(callee)
    proxy.callee.incoming(waiting, seconds=SOON)
    preemptor = proxy.phone(CORE).send("dsn.flash")
    proxy.callee.incoming(preemptor, seconds=SOON)
    assert named.expect("BYE", SOON).first("reason").startswith("preemption")


@pytest.mark.parametrize("way", WAYS[1:])
def test_a_queued_call_to_a_name_delays_no_other(silent_name_server, start_proxy, way):
    if not silent_name_server:
        return
    native = 'if ($rd == "nowhere.example") route(RELAY);'
    kemi = 'if KSR.kx.get_rhost() == "nowhere.example": return self.relay()'
    policy = POLICY.replace("probe: 3s", "probe: 0")
    proxy = start_edited(start_proxy, policy, way, "after the judgement", native, kemi)
    if HOST == "opensips":
        until(lambda: "timer moves" in proxy.log, 60)
    calls = [proxy.connect(proxy.phone()) for _ in range(2)]
    proxy.phone().send(uri="sip:911@nowhere.example").response(182)
    waiting = proxy.phone().send(**SOS)
    waiting.response(182)
    calls[0][0].hang_up(calls[0][1])
    assert b"nowhere" in silent_name_server.recv(512)
    asked = time.monotonic()
    assert proxy.metric("rp_timer_age_seconds") < time.monotonic() - asked + 0.25
    if HOST == "kamailio":  # on OpenSIPS the worker that waits for the name may hold the other too
        calls[1][0].hang_up(calls[1][1])
        proxy.callee.incoming(waiting, seconds=SOON)
