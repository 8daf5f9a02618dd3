"""kamailio/examples/sbc.cfg, as it is shipped."""

import re
import subprocess

import pytest

from rp_module.shipped import SHIPPED
from tests.live.deployments.battery import Battery
from tests.live.deployments.changes import ELSEWHERE, Changes
from tests.live.deployments.deployment import CALLEE, PEER, STRANGER
from tests.live.deployments.rtpengine import MEDIA_HOST
from tests.live.deployments.test_dialog import Accounted
from tests.live.deployments.test_dispatcher import SILENT_NUMBER, fail
from tests.live.deployments.test_nat import Aliased
from tests.live.deployments.test_rtpengine import Relayed
from tests.live.deployments.test_topology_hiding import TopohMaskingCallId
from tests.live.deployments.timeouts import Timeouts
from tests.live.phones import values

pytestmark = pytest.mark.kamailio

EXAMPLE = SHIPPED / "kamailio" / "examples" / "sbc.cfg"


class Sbc(Relayed, Aliased):
    """Its first gateway fails every call."""

    varying = (*Accounted.varying, *Relayed.varying, *TopohMaskingCallId.varying)

    def start(self):
        self.broken = self.new_phone("broken", "127.0.0.5")
        self.broken.on_invite = fail
        self.callee = self.new_callee()
        self.peer, self.stranger = (self.new_phone("caller", host) for host in (PEER, STRANGER))
        trunks = self.directory / "dispatcher.list"
        trunks.write_text(
            "".join(f"1 {uri} 0 {9 - index}\n" for index, uri in enumerate(self.gateways()))
            + f"2 {self.peer.uri} 0 2\n2 {self.stranger.uri} 0 1\n"
        )
        defines = f'TRUNKS="{trunks}"', f'RTPENGINE="udp:{self.settings()["RTPENGINE"]}"'
        options = [word for define in defines for word in ("-A", define)]
        options += ["-Y", "."]  # the whole path may be too long for a Unix socket
        self.proxy = self.start_config(EXAMPLE.read_text(), options=options)
        for phone in (self.peer, self.stranger, self.callee):
            phone.proxy = self.entrance()

    def gateways(self):
        return self.broken.uri, self.callee.uri

    def kamcmd(self, *words):
        command = ["kamcmd", "-s", "unix:kamailio_ctl", *words]
        return subprocess.check_output(command, cwd=self.proxy.directory, text=True)

    def cdrs(self, call_id):
        lines = self.logged(rf"start_time=.*call_id={re.escape(call_id)};.*")
        return [dict(re.findall(r"(\w+)=([^;]*)", line)) for line in lines]

    def check_ended(self, call):
        super().check_ended(call)
        if call.was_answered:
            (cdr,) = self.cdrs(call.id)
            assert cdr["priority"] == "".join(values(call.callee.invite.message))

    def check_arrival(self, arrival):
        super().check_arrival(arrival)
        is_at_pbx = arrival.phone.name == "caller"
        others = (CALLEE,) if is_at_pbx else (PEER, STRANGER)
        assert not any(address in arrival.text for address in others), arrival.text

    def finish(self):
        super().finish()
        count = "dlg.profile_get_size", "trunk"
        self.wait(lambda: self.kamcmd(*count).split() == ["0"], "the profile to be empty")


class TestSbc(Battery, Changes, Timeouts):
    deployment = Sbc

    def test_an_unknown_trunk_is_refused(self, site):
        site.dial(phone=site.new_caller(ELSEWHERE)).caller.hears(403)

    def test_a_carrier_calls_a_pbx(self, site):
        call = site.answer(site.dial("dsn.flash", phone=site.callee), site.peer)
        assert values(call.callee.invite.message) == []
        site.holds(call)

    def test_media_is_relayed_where_the_answer_has_the_offer(self, site):
        phone = site.new_caller(PEER)
        phone.offers_late = True
        call = site.connect(phone=phone)
        assert not call.callee.invite.message.body
        assert MEDIA_HOST in call.callee.gets("ACK").body

    def test_a_silent_gateway_is_passed_over_and_then_left_alone(self, site):
        holder, call = site.connect(), site.queue(number=SILENT_NUMBER)
        site.hang_up(holder)
        site.hang_up(site.answer(call))
        tried = len(site.broken.ends)
        site.connect()
        assert len(site.broken.ends) == tried
        site.kamcmd("dispatcher.set_state", "a", "1", site.broken.uri)

    def test_the_policys_next_hops_come_before_the_dispatchers(self, site):
        psaps = [site.new_phone("psap", ELSEWHERE) for _ in range(2)]
        psaps[0].on_invite = fail
        route = {"match": {"emergency": True}, "to": [psap.uri for psap in psaps]}
        site.reload(first_routes=[route])
        call = site.answer(site.dial(number="911", phone=site.stranger), psaps[1])
        assert values(call.callee.invite.message) == ["esnet.1"]
        assert len(psaps[0].ends) == 1
