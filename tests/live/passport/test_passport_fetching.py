"""Calls whose certificate has to be fetched."""

import pytest

from tests.live.certificate_server import CertificateServer
from tests.live.phones import until, values
from tests.live.signing import MARK, SIGNER, SOS, counted, granted, policy, send, token

CHAIN = SIGNER.chain_pem


@pytest.fixture
def server():
    with CertificateServer() as running:
        yield running


def test_the_first_call_waits_for_the_fetch_and_later_ones_need_none(
    start_proxy, tmp_path, server, way
):
    proxy = start_proxy(policy(tmp_path, server), started=False, way=way)
    # On a busy machine a fetch may outlast a call's usual patience, which the next test is about.
    proxy.script_addition = (
        "from rp_module.proxy import timer_tick as t\nt._CERTIFICATE_PATIENCE += 5\n"
    )
    proxy.start()
    url = server.serve("sti/signer.pem", CHAIN)
    header = token("esnet.0", x5u=url, sph="psap-callback")
    request = proxy.passes(send(proxy, "esnet.0", header, headers=[MARK]))
    assert values(request) == ["esnet.0"]
    assert request.fields["priority"] == ["psap-callback"]
    assert request.fields["identity"] == [header]
    assert [granted(proxy, "ets.0", token(x5u=url)) for _ in range(4)] == [["ets.0"]] * 4
    assert len(server.requests) == 1
    assert counted(proxy, "valid") == 5


def test_a_slow_server_blocks_no_worker_and_holds_no_emergency_call(
    start_proxy, tmp_path, server, way
):
    proxy = start_proxy(policy(tmp_path, server), way=way, workers=1)
    url = server.stall("sti/slow.pem", CHAIN)
    marked = send(proxy, "ets.0", token(x5u=url), headers=[MARK])
    emergency = send(proxy, "esnet.2", token("esnet.2", x5u=url, dest={"uri": [SOS]}), uri=SOS)
    assert granted(proxy, "ets.0", token()) == ["ets.0"]
    assert values(proxy.passes(emergency)) == ["esnet.1"]
    request = proxy.passes(marked)
    assert not request.fields.keys() & {"resource-priority", "priority", "identity"}
    # It went on before the fetch had been given up.
    assert "still being fetched" in proxy.logged(f"passport.*{emergency.id}")
    assert counted(proxy, "certificate_unavailable") == 2
    server.release()
    until(lambda: granted(proxy, "ets.0", token(x5u=url)), 20)


def test_a_call_may_be_cancelled_while_it_waits(start_proxy, tmp_path, server):
    proxy = start_proxy(policy(tmp_path, server), workers=1)
    url = server.stall("sti/slow.pem", CHAIN)
    call = send(proxy, "ets.0", token(x5u=url)).send("CANCEL")
    call.response(487)
    assert granted(proxy, "ets.0", token(x5u=url)) == []
    assert proxy.callee.requests("INVITE", call) == []


def test_a_server_that_misbehaves_grants_nothing_and_fails_no_call(start_proxy, tmp_path, server):
    proxy = start_proxy(policy(tmp_path, server))
    urls = [
        server.redirect("sti/moved.pem", server.serve("sti/a.pem", CHAIN)),
        server.serve("sti/big.pem", CHAIN * 100),
        f"{server.prefix}sti/absent.pem",
    ]
    for url in urls * 2:
        assert granted(proxy, "ets.0", token(x5u=url)) == []
    assert sorted(server.requests) == ["/sti/absent.pem", "/sti/big.pem", "/sti/moved.pem"]
    server.die()
    header = token("esnet.2", x5u=f"{server.prefix}sti/a.pem", dest={"uri": [SOS]})
    assert granted(proxy, "esnet.2", header, uri=SOS) == ["esnet.1"]
    assert counted(proxy, "certificate_unavailable") == 7


def test_nothing_outside_the_prefix_is_fetched(start_proxy, tmp_path, server):
    proxy = start_proxy(policy(tmp_path, server))
    for path in ("a.pem", "sti/../a.pem", "sti/%2e%2e/a.pem", "sti-other/a.pem"):
        assert granted(proxy, "ets.0", token(x5u=server.serve(path, CHAIN))) == []
    assert (counted(proxy, "x5u"), server.requests) == (4, [])
