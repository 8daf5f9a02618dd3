"""Scripts with no further module."""

import pytest

from tests.live.deployments.battery import Battery
from tests.live.deployments.changes import Changes
from tests.live.deployments.deployment import Deployment
from tests.live.deployments.examples import Examples

pytestmark = pytest.mark.kamailio


class BranchRecordRoute(Deployment):
    script = "branch_record_route.cfg"

    def check_up(self, call):
        assert call.callee.invite.message.fields["x-billed"] == [call.name]


class TestPlain(Battery, Changes, Examples):
    deployment = Deployment


class TestBranchRecordRoute(Battery):
    deployment = BranchRecordRoute
