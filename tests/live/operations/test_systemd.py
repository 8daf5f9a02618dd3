"""The units: systemd's own check of them, and their command lines run by hand."""

import os
import re
import shlex
import shutil
import signal
import subprocess
from pathlib import Path

import pytest

from rp_module.shipped import SHIPPED
from tests.live.phones import until
from tests.live.pools.test_pools import ONE_LINE
from tests.live.servers import RPCTL, free_port

UNITS = SHIPPED / "etc" / "systemd"
SERVICE = UNITS / "resource-priority.service"
DROP_IN = UNITS / "kamailio.service.d" / "resource-priority.conf"

pytestmark = pytest.mark.kamailio


def command(unit, key, state_dir):
    line = re.search(f"^{key}=(.*)", unit.read_text(), re.MULTILINE)[1]
    line = line.replace("/usr/local/bin/rpctl", RPCTL)
    line = line.replace("/etc/resource-priority", str(SHIPPED / "etc"))
    options = f"--listen udp:127.0.0.1:{free_port()} --metrics 127.0.0.1:{free_port()} --workers 1"
    line = line.replace("$RP_OPTIONS", options)
    return shlex.split(line.replace("/var/lib/resource-priority", str(state_dir)))


def test_systemd_finds_no_fault_in_them(tmp_path):
    shutil.copytree(UNITS, tmp_path, dirs_exist_ok=True)
    shutil.copy(Path("/lib/systemd/system/kamailio.service"), tmp_path)
    for unit in (SERVICE, DROP_IN):
        text = unit.read_text().replace("/usr/local/bin/rpctl", RPCTL)
        (tmp_path / unit.relative_to(UNITS)).write_text(text)

    def verify():
        units = sorted(tmp_path.glob("*.service"))
        result = subprocess.run(
            ["systemd-analyze", "verify", "--man=no", *units], capture_output=True, text=True
        )
        return result.returncode, result.stderr

    assert verify() == (0, "")
    (tmp_path / DROP_IN.relative_to(UNITS)).write_text("[Service]\nExecRelod=true\n")
    assert "ExecRelod" in verify()[1], "the drop-in was not examined"


def test_the_services_commands_start_reload_and_stop_it(tmp_path):
    def reloaded(unit):
        return subprocess.run(command(unit, "ExecReload", tmp_path)).returncode == 0

    with subprocess.Popen(command(SERVICE, "ExecStart", tmp_path)) as service:
        try:
            until(lambda: reloaded(SERVICE), 30)
            assert reloaded(DROP_IN)
        finally:
            service.terminate()
    assert service.returncode == 0


def test_a_drop_in_works_in_a_server_that_detaches_as_debians_unit_has_it(start_proxy):
    proxy = start_proxy(ONE_LINE, way="native", started=False)
    proxy.detaches = True
    proxy.launch()
    assert proxy.process.wait(30) == 0, proxy.log
    main_process = int((proxy.directory / "pid").read_text())
    try:
        assert subprocess.run(command(DROP_IN, "ExecReload", proxy.state_dir)).returncode == 0
        proxy.connect(proxy.phone())
        proxy.phone().send().response(488)
    finally:
        os.kill(main_process, signal.SIGTERM)
    until(lambda: not proxy.processes())
