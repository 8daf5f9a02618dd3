"""A newcomer's first mistakes. Each gets one sentence with its remedy, and no traceback."""

import socket

import pytest

from tests.live.phones import until
from tests.live.servers import HOST, free_port, rpctl

SOUND = "version: 1\nnamespaces: [dsn]\n"


@pytest.fixture
def mistake(tmp_path):
    """Runs rpctl beside a sound policy.yaml, and returns its one line of complaint."""
    (tmp_path / "policy.yaml").write_text(SOUND)

    def run(*arguments):
        if arguments[0] == "serve":
            usual = {
                "--policy": "policy.yaml",
                "--state-dir": "state",
                "--listen": f"udp:127.0.0.1:{free_port()}",
                "--metrics": f"127.0.0.1:{free_port()}",
                "--host": HOST,
            }
            arguments += tuple(f"{k}={v}" for k, v in usual.items() if k not in arguments)
        result = rpctl(*arguments, cwd=tmp_path)
        assert result.returncode in (1, 2)
        usage = ("Usage: ", "Try 'rpctl ")
        (line,) = (
            line for line in result.stderr.splitlines() if line and not line.startswith(usage)
        )
        assert "; " in line, "no remedy"
        return line

    return run


def test_the_sip_port_is_in_use(mistake):
    with socket.socket(type=socket.SOCK_DGRAM) as other:
        other.bind(("127.0.0.1", 0))
        line = mistake("serve", "--listen", f"udp:127.0.0.1:{other.getsockname()[1]}")
    assert "already in use" in line and "--listen" in line


def test_the_metrics_port_is_in_use(mistake):
    with socket.create_server(("127.0.0.1", 0)) as other:
        line = mistake("serve", "--metrics", f"127.0.0.1:{other.getsockname()[1]}")
    assert "already in use" in line and "--metrics" in line


@pytest.mark.parametrize(
    "arguments",
    [
        ("check", "missing"),
        ("serve", "--policy", "missing"),
        ("serve", "--subscribers", "missing"),
        ("explain", "--policy", "missing"),
        ("install", ".", "--policy", "missing"),
        ("install", "missing", "--policy", "policy.yaml", "--state-dir", "state"),
    ],
    ids=" ".join,
)
def test_a_file_is_missing(mistake, arguments):
    assert "missing" in mistake(*arguments)


def test_the_yaml_holds_a_tab(mistake, tmp_path):
    (tmp_path / "policy.yaml").write_text(f"{SOUND}peers:\n\tcore: {{}}\n")
    line = mistake("serve")
    assert "policy.yaml:4: " in line and "tab" in line and "spaces" in line


def test_a_key_is_misspelt(mistake, tmp_path):
    (tmp_path / "policy.yaml").write_text(f"{SOUND}unauthorised: strip\n")
    assert mistake("check", "policy.yaml").endswith("did you mean 'unauthorized'?")


def test_the_state_directory_cannot_be_one(mistake):
    assert "as the state directory" in mistake("serve", "--state-dir", "policy.yaml/state")


@pytest.mark.parametrize("command", ["reload", "status"])
def test_no_server_runs_in_that_state_directory(mistake, command):
    assert "give the --state-dir that it was started with" in mistake(command, "--state-dir", "no")


def test_no_server_takes_the_test_call(mistake):
    assert "start the proxy" in mistake("call", "--proxy", f"udp:127.0.0.1:{free_port()}")


def test_a_second_server_is_given_the_same_state_directory(mistake, start_proxy):
    proxy = start_proxy(SOUND)
    assert "another server is using" in mistake("serve", "--state-dir", proxy.state_dir)
    proxy.passes(proxy.phone().send())
    assert proxy.counted("accepted") == 1


@pytest.mark.parametrize(
    ("option", "value", "remedy"),
    [
        ("--listen", "127.0.0.1:5060", "like udp:127.0.0.1:5060"),
        ("--next-hop", "127.0.0.1:5080", "like sip:127.0.0.1:5080"),
        ("--metrics", "9464", "like 127.0.0.1:9464"),
    ],
)
def test_an_address_lacks_a_part(mistake, option, value, remedy):
    assert remedy in mistake("serve", option, value)


def test_a_bad_policy_stops_the_start(start_proxy, way):
    proxy = start_proxy(f"{SOUND}unauthorised: strip\n", way=way, started=False)
    proxy.launch()
    assert proxy.process.wait(30) != 0
    until(lambda: not proxy.processes())
    (line,) = (line for line in proxy.log.splitlines() if "policy.yaml:3: " in line)
    assert line.endswith("did you mean 'unauthorized'?")
    assert proxy.log.count("ERROR") + proxy.log.count("Error") == 1


def test_a_drop_ins_metrics_port_is_in_use(start_proxy):
    proxy = start_proxy(SOUND, way="native", started=False)
    with socket.create_server(("127.0.0.1", int(proxy.metrics.rpartition(":")[2]))):
        proxy.launch()
        assert proxy.process.wait(30) != 0
    assert "choose another address with --metrics" in proxy.log
