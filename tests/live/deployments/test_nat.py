"""Both ends are behind NAT, and nathelper sees to it that they are reached."""

import pytest

from tests.live import namespace
from tests.live.deployments.battery import PROBE, SIDES, Battery, ends, is_preempted, is_probed
from tests.live.deployments.deployment import CALLEE, Deployment
from tests.live.deployments.links import Datagrams
from tests.live.deployments.strict_phones import StrictPhone, written

pytestmark = pytest.mark.kamailio


class Aliased(Deployment):
    """Each Contact has the right address, and a port at which nothing is read."""

    script = "nathelper.cfg"

    def private_address(self, host):
        unread = self.cleanup.enter_context(Datagrams(host).socket)
        return written(unread.getsockname())

    def new_phone(self, name, host, proxy=None):
        return StrictPhone(self.network, name, Datagrams(host), proxy, self.private_address(host))

    def new_callee(self):
        return self.new_phone("callee", CALLEE)

    def new_caller(self, host):
        return self.new_phone("caller", host, self.entrance())


class Rewritten(Aliased):
    defines = ("REWRITE_CONTACT",)

    def new_phone(self, name, host, proxy=None):
        phone = super().new_phone(name, host, proxy)
        phone.own_uris = {f"sip:{name}@{written(phone.address)}"}
        return phone


class BehindCarrierNat(Aliased):
    def private_address(self, host):
        return "192.168.1.20:5060" if host == CALLEE else "100.64.0.7:5060"


class NatBattery(Battery):
    @pytest.mark.parametrize("side", SIDES)
    def test_an_end_moves(self, site, side):
        victim = site.connect()
        mover, other = ends(victim, side)
        mover.move_to(site.new_phone(side, "127.0.0.6"))
        mover.asks(other, "INVITE")
        other.asks(mover, "INFO")
        site.connect("dsn.flash")
        is_preempted(victim)


class TestAlias(NatBattery):
    deployment = Aliased


class TestRewrittenContact(NatBattery):
    deployment = Rewritten


def test_private_and_shared_addresses(request, start_proxy, tmp_path):
    if not namespace.enter(request, tmp_path):
        return
    site = BehindCarrierNat(tmp_path, start_proxy)
    with site.cleanup:
        site.start()
        site.reload(probe=PROBE)
        is_probed(site, victim := site.connect(), 3)
        site.connect("dsn.flash")
        is_preempted(victim)
        site.finish()
