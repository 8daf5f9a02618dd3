"""Both ends are behind NAT, and nathelper sees to it that they are reached."""

import pytest

from tests.live import namespace
from tests.live.deployments.battery import Battery, is_kept_and_preempted
from tests.live.deployments.changes import Changes
from tests.live.deployments.deployment import CALLEE, Deployment
from tests.live.deployments.links import Datagrams
from tests.live.deployments.strict_phones import StrictPhone, written
from tests.live.deployments.timeouts import Timeouts

pytestmark = pytest.mark.kamailio


class Aliased(Deployment):
    """Each Contact has the right address, and a port at which nothing is read."""

    script = "nathelper.cfg"

    def private_address(self, host):
        unread = self.cleanup.enter_context(Datagrams(host).socket)
        return written(unread.getsockname())

    def new_phone(self, name, host, proxy=None):
        return StrictPhone(self.network, name, Datagrams(host), proxy, self.private_address(host))


class Rewritten(Aliased):
    defines = ("REWRITE_CONTACT",)

    def new_phone(self, name, host, proxy=None):
        phone = super().new_phone(name, host, proxy)
        phone.own_uris = {f"sip:{name}@{written(phone.address)}"}
        return phone


class AliasAdded(Aliased):
    """Unlike set_contact_alias(), add_contact_alias() does not show in the parsed Contact."""

    defines = ("ADD_ALIAS",)


class BehindCarrierNat(Aliased):
    def private_address(self, host):
        return "192.168.1.20:5060" if host == CALLEE else "100.64.0.7:5060"


class TestAlias(Battery, Changes, Timeouts):
    deployment = Aliased


class TestAliasAdded(Battery, Changes):
    deployment = AliasAdded


class TestRewrittenContact(Battery, Changes):
    deployment = Rewritten


def test_private_and_shared_addresses(request, start_proxy, tmp_path):
    if namespace.enter(request, tmp_path):
        is_kept_and_preempted(BehindCarrierNat(tmp_path, start_proxy))
