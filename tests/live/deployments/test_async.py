"""The script suspends each call for a look-up of its own, before the module sees it."""

import pytest

from tests.live.deployments.battery import Battery
from tests.live.deployments.deployment import Deployment

pytestmark = pytest.mark.kamailio


class LookingUp(Deployment):
    script = "async.cfg"

    def check_up(self, call):
        invite = call.callee.invite.message
        assert invite.uri.endswith(";npdi@carrier.example.net")
        assert invite.fields["x-carrier"] == ["cheapest"]


class RecordRoutingLate(LookingUp):
    defines = ("LATE_RECORD_ROUTE",)


class TestAsync(Battery):
    deployment = LookingUp


class TestAsyncRecordRoutingLate(Battery):
    deployment = RecordRoutingLate
