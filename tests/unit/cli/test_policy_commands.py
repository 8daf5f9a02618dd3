import json
import os
import pty
import subprocess
import sys
from contextlib import suppress

import jsonschema
import pytest
import yaml
from click.testing import CliRunner

from rp_module.cli.init import PROFILES
from rp_module.cli.main import main
from rp_module.policy.json_schema import policy_schema
from rp_module.shipped import SHIPPED
from tests.unit.policy.policies import HEAD, write


def rpctl(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)


def test_check_prints_one_line_for_a_good_policy(tmp_path):
    path = write(tmp_path, "users: [{id: 1}]")
    result = rpctl("check", path)
    assert result.exit_code == 0
    assert result.output == (
        f"{path}: ok: 4 namespaces, 20 r-values, 0 peers, 1 user, 0 routes, 0 pools\n"
    )


def test_check_exits_1_with_a_line_for_each_fault(tmp_path):
    result = rpctl("check", write(tmp_path, "mod: monitor\nmalformed: drop"))
    assert (result.exit_code, len(result.output.splitlines())) == (1, 2)
    assert rpctl("check", tmp_path / "absent.yaml").exit_code == 1


def test_check_shows_progress_on_a_terminal_only(tmp_path):
    (tmp_path / "many.csv").write_text("id,allow\n" + "1,ets.0\n" * 25_000)
    path = write(tmp_path, "tables: [{csv: many.csv}]")
    command = [sys.executable, "-c", "from rp_module.cli.main import main; main()", "check", path]
    assert subprocess.run(command, capture_output=True, check=True).stderr == b""
    screen, terminal = pty.openpty()
    shown = b""
    with subprocess.Popen(command, stdout=terminal, stderr=terminal, env={"TERM": "xterm"}):
        os.close(terminal)
        with suppress(OSError):  # how Linux says that the other end is closed
            while chunk := os.read(screen, 4096):
                shown += chunk
    os.close(screen)
    assert b"many.csv" in shown


@pytest.mark.parametrize("profile", PROFILES)
def test_init_writes_a_policy_that_passes_check_and_the_schema(tmp_path, profile):
    path = tmp_path / "policy.yaml"
    assert rpctl("init", "--profile", profile, path).exit_code == 0
    assert rpctl("check", path).exit_code == 0
    assert path.read_text() == rpctl("init", "--profile", profile, "-").output
    assert (SHIPPED / "etc" / "policy.schema.json").as_uri() in path.read_text()
    jsonschema.validate(yaml.safe_load(path.read_text()), policy_schema())


def test_init_replaces_a_file_only_when_forced(tmp_path):
    path = write(tmp_path)
    assert (rpctl("init", path).exit_code, path.read_text()) == (1, HEAD)
    assert rpctl("init", "--force", path).exit_code == 0
    assert path.read_text() != HEAD
    assert "cannot write" in rpctl("init", tmp_path / "absent" / "policy.yaml").output


def test_the_shipped_schema_is_the_generated_one():
    shipped = json.loads((SHIPPED / "etc" / "policy.schema.json").read_text())
    assert json.loads(rpctl("schema").output) == shipped, "rpctl schema > etc/policy.schema.json"
    jsonschema.Draft202012Validator.check_schema(shipped)


@pytest.mark.parametrize(
    "text", ["mod: monitor", "mode: dry", "malformed:", "pools: {p: {}}", "sessions: {probe: x}"]
)
def test_the_schema_refuses_what_the_loader_refuses(tmp_path, text):
    assert rpctl("check", write(tmp_path, text)).exit_code == 1
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate(yaml.safe_load(HEAD + text), policy_schema())


def test_explain_says_that_a_forwarded_identity_grants_nothing(tmp_path):
    path = write(tmp_path, "peers: {a: {addresses: 192.0.2.1, forwards_identity: true}}")
    request = ("--source", "192.0.2.1", "-H", "P-Asserted-Identity: <tel:+12025550123>")
    assert "goes on, but grants nothing" in rpctl("explain", "--policy", path, *request).output
