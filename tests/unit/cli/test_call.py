"""rpctl call, against the callee of the playground and no proxy."""

import threading

import pytest
from click.testing import CliRunner

from rp_module.cli.main import main
from rp_module.phone.callee import answer, listening
from rp_module.phone.line import Line


@pytest.fixture
def callee():
    line, heard, done = listening("127.0.0.1"), [], threading.Event()

    def listen():
        while not done.is_set():
            if request := line.receive(0.05):
                heard.append(request)
                answer(line, request)

    thread = threading.Thread(target=listen)
    thread.start()
    yield line, heard
    done.set()
    thread.join()
    line.close()


def call(line, *arguments):
    arguments = ["call", "--proxy", f"udp:{line.address}", "--timeout", "5", *arguments]
    return CliRunner().invoke(main, arguments, catch_exceptions=False)


def test_a_number_may_have_spaces_and_a_user_its_scheme(callee):
    line, heard = callee
    assert call(line, "+1 202 555 0123", "--user", "sip:chief@example.org").exit_code == 0
    assert heard[0].uri == "sip:+12025550123@example.com"
    assert heard[0].first("from").startswith("<sip:chief@example.org>")


def test_the_callee_outlives_what_is_not_sip(callee):
    line, _ = callee
    stranger = Line.to("udp", line.socket.getsockname())
    for text in ("\r\n\r\n", "hello there"):
        stranger.send(text)
    stranger.close()
    assert call(line).exit_code == 0


@pytest.mark.parametrize(
    ("option", "value"),
    [("--proxy", "udp:127..0.1:5060"), ("--source", "127..0.1"), ("--hold", "inf")],
)
def test_a_bad_option_is_named(callee, option, value):
    result = call(callee[0], option, value)
    assert result.exit_code == 2
    assert f"Invalid value for '{option}'" in result.output
