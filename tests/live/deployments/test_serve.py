"""`rpctl serve`, alone and behind another."""

from tests.live.deployments.battery import Battery
from tests.live.deployments.changes import Changes
from tests.live.deployments.deployment import PEER, STRANGER, Served, policy
from tests.live.deployments.examples import Examples
from tests.live.deployments.links import Stream
from tests.live.deployments.strict_phones import StrictPhone

FIRST, SECOND = "127.0.0.1", "127.0.0.10"
AMPLE = 10


class ServedOverTcp(Served):
    transports = ("udp", "tcp")

    def new_caller(self, host):
        server = self.entrance("tcp")
        return StrictPhone(self.network, "caller", Stream(host, server), server)


class TwoProxies(Served):
    """Both count each call. The pool of `proxy` is the one that fills; that of `other` is ample."""

    is_first_scarce = True

    def policy(self, **changes):
        return policy(peer=PEER if self.is_first_scarce else FIRST, **changes)

    def start(self):
        self.callee = self.new_callee()
        scarce = self.policy()
        self.second = self.start_second(
            policy(AMPLE, peer=FIRST) if self.is_first_scarce else scarce
        )
        self.first = self.start_first(scarce if self.is_first_scarce else policy(AMPLE))
        both = self.first, self.second
        self.proxy, self.other = both if self.is_first_scarce else reversed(both)
        self.peer, self.stranger = self.new_caller(PEER), self.new_caller(STRANGER)

    def start_first(self, text):
        return self.start_config(None, text, next_hop=self.second.uri)

    def start_second(self, text):
        return self.start_config(None, text, next_hop=self.callee.uri, listen=(f"udp:{SECOND}",))

    def entrance(self):
        return self.first.listeners["udp"][1:]

    def check_up(self, call):
        assert call.callee.invite.message.joined("record-route").count(";rpriority=") == 2

    def check_ended(self, call):
        self.holds(proxy=self.other)


class TwoProxiesSecondScarce(TwoProxies):
    is_first_scarce = False


class TestServe(Battery, Changes, Examples):
    deployment = Served


class TestServeOverTcp(Battery):
    deployment = ServedOverTcp


class TestTwoProxies(Battery):
    deployment = TwoProxies


class TestTwoProxiesSecondScarce(Battery):
    deployment = TwoProxiesSecondScarce
