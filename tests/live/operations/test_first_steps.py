"""`make demo` and `make run` do what they say."""

import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import pytest

from bench.machine import processes_naming
from rp_module.cli.options import playground_link
from tests.live.phones import until
from tests.live.servers import RPCTL, free_port, rpctl

pytestmark = pytest.mark.kamailio

ROOT = Path(__file__).parents[3]


def demo(directory, *options):
    return subprocess.run(
        [sys.executable, "-m", "scripts.demo", *options],
        cwd=directory,
        env=os.environ | {"PYTHONPATH": str(ROOT)},
        capture_output=True,
        text=True,
        timeout=120,
    )


def words_in(picture):
    texts = ElementTree.parse(picture).iterfind(".//{*}text")
    return " ".join(text.text or "" for text in texts).split()


def test_the_demo_tells_its_story_and_the_readmes_picture_shows_it(tmp_path):
    told = demo(ROOT, "--picture", tmp_path / "demo.svg")
    assert told.returncode == 0, told.stdout + told.stderr
    heard = re.findall(r"(\w+) +< (\w+)", told.stdout)
    assert " ".join(map(":".join, heard)) == (
        "alice:200 bob:200 carol:488 medic:182 medic:200 bob:BYE chief:200 guest:403"
    )
    shown = ["make", "demo", *told.stdout.split()]
    assert words_in(tmp_path / "demo.svg") == shown
    assert words_in(ROOT / "docs/demo.svg") == shown, (
        "draw it again: .venv/bin/python -m scripts.demo --picture docs/demo.svg"
    )


def test_the_demo_fails_if_its_story_does_not_come_true(tmp_path):
    policy = shutil.copytree(ROOT / "etc", tmp_path / "etc") / "policy.yaml"
    policy.write_text(policy.read_text().replace("capacity: 2", "capacity: 3"))
    told = demo(tmp_path)
    assert told.returncode == 1
    assert "carol got 200 instead of 488" in told.stderr


@pytest.fixture
def playground(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))
    with subprocess.Popen(
        [sys.executable, "-m", "scripts.playground"],
        cwd=ROOT,
        stdout=subprocess.PIPE,
        text=True,
        start_new_session=True,
        # A shell ignores it in background jobs, and children inherit that.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        try:
            yield process
        finally:
            process.terminate()


def test_make_run_suggests_commands_that_work_and_ctrl_c_ends_it_all(playground):
    advice = ""
    while "Ctrl-C" not in advice:
        line = playground.stdout.readline()
        assert line, "it ended"
        advice += line
    calls = re.findall(r"\.venv/bin/rpctl (call.*?) +# (.*)", advice)
    assert [promise for _, promise in calls] == ["answered", "403", "answered, marked esnet.1"]
    for (command, promise), shown in zip(
        calls, ("Priority: dsn.flash", "< 403", "Priority: esnet.1"), strict=True
    ):
        called = rpctl(*shlex.split(command))
        assert (called.returncode == 0) == promise.startswith("answered"), called.stdout
        assert (shown if called.returncode else f"X-Received-{shown}") in called.stdout
    status = shlex.split(re.search(r"\.venv/bin/rpctl (status.*)", advice)[1])
    assert status == ["status"]
    assert "Pool trunk" in rpctl(*status).stdout

    link = playground_link()
    state_dir = link.resolve()
    assert len(processes_naming(state_dir)) > 4
    os.killpg(playground.pid, signal.SIGINT)
    assert playground.wait(30) == 0
    until(lambda: not processes_naming(state_dir))
    assert not state_dir.exists()
    assert not link.is_symlink()


def test_the_readmes_calls_print_what_it_shows(playground):
    via = re.search(r"udp:\S+\d", playground.stdout.readline())[0]
    while "Ctrl-C" not in (line := playground.stdout.readline()):
        assert line, "it ended"
    console = re.search(r"```console\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[1]
    examples = [example.splitlines() for example in console.split("$ .venv/bin/rpctl ")[1:]]
    assert len(examples) == 2
    for command, *shown in examples:
        printed = rpctl(*shlex.split(command), "--proxy", via).stdout.splitlines()
        assert [line for line in printed if line in shown][: len(shown)] == shown


def test_the_documented_serve_command_starts(tmp_path):
    command = re.search(
        r"```sh\nrpctl (.*?)```", (ROOT / "docs/guides/proxy.md").read_text(), re.DOTALL
    )[1]
    command = re.sub(r":\d{4}\b", lambda _: f":{free_port()}", command.replace("\\\n", ""))
    arguments = shlex.split(command.replace("/tmp/rp-state", str(tmp_path)))
    with subprocess.Popen([RPCTL, *arguments], cwd=ROOT, stdout=subprocess.PIPE) as server:
        try:
            assert server.stdout.readline().startswith(b"Listening on")
        finally:
            server.terminate()
    assert server.returncode == 0
