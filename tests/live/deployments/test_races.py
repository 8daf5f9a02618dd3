"""A caller gives up at the very moment when its wait ends."""

import pytest

from tests.live.deployments.deployment import Deployment


class SlowToBranch(Deployment):
    script = "slow_branch.cfg"


class SlowAfterBye(Deployment):
    script = "slow_bye.cfg"


@pytest.mark.kamailio
class TestCancelWhileResuming:
    deployment = SlowToBranch

    @pytest.mark.parametrize("marks", ["ets.0", "dsn.flash"])
    def test_the_failure_route_runs(self, site, marks):
        holder, call = site.connect(), site.dial(marks)
        site.callee.on_invite = lambda end: end.reply("180 Ringing")
        if marks == "ets.0":
            call.caller.hears(182)
            holder.caller.send("BYE")
        site.logged(f"looking up {call.name}")
        call.caller.cancel()
        call.caller.hears(487)
        site.logged(f"cleaned up {call.name}")
        site.callee.on_invite = None


@pytest.mark.opensips
class TestCancelWhileItsWorkerIsBusy:
    deployment = SlowAfterBye

    def test_the_failure_route_runs(self, site):
        """Either worker may get the BYE, so it takes some rounds to meet the one with the call."""
        for _ in range(10):
            holder, call = site.connect(), site.queue()
            site.callee.on_invite = lambda end: end.reply("180 Ringing")
            site.hang_up(holder)
            site.holds(call)
            call.caller.cancel()
            call.caller.hears(487)
            site.logged(f"cleaned up {call.name}")
            site.callee.on_invite = None
            site.holds()
