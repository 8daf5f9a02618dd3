"""Each KEMI language, with branch, reply and failure routes of its own that drive rtpengine."""

from pathlib import Path

import pytest

from tests.live.deployments.battery import Battery
from tests.live.deployments.deployment import SCRIPTS
from tests.live.deployments.test_rtpengine import Relayed
from tests.live.servers import PYTHON_MODULE, ROUTERS

pytestmark = pytest.mark.kamailio


class InPython(Relayed):
    script = "kemi.cfg"
    way, module, engine = "kemi", PYTHON_MODULE, "python"

    def settings(self):
        return super().settings() | {"way": self.way, "MODULE": self.module, "ENGINE": self.engine}

    def adopt(self, proxy):
        router = Path(proxy.directory, ROUTERS[self.way])
        text = (SCRIPTS / f"kemi{router.suffix}.in").read_text()
        text = text.replace("@DIRECTORY@", str(proxy.directory))
        router.write_text(text.replace("@NEXT_HOP@", self.callee.uri))
        return super().adopt(proxy)


class InLua(InPython):
    way, module, engine = "lua", "app_lua", "lua"


class InJavaScript(InPython):
    way, module, engine = "javascript", "app_jsdt", "jsdt"


class TestPython(Battery):
    deployment = InPython


class TestLua(Battery):
    deployment = InLua


class TestJavaScript(Battery):
    deployment = InJavaScript
