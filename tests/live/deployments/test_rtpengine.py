"""Media through Debian's rtpengine."""

import pytest

from tests.live.deployments.battery import Battery
from tests.live.deployments.deployment import Deployment
from tests.live.deployments.rtpengine import MEDIA_HOST, Rtpengine
from tests.live.deployments.timeouts import Timeouts

pytestmark = pytest.mark.kamailio


class Relayed(Deployment):
    script = "rtpengine.cfg"
    varying = (r"(?<=m=audio )\d+", r"(?<=a=rtcp:)\d+")

    def settings(self):
        self.rtpengine = Rtpengine(self.directory, self.cleanup)
        return super().settings() | {"RTPENGINE": self.rtpengine.address}

    def check_up(self, call):
        super().check_up(call)
        assert self.rtpengine.has_session(call.id)

    def check_ended(self, call):
        super().check_ended(call)
        self.wait(lambda: not self.rtpengine.has_session(call.id), "the media session's end")

    def check_arrival(self, arrival):
        super().check_arrival(arrival)
        if body := arrival.message.body:
            assert (body.count("m=audio"), body.count(f"c=IN IP4 {MEDIA_HOST}\r")) == (1, 1), body


class RelayedByBranch(Relayed):
    defines = ("IN_BRANCH",)


class TestRtpengine(Battery, Timeouts):
    deployment = Relayed


class TestRtpengineInBranchRoute(Battery):
    deployment = RelayedByBranch


class Retrying(Relayed):
    defines = ("RETRYING",)


class TestAFailureRouteThatRetries:
    deployment = Retrying
    test_refused = Battery.test_refused
    test_timed_out_in_the_queue = Battery.test_timed_out_in_the_queue
    test_cancelled_in_the_queue = Battery.test_cancelled_in_the_queue
    test_preempted_while_ringing = Battery.test_preempted_while_ringing
