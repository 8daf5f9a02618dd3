"""rpctl answer, called by the test phones with no proxy between."""

import socket
import subprocess

import pytest

from tests.live.lines import Line
from tests.live.phones import Phone
from tests.live.servers import RPCTL, free_port, rpctl


@pytest.fixture
def answering():
    port = free_port()
    command = [RPCTL, "answer", "--listen", f"127.0.0.1:{port}"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as callee:
        phone = Phone(Line.to("udp", ("127.0.0.1", port)))
        try:
            assert callee.stdout.readline() == f"Answering on udp:127.0.0.1:{port}\n"
            yield phone, callee
        finally:
            phone.line.close()
            callee.terminate()


def printed(callee):
    callee.terminate()
    return callee.stdout.read().splitlines()


def test_it_shows_each_new_request_once_and_why_a_call_ended(answering):
    phone, callee = answering
    call = phone.send("ets.0, wps.1", "Call-Info: <urn:a>", "Call-Info: <urn:b>")
    phone.line.send(call.sent)
    assert call.response(200).first("x-received-priority") == "ets.0, wps.1"
    call.send("ACK")
    call.send("OPTIONS").response(200)
    call.send("BYE", "Reason: preemption;cause=1").response(200)
    assert printed(callee) == [
        "< INVITE sip:bob@example.com",
        "    Resource-Priority: ets.0, wps.1",
        "    Call-Info: <urn:a>",
        "    Call-Info: <urn:b>",
        "< BYE",
        "    Reason: preemption;cause=1",
    ]


def test_it_outlives_what_is_not_sip_and_prints_no_control_characters(answering):
    phone, callee = answering
    for text in ("\r\n\r\n", "hello", "INVITE\r\nVia: x\r\n\r\n", "\r\nVia: x\r\n\r\n"):
        phone.line.send(text)
    phone.send("\x1b[31m\udce9").response(200)
    assert printed(callee)[-1] == r"    Resource-Priority: \x1b[31m\udce9"


def test_a_port_in_use_is_named():
    with socket.socket(type=socket.SOCK_DGRAM) as other:
        other.bind(("127.0.0.1", 0))
        result = rpctl("answer", "--listen", f"127.0.0.1:{other.getsockname()[1]}")
    assert result.returncode == 1
    assert "already in use); choose another address with --listen" in result.stderr
