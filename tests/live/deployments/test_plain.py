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


class ShortLived(Deployment):
    script = "lifetime.cfg"


class TestPlain(Battery, Changes, Examples):
    deployment = Deployment


class TestBranchRecordRoute(Battery):
    deployment = BranchRecordRoute


class TestMaxLifetime:
    deployment = ShortLived

    @pytest.mark.parametrize("waits", [False, True])
    def test_the_scripts_lifetime_runs_from_when_the_call_goes_on(self, site, waits):
        if waits:
            site.reload(queue={"repeat": "1500ms"})
            holder, call = site.connect(), site.queue()
            responses = call.caller.responses
            site.wait(lambda: [r.status for r in responses].count(182) == 2, "a second 182")
            site.hang_up(holder)
        else:
            call = site.dial("ets.0")
        site.ring(call).caller.hears(408)
        call.callee.gets("CANCEL")
        cancel = next(each for each in site.network.arrivals if each.message.method == "CANCEL")
        assert cancel.time - call.callee.invite.time > 0.5
