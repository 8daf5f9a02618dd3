"""A Debian root, booted with its own systemd and with no network but loopback."""

import os
import signal
import subprocess
from contextlib import contextmanager, suppress

from tests.live.phones import until


class Container:
    def __init__(self, root, init):
        self.root, self._init = root, init

    def start(self, script):
        clean = ["env", "-i", "PATH=/usr/bin:/usr/sbin", "DEBIAN_FRONTEND=noninteractive"]
        command = ["nsenter", "-a", "-t", self._init, *clean, "sh", "-ec", script]
        return subprocess.Popen(
            command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
        )

    def run(self, script, check=True):
        with self.start(script) as process:
            output = process.communicate(timeout=150)[0]
        if check and process.returncode:
            journal = self.run("journalctl -n 25", check=False)
            raise AssertionError(f"{script}\n{output}\n{journal}")
        return output


@contextmanager
def booted(root):
    command = ["systemd-nspawn", "--boot", "--private-network", "--register=no", "--keep-unit"]
    command += ["--quiet", "--console=passive", "--link-journal=no", "--directory", root]
    command += ["--timezone=off"]  # tzdata cannot replace an /etc/localtime that is mounted
    environment = os.environ | {"SYSTEMD_NSPAWN_UNIFIED_HIERARCHY": "1"}
    nspawn = subprocess.Popen(command, env=environment, stdout=subprocess.DEVNULL)
    try:
        container = Container(root, until(lambda: _systemd_under(nspawn), 60))
        state = "systemctl is-system-running --wait"
        until(lambda: container.run(state, check=False).strip() in ("running", "degraded"), 60)
        yield container
    finally:
        _power_off(nspawn)


def _power_off(nspawn):
    """The root is thrown away, and systemd's own halt does not return on every machine."""
    if nspawn.poll() is None and (init := _systemd_under(nspawn)):
        os.kill(int(init), signal.SIGKILL)  # which ends all in its PID namespace
    with suppress(subprocess.TimeoutExpired):
        nspawn.wait(20)
    nspawn.kill()
    nspawn.wait(20)


def _systemd_under(nspawn):
    assert nspawn.poll() is None, "this machine cannot run systemd-nspawn"
    found = ["pgrep", "--parent", str(nspawn.pid), "--exact", "systemd"]
    return subprocess.run(found, capture_output=True, text=True).stdout.strip()
