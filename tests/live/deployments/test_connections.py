"""Both ends are clients that can be reached only over the connection that they have opened."""

import ipaddress

import pytest
from cryptography import x509

from tests.live import namespace
from tests.live.deployments.battery import Battery, is_kept_and_preempted
from tests.live.deployments.deployment import CALLEE, PEER, STRANGER, Deployment
from tests.live.deployments.links import Stream, WebSocket
from tests.live.deployments.strict_phones import StrictPhone
from tests.live.servers import free_port
from tests.live.tls import Authority

pytestmark = pytest.mark.kamailio


class OverTcp(Deployment):
    script = "registrar.cfg"
    defines = ("CONNECTIONS",)
    transports = ("udp", "tcp", "tls")
    link, listener = Stream, "tcp"

    def start(self):
        address = x509.IPAddress(ipaddress.ip_address("127.0.0.1"))
        certificate = Authority(self.directory).issue("proxy", address)
        self.proxy = self.start_server(
            self.script, NEXT_HOP=None, RPC_PORT=self._rpc_port, CERTIFICATE=certificate
        )
        self.callee = self.new_phone("callee", CALLEE)
        self.callee.register("sip:callee@example.com")
        self.peer, self.stranger = self.new_caller(PEER), self.new_caller(STRANGER)

    def claimed_address(self, host):
        return f"{host}:{free_port()}"

    def new_phone(self, name, host, proxy=None):
        server = self.entrance(self.listener)
        link = self.link(host, server, tls=self.listener == "tls")
        return StrictPhone(self.network, name, link, server, self.claimed_address(host))


class OverTls(OverTcp):
    listener = "tls"


class OverWebSocket(OverTcp):
    link = WebSocket


class Browsers(OverWebSocket):
    """They know no address of their own (RFC 7118 appendix B.1)."""

    listener = "tls"

    def claimed_address(self, host):
        return f"browser{host[-1]}.invalid"


class TestTcp(Battery):
    deployment = OverTcp


class TestTls(Battery):
    deployment = OverTls


class TestWebSocket(Battery):
    deployment = OverWebSocket


def test_browsers_over_secure_websocket(request, start_proxy, tmp_path):
    if namespace.enter(request, tmp_path):
        is_kept_and_preempted(Browsers(tmp_path, start_proxy))
