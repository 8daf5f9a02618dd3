"""Two real phones talk through the shipped SBC and its rtpengine, until they are preempted."""

import re

import pytest

from tests.live import namespace
from tests.live.deployments.baresip import Baresip
from tests.live.deployments.battery import REASON
from tests.live.deployments.deployment import CALLEE, NUMBER, STRANGER
from tests.live.deployments.rtpengine import MEDIA_HOST
from tests.live.deployments.test_sbc import Sbc
from tests.live.servers import free_port

pytestmark = pytest.mark.kamailio

LOW, HIGH = 440, 1100


class SbcBeforeBaresip(Sbc):
    """The test's own callee takes only the test's own calls. The next gateway is a baresip."""

    def gateways(self):
        def pass_on(end):
            if not end.invite.message.first("subject"):
                end.reply("503 Service Unavailable")

        self.callee.on_invite = pass_on
        self.baresip_port = free_port()
        return self.callee.uri, f"sip:{CALLEE}:{self.baresip_port}"


def test_a_call_with_audio_is_preempted(request, start_proxy, tmp_path):
    # baresip listens for media on every address.
    if not namespace.enter(request, tmp_path):
        return
    site = SbcBeforeBaresip(tmp_path, start_proxy)
    with site.cleanup:
        site.start()
        callee = Baresip(site, NUMBER, CALLEE, HIGH, port=site.baresip_port)
        uri = f"sip:{NUMBER}@{CALLEE}"  # from 1.1 on, baresip wants its own address there
        caller = Baresip(site, "ann", STRANGER, LOW, proxy=site.proxy.uri, dials=uri)
        for phone, pitch in ((caller, HIGH), (callee, LOW)):
            expected = pytest.approx(pitch, rel=0.05)
            site.wait(lambda p=phone, e=expected: p.pitch_heard() == e, f"a tone of {pitch} Hz")
            assert f"receiving from {MEDIA_HOST}:" in phone.log
        call_id = re.search(r"Call-ID: (\S+)", caller.log)[1]
        assert site.rtpengine.has_session(call_id)

        site.holds(site.connect("dsn.flash"))
        for phone in (caller, callee):
            site.wait(lambda phone=phone: "session closed" in phone.log, "baresip to hang up")
            assert f"Reason: {REASON}" in phone.log
        (cdr,) = site.cdrs(call_id)
        assert (cdr["trunk"], cdr["number"]) == (STRANGER, NUMBER)
        assert float(cdr["duration"]) >= 0.5
        site.wait(lambda: not site.rtpengine.has_session(call_id), "the media session's end")
        site.finish()
