"""Several sockets, and addresses that the server advertises but does not have."""

import pytest

from tests.live.deployments.battery import Battery
from tests.live.deployments.deployment import Deployment
from tests.live.deployments.strict_phones import address_of, written
from tests.live.deployments.test_serve import FIRST, SECOND, TwoProxies
from tests.live.messages import address_uri
from tests.live.servers import free_port

pytestmark = pytest.mark.kamailio


def route_set(call):
    return [address_of(address_uri(route)) for route in call.callee.routes]


def behind_nat(site, host, public_host):
    """An address, and the one at which the phones reach it."""
    private, public = (host, free_port()), (public_host, free_port())
    site.network.translations[public] = private
    return private, public


class Multihomed(Deployment):
    """The phones take a request only from the socket that faces them."""

    script = "sockets.cfg"
    transports = ()

    def sockets(self):
        """For each side, the address that is bound and the one that is advertised."""
        return behind_nat(self, "127.0.0.1", "127.0.0.20"), behind_nat(
            self, "127.0.0.11", "127.0.0.21"
        )

    def settings(self):
        self.outside, self.inside = self.sockets()
        lines = {
            name.upper(): f"udp:{written(own)}"
            + (f" advertise {written(advertised)}" if advertised != own else "")
            + f' name "{name}"'
            for name, (own, advertised) in (("outside", self.outside), ("inside", self.inside))
        }
        return super().settings() | lines

    def entrance(self):
        return self.outside[1]

    def check_up(self, call):
        assert route_set(call) == [self.inside[1], self.outside[1]]
        assert call.callee.invite.source == self.inside[0]


class BridgingToIpv6(Multihomed):
    def sockets(self):
        return [((host, free_port()),) * 2 for host in ("127.0.0.1", "::1")]

    def new_callee(self):
        return self.new_phone("callee", "::1")


class AdvertisedBeforeAnother(TwoProxies):
    def start(self):
        self.private, self.public = behind_nat(self, FIRST, "127.0.0.20")
        super().start()

    def start_script(self, script, text, listen, next_hop):
        addresses = {"PRIVATE": written(self.private), "PUBLIC": written(self.public)}
        return Deployment.start_server(
            self, script, text, listen, NEXT_HOP=next_hop, RPC_PORT=free_port(), **addresses
        )

    def start_first(self, text):
        return self.start_script("advertised.cfg", text, (), self.second.uri)

    def start_second(self, text):
        return self.start_script("beyond_nat.cfg", text, (f"udp:{SECOND}",), self.callee.uri)

    def entrance(self):
        return self.public

    def check_up(self, call):
        assert route_set(call) == [address_of(self.second.uri), self.public]


class TestMultihomed(Battery):
    deployment = Multihomed


class TestBridgingToIpv6(Battery):
    deployment = BridgingToIpv6


class TestAdvertisedBeforeAnother(Battery):
    deployment = AdvertisedBeforeAnother
