"""The dialog module with profiles, and acc with CDRs."""

import re

import pytest

from tests.live.deployments.battery import Battery
from tests.live.deployments.changes import ELSEWHERE, Changes
from tests.live.deployments.deployment import CALLEE, PEER, STRANGER, Deployment
from tests.live.deployments.timeouts import Timeouts

pytestmark = pytest.mark.kamailio


class Accounted(Deployment):
    script = "dialog.cfg"
    varying = (r"(?<=;did=)[\w.]+",)
    ended_by_dialog = None  # acc has no record of the dialog module's own BYEs

    def settings(self):
        return super().settings() | {"SOURCES": f"{PEER},{STRANGER},{CALLEE}"}

    def counted(self, call):
        return self.rpc("dlg.profile_get_size", "customer", call.name)

    def dialog(self, call):
        found = [each for each in self.rpc("dlg.list") if each["call-id"] == call.id]
        return found[0] if found else None

    def records(self, call):
        """The method and status of each that acc has written."""
        pattern = rf"ACC: .*;method=(\w+);.*;call_id={call.id};code=(\d+)"
        return re.findall(pattern, self.proxy.log)

    def check_up(self, call):
        assert self.counted(call) == 1
        self.wait(lambda: self.dialog(call)["state"] == 4, "a confirmed dialog")

    def check_ended(self, call):
        events = ["start", "end"] if call.was_answered else ["failed"]
        self.logged(f"dialog:{events[-1]} {call.name}")
        assert self.logged(rf"dialog:(\w+) {call.name}") == events
        self.wait(lambda: self.counted(call) == 0, "the profile to forget the call")
        self.wait(lambda: (self.dialog(call) or {"state": 5})["state"] == 5, "the dialog's end")
        if call.was_answered:
            assert len(self.logged(f"duration=.*customer={call.name}")) == 1
        has_bye = call.was_answered and call is not self.ended_by_dialog
        methods = ["INVITE", "BYE"] if has_bye else ["INVITE"]
        self.wait(lambda: len(self.records(call)) >= len(methods), f"acc's records of {methods}")
        assert [method for method, _ in self.records(call)] == methods
        assert self.records(call)[0] == ("INVITE", str(call.caller.status))


class KnownDialogsOnly(Accounted):
    defines = ("KNOWN_DIALOGS_ONLY",)


class KnownSourcesOnly(Accounted):
    defines = ("KNOWN_SOURCES_ONLY",)


class TestDialog(Battery, Changes, Timeouts):
    deployment = Accounted

    def test_an_rpc_hangs_up(self, site):
        call = site.ended_by_dialog = site.connect()
        dialog = site.dialog(call)
        site.rpc("dlg.end_dlg", dialog["h_entry"], dialog["h_id"])
        call.caller.gets("BYE")
        call.callee.gets("BYE")

    def test_the_credit_runs_out(self, site):
        call = site.ended_by_dialog = site.connect(None, "X-Credit: 1")
        call.caller.gets("BYE")
        call.callee.gets("BYE")


class TestKnownDialogsOnly(Battery):
    deployment = KnownDialogsOnly

    def test_the_script_does_refuse(self, site):
        call = site.connect()
        real, call.caller.call_id = call.caller.call_id, "unknown"
        call.caller.send("INFO").hears(481)
        call.caller.call_id = real


class TestKnownSourcesOnly(Battery):
    deployment = KnownSourcesOnly

    def test_the_script_does_refuse(self, site):
        call = site.connect()
        call.caller.move_to(site.new_caller(ELSEWHERE))
        call.caller.send("INFO").hears(403)
        call.caller.move_to(site.peer)
