"""Other people's proxies on the path: balancers, strict routers, and an edge proxy with Path."""

import pytest

from tests.live.deployments.battery import Battery
from tests.live.deployments.deployment import CALLEE, Deployment, Served
from tests.live.deployments.neighbour import Neighbour
from tests.live.messages import split_addresses

DOWNSTREAM = "127.0.0.7"


def recorded(call):
    """The hosts in the Record-Route that the callee got."""
    routes = split_addresses(call.callee.invite.message.joined("record-route"))
    return [route.split(":")[1] for route in routes]


class Balanced(Served):
    """The answer comes from the balancer, which then leaves the dialog to the server behind it."""

    options = ()

    def settings(self):
        defines = dict.fromkeys(self.options, "yes") | {"BACKEND": self.callee.uri}
        self.balancer = Neighbour(self, "balancer.cfg", DOWNSTREAM, **defines)
        return super().settings() | {"NEXT_HOP": self.balancer.uri}

    def check_up(self, call):
        assert call.callee.invite.source == self.balancer.address
        assert (DOWNSTREAM in recorded(call)) == bool(self.options)


class BalancedOnThePath(Balanced):
    options = ("RECORD_ROUTE",)


class BetweenStrictRouters(Deployment):
    """Each caller has one at its own address, by which the policy knows it."""

    def settings(self):
        router = Neighbour(self, "strict_router.cfg", DOWNSTREAM, NEXT_HOP=self.callee.uri)
        return super().settings() | {"NEXT_HOP": router.uri}

    def new_caller(self, host):
        router = Neighbour(self, "strict_router.cfg", host, NEXT_HOP=self.proxy.uri)
        return self.new_phone("caller", host, router.address)

    def check_up(self, call):
        assert recorded(call) == [DOWNSTREAM, "127.0.0.1", call.caller.phone.address[0]]


class ServedBetweenStrictRouters(BetweenStrictRouters, Served):
    pass


class RegisteredByPath(Deployment):
    script = "registrar.cfg"

    def settings(self):
        return super().settings() | {"CERTIFICATE": None}

    def start(self):
        super().start()
        edge = Neighbour(self, "edge.cfg", DOWNSTREAM, REGISTRAR=self.proxy.uri)
        self.callee.proxy = edge.address
        self.callee.register("sip:callee@example.com", "Supported: path")

    def check_up(self, call):
        assert CALLEE in call.callee.invite.message.uri
        assert recorded(call) == [DOWNSTREAM, "127.0.0.1"]


class RegisteredByPathEarlyTransaction(RegisteredByPath):
    """tm copies the request before lookup() has given it a Path."""

    defines = ("EARLY_TRANSACTION",)


class TestBalancer(Battery):
    deployment = Balanced


class TestBalancerOnThePath(Battery):
    deployment = BalancedOnThePath


class TestServeBetweenStrictRouters(Battery):
    deployment = ServedBetweenStrictRouters


@pytest.mark.kamailio
class TestBetweenStrictRouters(Battery):
    deployment = BetweenStrictRouters


@pytest.mark.kamailio
class TestPath(Battery):
    deployment = RegisteredByPath


@pytest.mark.kamailio
class TestPathEarlyTransaction(Battery):
    deployment = RegisteredByPathEarlyTransaction
