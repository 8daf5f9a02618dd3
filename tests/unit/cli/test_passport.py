import json
import stat

import pytest
from click.testing import CliRunner

from rp_module.cli.main import main
from tests.live.certificate_server import CertificateServer
from tests.unit.passport.rfc_examples import RFC_8224, RFC_8225, RFC_8443
from tests.unit.passport.tokens import CALLEE, CALLER, claims, identity
from tests.unit.passport.trust import CA, NOW, SIGNER

PARTIES = ["--from", f"+{CALLER}", "--to", f"sip:+{CALLEE}@example.com"]


def rpctl(*arguments, stdin=None):
    arguments = ["passport", *map(str, arguments)]
    return CliRunner().invoke(main, arguments, input=stdin, catch_exceptions=False)


@pytest.fixture
def server():
    with CertificateServer() as running:
        yield running


@pytest.fixture
def trial(tmp_path):
    assert rpctl("make-ca", tmp_path).exit_code == 0
    return ["--policy", tmp_path / "policy.yaml"]


def test_what_a_new_ca_signs_it_verifies(trial):
    header = rpctl("sign", *trial, *PARTIES, "--value", "esnet.0", "--callback").stdout
    result = rpctl("verify", "-", *trial, *PARTIES, "--callback", stdin=header)
    assert result.exit_code == 0
    assert result.stdout == "valid: grants esnet.0, and vouches for psap-callback\n"


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        (["--value", "esnet.2"], "values"),
        (["--at", 1], "stale"),
        (["--from", "sip:other@example.com"], "orig"),
        (["--request-uri", "+12025550199"], "dest"),
    ],
)
def test_verify_gives_the_reason_for_a_failure(trial, options, reason):
    parties = ["--from", CALLER, "--to", "911"]
    header = rpctl("sign", *trial, *parties, "--value", "esnet.1").stdout
    result = rpctl("verify", header, *trial, *parties, *options)
    assert result.exit_code == 1
    assert result.stdout.startswith(f"invalid ({reason}): The ")


def test_verify_fetches_an_allowed_certificate(tmp_path, server):
    (tmp_path / "ca.pem").write_bytes(CA.chain_pem)
    (tmp_path / "https.pem").write_bytes(server.https_ca)
    authority = {"ca": "ca.pem", "allow": ["ets.0"], "x5u": [server.prefix]}
    passport = {"authorities": [authority], "https_ca": "https.pem"}
    policy = tmp_path / "policy.yaml"
    policy.write_text(json.dumps({"version": 1, "namespaces": ["ets"], "passport": passport}))
    header = identity(SIGNER, claims(NOW), server.serve("a.pem", SIGNER.chain_pem))
    result = rpctl("verify", header, "--policy", policy, *PARTIES, "--at", NOW)
    assert (result.stdout, server.requests) == ("valid: grants ets.0\n", ["/a.pem"])


@pytest.mark.parametrize("example", [RFC_8224, RFC_8225], ids=["8224", "8225"])
def test_the_examples_of_the_rfcs_decode(example):
    result = rpctl("decode", example)
    shown = json.loads(result.stdout)
    assert result.exit_code == 0
    assert shown["header"]["x5u"] == "https://cert.example.org/passport.cer"
    assert shown["payload"]["dest"] == {"uri": ["sip:alice@example.com"]}


def test_the_broken_example_of_rfc_8443_is_shown_as_far_as_it_goes():
    result = rpctl("decode", "-", stdin=RFC_8443)
    shown = json.loads(result.stdout)
    assert shown["header"]["ppt"] == shown["parameters"]["ppt"] == "rph"
    assert '"rph":{"auth":["ets.0","wps.0"]}' in shown["payload"]
    assert result.exit_code == 1
    assert "payload is not JSON" in result.stderr


def test_make_ca_keeps_keys_private_and_overwrites_nothing(trial, tmp_path):
    key = tmp_path / "signer.key"
    before = key.read_bytes()
    assert stat.S_IMODE(key.stat().st_mode) == 0o600
    assert "exists already" in rpctl("make-ca", tmp_path).stderr
    assert key.read_bytes() == before


def test_mistakes_get_one_line(trial, tmp_path):
    bare = tmp_path / "bare.yaml"
    bare.write_text("version: 1\nnamespaces: [ets]\n")
    sign = ["sign", *trial, *PARTIES, "--value"]
    mistakes = {
        "three parts": ["decode", "nonsense"],
        "not an r-value": [*sign, "ets"],
        "passport.sign.namespaces": [*sign, "dsn.flash"],
        "needs an esnet value": [*sign, "ets.0", "--callback"],
        "not a number": [*sign, "ets.0", "--to", "bob"],
        "no passport.sign": [*sign, "ets.0", "--policy", bare],
        "absent.yaml": [*sign, "ets.0", "--policy", tmp_path / "absent.yaml"],
        "no passport.authorities": ["verify", "a.b.c", *PARTIES, "--policy", bare],
        "not an https URL": ["make-ca", tmp_path / "new", "--x5u", "http://example.com/a"],
        "Cannot write": ["make-ca", bare / "below"],
    }
    for words, arguments in mistakes.items():
        result = rpctl(*arguments)
        [line] = result.stderr.splitlines()
        assert result.exit_code == 1
        assert words in line
