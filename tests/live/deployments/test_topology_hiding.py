"""Neither end may learn the other's address."""

import pytest

from tests.live.deployments.battery import Battery
from tests.live.deployments.deployment import CALLEE, PEER, STRANGER, Deployment
from tests.live.redis_server import RedisServer

pytestmark = pytest.mark.kamailio


class Hidden(Deployment):
    def check_arrival(self, arrival):
        headers = arrival.text.partition("\r\n\r\n")[0]
        others = (PEER, STRANGER) if arrival.phone is self.callee else (CALLEE,)
        assert not any(address in headers for address in others), headers


class Topoh(Hidden):
    script = "topoh.cfg"
    varying = (r"(?<=;line=)[^;>\s]+",)


class TopohMaskingCallId(Topoh):
    defines = ("MASK_CALL_ID",)
    varying = (*Topoh.varying, r"(?<=Call-ID: !!:)\S+")

    def check_arrival(self, arrival):
        super().check_arrival(arrival)
        is_masked = not arrival.message.first("call-id").startswith("id-")
        assert is_masked == (arrival.phone is self.callee), arrival.text


class Topos(Hidden):
    script = "topos.cfg"
    varying = (r"[ab]tpsh-[\w-]+",)

    def settings(self):
        store = self.cleanup.enter_context(RedisServer(self.directory))
        return super().settings() | {"REDIS_PORT": store.port}


class TestTopoh(Battery):
    deployment = Topoh


class TestTopohMaskingCallId(Battery):
    deployment = TopohMaskingCallId


class TestTopos(Battery):
    deployment = Topos
