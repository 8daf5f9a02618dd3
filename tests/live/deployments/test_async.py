"""The script suspends each call for a look-up of its own, before the module sees it."""

import pytest

from tests.live.deployments.battery import Battery, stays_removed_after_the_queue
from tests.live.deployments.deployment import OUTSIDE_THE_POOL, Deployment
from tests.live.deployments.test_dispatcher import fail
from tests.live.deployments.test_rtpengine import Relayed

pytestmark = pytest.mark.kamailio


class LookingUp(Deployment):
    script = "async.cfg"

    def check_up(self, call):
        super().check_up(call)
        invite = call.callee.invite.message
        assert invite.uri.endswith(";npdi@carrier.example.net")
        assert invite.fields["x-carrier"] == ["cheapest"]


class RecordRoutingLate(LookingUp):
    defines = ("LATE_RECORD_ROUTE",)


class FailingOver(LookingUp, Relayed):
    script = "async_failover.cfg"

    def settings(self):
        broken = self.new_phone("broken", "127.0.0.5")
        broken.on_invite = fail
        return super().settings() | {"FIRST_HOP": broken.uri}


class TestAsync(Battery):
    deployment = LookingUp


class TestAsyncRecordRoutingLate(Battery):
    deployment = RecordRoutingLate


class TestAsyncWithMediaAndFailover(Battery):
    deployment = FailingOver

    def test_an_unauthorized_value_comes_back_on_neither_attempt(self, site):
        site.reload(unauthorized="downgrade")
        invites = stays_removed_after_the_queue(site, "ets.0, esnet.4")
        assert [invite.fields["x-carrier"] for invite in invites] == [["cheapest"]] * 2

    def test_nor_does_a_strangers_mark_outside_the_pool(self, site):
        identity = "P-Asserted-Identity: <sip:chief@example.com>"
        call = site.connect("dsn.flash", identity, number=OUTSIDE_THE_POOL, phone=site.stranger)
        assert not {"resource-priority", "p-asserted-identity"} & set(
            call.callee.invite.message.fields
        )
