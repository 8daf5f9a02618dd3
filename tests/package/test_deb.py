"""The Debian package in a clean root, under a real systemd, by the commands of the manual."""

import json
import os
import platform
import re
import shutil
import subprocess
import tempfile
from pathlib import Path

import pytest

from rp_module.cli.main import COMMANDS
from rp_module.shipped import SHIPPED
from tests.live.phones import until
from tests.package.container import booted

pytestmark = [pytest.mark.timeout(900), pytest.mark.xdist_group("deb")]

RELEASE = os.environ.get("RP_TEST_DEBIAN") or platform.freedesktop_os_release()["VERSION_ID"]
SUITE = {"12": "bookworm", "13": "trixie"}.get(RELEASE)
NAME = "kamailio-resource-priority"
POLICY = """\
version: 1
namespaces: [dsn]
peers:
  core: {addresses: [127.0.0.1], allow: [dsn.flash]}
routes: [{to: ["sip:127.0.0.1:5080"], pool: trunk}]
pools:
  trunk: {capacity: 1, preempt: true}
records: {file: /var/log/resource-priority/calls.jsonl}
"""
CALL = "rpctl call --proxy udp:127.0.0.1:5060 sip:bob@127.0.0.1"


def run(*command):
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-4000:] + done.stderr[-4000:]
    return done.stdout


def documented(heading):
    text = (SHIPPED / "docs/guides/install.md").read_text().partition(f"## {heading}\n")[2]
    return re.search(r"```sh\n(.*?)```", text, re.DOTALL)[1]


@pytest.fixture(scope="module")
def work():
    with tempfile.TemporaryDirectory(dir="/var/tmp") as directory:
        Path(directory).chmod(0o755)  # apt downloads as a user of its own
        yield Path(directory)


@pytest.fixture(scope="module")
def package(work):
    run(SHIPPED / "scripts/build-deb", work / "dist", RELEASE)
    (built,) = (work / "dist").glob("*.deb")
    return built


@pytest.fixture(scope="module")
def system(work, package):
    """The package's dependencies are only downloaded, since the container has no network."""
    root = work / "root"
    fields = "--showformat=${Depends}, ${Recommends}"
    depends = run("dpkg-deb", "--show", fields, package).split(", ")
    download = "apt-get install --yes --download-only --install-recommends"
    wanted = " ".join(each.split()[0].removesuffix(":any") for each in depends)
    run(
        *(SHIPPED / "scripts/make-debian-root", SUITE, root, "--skip=cleanup/apt"),
        "--include=systemd-sysv dbus netbase",
        f'--customize-hook=APT_CONFIG="$MMDEBSTRAP_APT_CONFIG" {download} {wanted}',
    )
    (root / "etc/hosts").write_text("127.0.0.1 localhost\n")
    (root / "etc/hostname").write_text("localhost\n")
    shutil.copytree(package.parent, root / "dist")
    with booted(root) as container:
        yield container


def next_version(package, work):
    run("dpkg-deb", "--raw-extract", package, tree := work / "next")
    control = tree / "DEBIAN/control"
    control.write_text(re.sub(r"^(Version: .*)", r"\1.1", control.read_text(), flags=re.MULTILINE))
    run("dpkg-deb", "-Znone", "--build", tree, work / "root/next.deb")


def holders(system):
    """None until the server listens, which is after its keeper has begun to answer."""
    text = system.run("rpctl status --json", check=False)
    status = json.loads(text) if text.startswith("{") else {}
    return status["pools"][0]["holders"] if status.get("generation") else None


def test_lintian_finds_nothing_that_is_not_explained(package):
    assert run("lintian", "--fail-on", "error,warning", package) == ""


def test_install_call_upgrade_with_a_call_up_and_purge(system, package, work):
    system.run(documented("Installing the Debian package").replace("make deb\n", "cd /\n"))
    files = system.run(f"dpkg -L {NAME}")
    assert all(f"/man1/rpctl-{name}.1.gz" in files for name in COMMANDS)
    completion = "source /usr/share/bash-completion/completions/rpctl; COMP_WORDS=(rpctl ha)"
    completion += "; COMP_CWORD=1; _rpctl_completion rpctl; echo $COMPREPLY"
    assert system.run(f"bash -c '{completion}'") == "hangup\n"

    system.run(documented("Writing a policy") + "rpctl check")
    (system.root / "etc/resource-priority/policy.yaml").write_text(POLICY)
    system.run(documented("Adding the module to your Kamailio"))
    system.run("systemd-run rpctl answer --listen 127.0.0.1:5080")
    until(lambda: holders(system) == [], 30)
    assert "< 403" in system.run(f"{CALL} -p dsn.flash-override", check=False)
    assert "X-Received-Priority: dsn.flash" in system.run(f"{CALL} -p dsn.flash")
    system.run("systemctl reload kamailio")
    assert "generation 2" in system.run("rpctl status")

    next_version(package, work)
    with system.start(f"{CALL} -p dsn.routine --hold 600") as victim:
        until(lambda: [call for call in holders(system) if call["state"] == "answered"], 30)
        assert "systemctl restart kamailio" in system.run("apt-get install -y /next.deb")
        assert len(holders(system)) == 1
        system.run("systemctl restart kamailio")
        assert len(until(lambda: holders(system), 30)) == 1
        system.run(f"{CALL} -p dsn.flash")
        assert "preemption" in victim.communicate(timeout=30)[0]
    until(lambda: '"preempted": 1' in system.run("rpctl report --json"))

    proxy = documented("Running the ready-made proxy")
    system.run(re.sub(r"192\.0\.2\.\d+", "127.0.0.1", proxy))
    until(lambda: holders(system) == [], 30)
    assert "X-Received-Priority: dsn.flash" in system.run(f"{CALL} -p dsn.flash")
    system.run("systemctl reload resource-priority")
    until(lambda: '"calls": 3' in system.run("rpctl report --json"))

    system.run(documented("Removing the package"))
    left = system.run("find / -xdev -name '*resource?priority*' -not -path '/dist/*' -prune")
    kept = {
        "/etc/resource-priority",
        "/etc/default/resource-priority",
        "/var/log/resource-priority",
    }
    assert set(left.split()) == kept
    system.run("systemctl start kamailio")
