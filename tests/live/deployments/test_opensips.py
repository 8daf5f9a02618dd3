"""The deployments of OpenSIPS. Where one has a twin on Kamailio, it shares that one's phones."""

import re

import pytest

from tests.live.deployments.battery import Battery, is_kept_and_preempted, is_preempted
from tests.live.deployments.changes import Changes
from tests.live.deployments.deployment import OUTSIDE_THE_POOL, Deployment
from tests.live.deployments.examples import Examples
from tests.live.deployments.neighbour import Neighbour
from tests.live.deployments.test_dispatcher import Dispatched
from tests.live.deployments.test_nat import Rewritten
from tests.live.deployments.test_neighbours import DOWNSTREAM, recorded
from tests.live.deployments.test_rtpengine import Relayed
from tests.live.deployments.test_topology_hiding import Hidden
from tests.live.deployments.timeouts import Timeouts
from tests.live.phones import values

pytestmark = pytest.mark.opensips

CONFIRMED, DELETED = "4", "5"  # the dialog module's states
_ON_PATH = {"RECORD_ROUTE": "yes"}


class Recorded(Deployment):
    script = "acc.cfg"

    def check_ended(self, call):
        def records():
            pattern = rf"ACC: .*;method=(\w+);.*;call_id={call.id};code=(\d+)"
            return re.findall(pattern, self.proxy.log)

        methods = ["INVITE", "BYE"] if call.was_answered else ["INVITE"]
        self.wait(lambda: len(records()) >= len(methods), f"acc's records of {methods}")
        assert [method for method, _ in records()] == methods
        assert records()[0] == ("INVITE", str(call.caller.status))


class Followed(Deployment):
    """The dialog module with profiles, and acc with CDRs."""

    script = "dialog.cfg"
    varying = (r"(?<=;did=)[\w.]+",)

    def counted(self, call):
        return self.rpc("profile_get_size", "customer", call.name)["Profile"]["count"]

    def check_up(self, call):
        super().check_up(call)
        self.logged(f"dialog {call.id} is in state {CONFIRMED}")
        assert self.counted(call) == 1

    def check_ended(self, call):
        super().check_ended(call)
        self.logged(f"dialog {call.id} is in state {DELETED}")
        self.wait(lambda: self.counted(call) == 0, "the profile to forget the call")
        records = self.logged(rf"ACC: ([a-z ]+): .*;call_id={call.id};code=(\d+)")
        kind = "call ended" if call.was_answered else "transaction answered"
        assert records == [(kind, str(call.caller.status))]


class DispatchedFromTable(Dispatched):
    def settings(self):
        settings, database = super().settings(), self.directory / "database"
        database.mkdir()
        (database / "version").write_text("table_name(string) table_version(int)\ndispatcher:9\n")
        lines = [
            "id(int,auto) setid(int) destination(string) socket(string,null) state(int) "
            "probe_mode(int) weight(string) priority(int) attrs(string,null) "
            "description(string,null)"
        ]
        for priority, gateway in enumerate((self.callee, self.broken), 1):
            uri = gateway.uri.replace(":", r"\:")
            lines.append(f"{priority}:1:{uri}::0:0:1:{priority}::")
        (database / "dispatcher").write_text("".join(f"{line}\n" for line in lines))
        return settings | {"DATABASE": database}


class RelayedAtOnce(Relayed):
    def settings(self):
        return super().settings() | {"IN_BRANCH": 0}


class RelayedByBranch(Relayed):
    def settings(self):
        return super().settings() | {"IN_BRANCH": 1}


class HiddenInContact(Hidden):
    script = "topology_hiding.cfg"
    varying = (r"(?<=;thinfo=)[^;>\s]+",)


class HiddenInDialog(Hidden, Followed):
    script = "topology_hiding_dialog.cfg"
    flags = "U"

    def settings(self):
        return super().settings() | {"FLAGS": self.flags}


class MaskingCallId(HiddenInDialog):
    flags = "UC"
    varying = (*HiddenInDialog.varying, r"(?<=Call-ID: DLGCH_)\S+")

    def check_arrival(self, arrival):
        super().check_arrival(arrival)
        is_masked = arrival.message.first("call-id").startswith("DLGCH_")
        assert is_masked == (arrival.phone is self.callee), arrival.text


class AmongProxies(Deployment):
    """A proxy on each side record-routes, so each end has a route set that the other never sees."""

    def settings(self):
        balancer = Neighbour(self, "balancer.cfg", DOWNSTREAM, BACKEND=self.callee.uri, **_ON_PATH)
        return super().settings() | {"NEXT_HOP": balancer.uri}

    def new_caller(self, host):
        balancer = Neighbour(self, "balancer.cfg", host, BACKEND=self.proxy.uri, **_ON_PATH)
        return self.new_phone("caller", host, balancer.address)

    def check_up(self, call):
        super().check_up(call)
        assert recorded(call) == [DOWNSTREAM]


class HiddenInContactAmongProxies(AmongProxies, HiddenInContact):
    pass


class MaskingAmongProxies(AmongProxies, MaskingCallId):
    pass


class CheckingSources(Deployment):
    script = "source_check.cfg"


class DialogBattery(Battery):
    def test_a_command_hangs_up(self, site):
        call = site.connect()
        site.rpc("dlg_end_dlg", call.id)
        call.caller.gets("BYE")
        call.callee.gets("BYE")

    def test_the_credit_runs_out(self, site):
        call = site.connect(None, "X-Credit: 2")
        call.caller.gets("BYE")
        call.callee.gets("BYE")


class TestPlain(Battery, Changes, Examples):
    deployment = Deployment


class TestAcc(Battery):
    deployment = Recorded


class TestDialog(DialogBattery, Timeouts):
    deployment = Followed

    def test_the_dialog_module_pings_both_ends(self, site):
        """Each ping takes a CSeq that the other end knows nothing of."""
        victim = site.connect(None, "X-Ping: yes")
        for end in (victim.caller, victim.callee):
            site.wait(lambda end=end: len(end.got("OPTIONS")) > 11, "twelve pings", seconds=40)
        site.connect("dsn.flash")
        is_preempted(victim)


class TestDispatcher(Battery):
    deployment = DispatchedFromTable


class TestNathelper(Battery, Changes):
    deployment = Rewritten


class TestRtpengine(Battery):
    deployment = RelayedAtOnce


class TestRtpengineInBranchRoute(Battery):
    deployment = RelayedByBranch


class TestHidingInContact(Battery):
    deployment = HiddenInContact

    def test_a_call_outlives_a_restart(self, site):
        call = site.connect("dsn.flash")
        site.proxy.restart()
        again = call.callee.asks(call.caller, "INVITE", "Resource-Priority: dsn.flash")
        assert values(again) == ["dsn.flash"]
        site.holds(call)

    def test_a_calls_grant_is_not_for_other_calls_or_for_after_its_end(self, site):
        other = site.connect(number=OUTSIDE_THE_POOL, phone=site.stranger)
        call = site.connect(number="911", phone=site.stranger)
        marked = "Resource-Priority: esnet.1"
        assert values(call.caller.asks(call.callee, "INFO", marked)) == ["esnet.1"]
        assert values(other.caller.asks(other.callee, "INFO", marked)) == []
        site.hang_up(call)
        call.callee.is_over = False  # so that it takes what comes next
        assert values(call.caller.asks(call.callee, "INFO", marked)) == []


class TestHidingAmongProxies(Battery):
    deployment = MaskingAmongProxies


class TestHidingInDialog(DialogBattery):
    deployment = HiddenInDialog


class TestHidingCallId(DialogBattery):
    deployment = MaskingCallId


def test_hiding_without_a_dialog_among_proxies(start_proxy, tmp_path):
    """Not the whole battery: topology_hiding itself forgets the routes after a re-INVITE."""
    site = HiddenInContactAmongProxies(tmp_path, start_proxy)
    is_kept_and_preempted(site)
    assert "did not relay" not in site.proxy.log


def test_a_script_that_checks_the_source_of_a_bye(start_proxy, tmp_path):
    """OpenSIPS cannot show the script the caller's address, so both BYEs go past it."""
    site = CheckingSources(tmp_path, start_proxy)
    is_kept_and_preempted(site)
    assert "the script did not relay a BYE" in site.proxy.log
