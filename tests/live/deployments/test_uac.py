"""The uac module replaces From and To, and answers a carrier's challenge."""

import pytest

from tests.live.deployments.battery import Battery
from tests.live.deployments.deployment import Deployment
from tests.live.messages import address_uri

pytestmark = pytest.mark.kamailio

CHALLENGE = 'Proxy-Authenticate: Digest realm="carrier.example.net", nonce="5f1e"'


class Replacing(Deployment):
    script = "uac.cfg"
    varying = (r"(?<=;vs[ft]=)[^;>]+", r"(?<=;did=)[\w.]+")

    def check_up(self, call):
        invite = call.callee.invite.message
        assert address_uri(invite.first("from")) == "sip:+12025550100@trunk.example.net"
        assert address_uri(invite.first("to")).endswith("@carrier.example.net")


class Authenticating(Replacing):
    """The second INVITE has a higher CSeq than the caller's, and so has all that follows."""

    defines = ("AUTHENTICATE",)

    def new_callee(self):
        def challenge(end):
            if 'username="trunk"' not in end.invite.message.first("proxy-authorization"):
                end.reply("407 Proxy Authentication Required", CHALLENGE)

        carrier = super().new_callee()
        carrier.on_invite = challenge
        return carrier

    def check_up(self, call):
        super().check_up(call)
        assert call.callee.invite.message.cseq == 2


class TestReplacement(Battery):
    deployment = Replacing


class TestAuthentication(Battery):
    deployment = Authenticating
