"""The dispatcher's first gateway fails every call, so each reaches the second by failover."""

import pytest

from tests.live.deployments.battery import Battery
from tests.live.deployments.deployment import NUMBER, Deployment
from tests.live.deployments.links import Datagrams
from tests.live.deployments.strict_phones import StrictPhone

pytestmark = pytest.mark.kamailio

SILENT_NUMBER, UNANSWERED_NUMBER = "2025550150", "2025550151"


def fail(end):
    if UNANSWERED_NUMBER in end.invite.message.uri:
        end.reply("183 Session Progress")
    elif SILENT_NUMBER not in end.invite.message.uri:
        end.reply("503 Service Unavailable")


class Dispatched(Deployment):
    script = "dispatcher.cfg"
    compared_numbers = (NUMBER, SILENT_NUMBER, UNANSWERED_NUMBER)

    def settings(self):
        self.broken = StrictPhone(self.network, "broken", Datagrams("127.0.0.5"))
        self.broken.on_invite = fail
        gateways = self.directory / "dispatcher.list"
        gateways.write_text(f"1 {self.broken.uri} 0 20\n1 {self.callee.uri} 0 10\n")
        return super().settings() | {
            "GATEWAYS": gateways,
            "SILENT_NUMBER": SILENT_NUMBER,
            "UNANSWERED_NUMBER": UNANSWERED_NUMBER,
        }

    def marked(self):
        """The gateways that the script has marked as failing."""
        (record,) = self.rpc("dispatcher.list")["RECORDS"]
        gateways = (target["DEST"] for target in record["SET"]["TARGETS"])
        return [gateway["URI"] for gateway in gateways if gateway["FLAGS"] != "AX"]

    def check_up(self, call):
        assert [end.call_id for end in self.broken.ends].count(call.id) == 1

    def check_ended(self, call):
        if not call.callee:
            assert call.id not in [end.call_id for end in self.broken.ends]


class TestDispatcher(Battery):
    deployment = Dispatched

    def test_a_pools_503_is_held_against_no_gateway(self, site):
        site.reload(refuse=503)
        site.connect()
        assert site.marked() == [site.broken.uri]
        site.rpc("dispatcher.set_state", "a", 1, site.broken.uri)
        site.dial().caller.hears(503)
        assert site.marked() == []
