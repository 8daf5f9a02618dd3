"""Whole calls from SIPp, an independent user agent, and from `rpctl call`."""

import subprocess
import threading
from pathlib import Path

import pytest

from rp_module.phone.callee import keep_answering
from tests.live.servers import free_port, rpctl
from tests.live.tls import Authority

CHIEF = "--user", "chief@example.com", "--password", "secret"


@pytest.fixture
def start_answered(start_proxy):
    """A proxy whose next hop answers every call."""
    stop, threads = threading.Event(), []

    def start(namespace, ceiling, **options):
        proxy = start_proxy(
            f"""
            version: 1
            namespaces: [{namespace}]
            peers: {{core: {{addresses: [127.0.0.2], allow: [{ceiling}]}}}}
            users: [{{id: "sip:chief@example.com", allow: [{ceiling}]}}]
            """,
            subscribers=["chief@example.com"],
            **options,
        )
        arguments = proxy.callee.line, lambda: not stop.is_set()
        threads.append(threading.Thread(target=keep_answering, args=arguments))
        threads[-1].start()
        return proxy

    yield start
    stop.set()
    for thread in threads:
        thread.join()


@pytest.mark.parametrize(
    ("scenario", "namespace", "ceiling"),
    [("simple", "dsn", "dsn.flash"), ("retry", "q735", "q735.3")],
)
def test_the_flows_of_section_7_with_sipp(start_answered, tmp_path, scenario, namespace, ceiling):
    # With two workers a 200 can overtake its 180, and SIPp then gives up.
    proxy = start_answered(namespace, ceiling, workers=1)
    command = [
        *(
            "sipp",
            proxy.address.partition(":")[2],
            "-sf",
            Path(__file__).parents[1] / "sipp" / f"{scenario}.xml",
        ),
        *(
            "-i",
            "127.0.0.2",
            "-bind_local",
            "-p",
            free_port(),
            "-ci",
            "127.0.0.1",
            "-cp",
            free_port(),
        ),
        *("-m", 5, "-r", 50, "-nostdin", "-timeout", 20, "-timeout_error"),
    ]
    sipp = subprocess.run(list(map(str, command)), cwd=tmp_path, capture_output=True, text=True)
    assert sipp.returncode == 0, sipp.stderr
    assert proxy.counted("accepted", ceiling) == 5


def test_rpctl_call_shows_each_response_and_answers_a_challenge(start_answered):
    proxy = start_answered("dsn, ets", "dsn.flash, ets.0")
    answered = rpctl("call", "--proxy", proxy.address, "-p", "dsn.flash", "-p", "ets.1", *CHIEF)
    assert answered.returncode == 0
    assert answered.stdout.index("< 407") < answered.stdout.index("< 200 OK")
    assert "X-Received-Priority: dsn.flash, ets.1\n> BYE\n< 200 OK" in answered.stdout
    refused = rpctl("call", "--proxy", proxy.address, "-p", "dsn.flash-override", *CHIEF)
    assert refused.returncode == 1
    assert "< 403 Forbidden\n    Accept-Resource-Priority: dsn.flash, " in refused.stdout


def test_rpctl_call_may_retry_with_a_value_that_was_offered(start_answered):
    proxy = start_answered("q735", "q735.3")
    call = "call", "--proxy", proxy.address, "-p", "dsn.flash", "--require", *CHIEF
    assert rpctl(*call).returncode == 1
    retried = rpctl(*call, "--retry")
    assert retried.returncode == 0
    assert retried.stdout.index("< 417") < retried.stdout.index("X-Received-Priority: q735.4")


@pytest.mark.parametrize("transport", ["tcp", "tls"])
def test_rpctl_call_over_a_connection(start_answered, tmp_path, transport):
    authority = Authority(tmp_path)
    proxy = start_answered(
        "dsn", "dsn.flash", listen=(transport, "udp"), options=authority.serve_options()
    )
    call = rpctl(
        "call", "--proxy", proxy.address, "--tls-ca", authority.path, "-p", "dsn.flash", *CHIEF
    )
    assert (call.returncode, call.stderr) == (0, "")
