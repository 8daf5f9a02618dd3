"""An installed package works without its checkout, whoever runs it and whatever is on PATH."""

import os
import pwd
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path

import pytest

from tests.live.phones import values
from tests.live.pools.test_pools import CORE, ONE_LINE

CHECKOUT = Path(__file__).parents[3]
# Only root can become another user.
USER = pwd.getpwnam("kamailio") if os.geteuid() == 0 else pwd.getpwuid(os.geteuid())

pytestmark = [pytest.mark.kamailio, pytest.mark.timeout(600)]


def run(*command, **options):
    result = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


@pytest.fixture(scope="module")
def place():
    """Unlike pytest's own directories, it is open to other users."""
    mask = os.umask(0o022)
    with tempfile.TemporaryDirectory() as name:
        Path(name).chmod(0o755)
        run("/usr/bin/python3", "-m", "venv", "--without-pip", Path(name, "venv"))
        yield Path(name)
    os.umask(mask)


@pytest.fixture(scope="module", params=["wheel", "git"])
def installed(request, place):
    """Its rpctl. The second source takes the first one's place, and keeps its dependencies."""
    pip = [sys.executable, "-m", "pip", "--python", place / "venv" / "bin" / "python"]
    copy, wheels = place / "checkout", place / "wheels"
    shutil.copytree(CHECKOUT, copy, ignore=shutil.ignore_patterns(".*", "__pycache__", "build"))
    if request.param == "wheel":
        run(sys.executable, "-m", "pip", "wheel", "--no-deps", "-w", wheels, copy)
        (source,) = wheels.iterdir()
    else:
        author = ["-c", "user.name=Test", "-c", "user.email=test@example.com"]
        for words in (["init"], ["add", "."], [*author, "commit", "-m", "All"]):
            run("git", *words, cwd=copy)
        source = f"git+file://{copy}"
    run(*pip, "uninstall", "-y", "kamailio-resource-priority", cwd=place)
    run(*pip, "install", "--no-compile", source, cwd=place)
    shutil.rmtree(copy)
    return place / "venv" / "bin" / "rpctl"


@pytest.fixture(scope="module")
def foreign_path(place):
    """As with pyenv: the same version, but built apart, so that its extensions do not load."""
    library = Path(sysconfig.get_path("stdlib"))
    prefix = place / "foreign"
    (prefix / "lib" / library.name / "lib-dynload").mkdir(parents=True)
    for entry in library.iterdir():
        if entry.name != "lib-dynload":
            (prefix / "lib" / library.name / entry.name).symlink_to(entry)
    (prefix / "bin").mkdir()
    shutil.copy("/usr/bin/python3", prefix / "bin")
    assert subprocess.run([prefix / "bin" / "python3", "-c", "import ssl"]).returncode == 1
    return f"{prefix / 'bin'}:/usr/bin:/bin"


def owners(proxy):
    return {Path(f"/proc/{pid}/status").read_text().split("Uid:")[1].split()[1]
            for pid in proxy.processes()}  # fmt: skip


@pytest.mark.parametrize(
    ("way", "drops_root"), [("serve", False), ("native", False), ("kemi", False), ("native", True)]
)
def test_it_enforces_and_reloads_as_the_servers_user(
    place, installed, foreign_path, start_proxy, way, drops_root
):
    directory = Path(tempfile.mkdtemp(dir=place))
    proxy = start_proxy(
        ONE_LINE,
        started=False,
        way=way,
        directory=directory,
        rpctl_path=installed,
        user=None if drops_root else USER.pw_uid,
        options=["-u", USER.pw_name] if drops_root else [],
    )
    proxy.path = foreign_path
    os.chown(directory, USER.pw_uid, -1)
    common = ["--policy", proxy.policy, "--state-dir", proxy.state_dir, "--user", USER.pw_name]
    if drops_root:
        run(installed, "install", directory, *common, cwd=place)
    proxy.start()
    assert owners(proxy) == {str(USER.pw_uid)}
    _, callee = proxy.connect(proxy.phone(CORE), "dsn.flash")
    assert values(callee.invite) == ["dsn.flash"]
    proxy.phone().send().response(488)
    assert (proxy.counted("accepted"), proxy.counted("blocked")) == (1, 1)
    reloaded = run(installed, "reload", "--state-dir", proxy.state_dir, cwd="/", user=USER.pw_uid)
    assert reloaded == "Policy generation 2 is in force.\n"
    config = [] if way == "serve" else ["--config", directory / "server.cfg"]
    if way != "kemi":  # whose script is named on the command line
        assert "a server runs" in run(installed, "doctor", *common, *config, cwd=place)
    for written in (*directory.rglob("*.cfg"), *directory.rglob("*.py")):
        assert str(CHECKOUT) not in written.read_text()
