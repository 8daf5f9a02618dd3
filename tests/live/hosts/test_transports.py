"""The whole proxy over UDP, TCP and TLS, IPv4 and IPv6."""

import ssl
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.live.phones import until, values
from tests.live.tls import Authority

POLICY = """
    version: 1
    namespaces: [dsn]
    peers:
      four: {addresses: [127.0.0.2], allow: [dsn.priority]}
      six: {addresses: ["::1"], allow: [dsn.priority]}
      named: {tls_names: [core.example.net], allow: [dsn.flash]}
    users: [{id: "sip:chief@example.com", allow: [dsn.flash-override]}]
"""
LISTENERS = ("udp", "tcp", "tls", "udp:[::1]", "tcp:[::1]", "tls:[::1]")


@pytest.fixture(scope="module")
def authority(tmp_path_factory):
    return Authority(tmp_path_factory.mktemp("tls"))


@pytest.fixture(scope="module")
def proxy(start_shared_proxy, authority):
    options = authority.serve_options()
    return start_shared_proxy(
        POLICY, listen=LISTENERS, workers=4, subscribers=["chief@example.com"], options=options
    )


@pytest.mark.parametrize("listener", LISTENERS)
def test_peers_and_subscribers_are_judged_and_calls_complete(proxy, listener):
    phone = proxy.phone("::1" if "::1" in listener else "127.0.0.2", listener)
    phone.send("dsn.flash").response(403)
    caller, callee = proxy.connect(phone, "dsn.priority")
    assert values(callee.invite) == ["dsn.priority"]
    callee.send("INFO", "Resource-Priority: dsn.priority")
    assert values(caller.expect("INFO")) == ["dsn.priority"]
    caller.reply("200 OK").hang_up(callee)
    if "::1" not in listener:
        subscriber = proxy.phone(listener=listener).send("dsn.flash-override").log_in("chief")
        assert values(proxy.passes(subscriber)) == ["dsn.flash-override"]


def test_a_peer_is_known_by_its_verified_certificate(proxy, authority):
    named = proxy.phone(listener="tls", tls=authority.client("Core.Example.NET"))
    assert values(proxy.passes(named.send("dsn.flash"))) == ["dsn.flash"]
    other = proxy.phone(listener="tls", tls=authority.client("other.example.net"))
    other.send("dsn.flash").response(407)


def test_a_certificate_from_another_authority_names_nobody(proxy, tmp_path):
    context = Authority(tmp_path, "foreign").client("core.example.net")
    try:
        status = proxy.phone(listener="tls", tls=context).send("dsn.flash").response().status
    except (ssl.SSLError, ConnectionError):
        status = "no connection"
    assert status in (407, "no connection")


def test_tls_works_without_a_certificate_and_under_parallel_handshakes(start_proxy):
    proxy = start_proxy(POLICY, listen=("tls",), workers=4)

    def probe(_):
        phone = proxy.phone()
        status = phone.send("dsn.flash").response().status
        phone.line.close()
        return status

    with ThreadPoolExecutor(8) as pool:
        assert set(pool.map(probe, range(200))) == {403}


def test_a_sips_uri_travels_over_tls(start_proxy, authority):
    options = authority.serve_options()
    far = start_proxy(POLICY.replace("127.0.0.2", "127.0.0.1"), listen=("tls",), options=options)
    near = start_proxy(POLICY, listen=("tls",), next_hop=far.uri, options=options)
    near.phone("127.0.0.2").send("dsn.priority", uri="sips:bob@example.com").response(100)
    until(lambda: far.counted("accepted", "dsn.priority"))
