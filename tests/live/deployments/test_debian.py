"""Debian's own kamailio.cfg with the shipped patch, phones behind NAT, and rtpengine."""

import subprocess

import pytest

from tests.live.deployments.battery import Battery
from tests.live.deployments.changes import Changes
from tests.live.deployments.deployment import NUMBER, OUTSIDE_THE_POOL
from tests.live.deployments.test_nat import Aliased
from tests.live.deployments.test_rtpengine import Relayed
from tests.live.hosts.test_debian_config import PATCH, STOCK

pytestmark = pytest.mark.kamailio


class Debian(Relayed, Aliased):
    def start_server(self, _script, **settings):
        command = ["patch", "-s", "-o", "-", STOCK, PATCH]
        config = subprocess.run(command, check=True, capture_output=True, text=True).stdout
        directory = self.directory / "debian"
        directory.mkdir()
        (directory / "kamailio-local.cfg").write_text(
            "#!define WITH_NAT\n#!define WITH_RTPENGINE\nalias=example.com\n"
        )
        config = config.replace("127.0.0.1:2223", settings["RTPENGINE"])
        return self.start_config(config, directory=directory)

    def start(self):
        super().start()
        self.callee.proxy = self.entrance()
        for number in (NUMBER, OUTSIDE_THE_POOL, "911"):
            self.callee.register(f"sip:{number}@example.com")

    def check_up(self, call):
        super().check_up(call)
        assert ";nat=yes" in call.callee.routes[0]


class TestDebian(Battery, Changes):
    deployment = Debian
