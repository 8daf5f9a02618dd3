"""The test phones themselves: other tests are only as good as what these can see."""

import subprocess
import sys
from pathlib import Path

import pytest

from tests.live.messages import Message, address_tag, address_uri, frame, split_addresses

START = "INVITE sip:bob@example.com SIP/2.0\r\n"


def test_the_phones_load_nothing_of_the_product():
    listing = "import sys, tests.live.side_by_side, tests.soak.traffic; print(*sys.modules)"
    loaded = subprocess.check_output(
        [sys.executable, "-c", listing], cwd=Path(__file__).parents[3], text=True
    )
    assert "tests.live.messages" in loaded.split()
    assert "rp_module" not in loaded


@pytest.mark.parametrize("line_end", ["\r\n", "\n", "\r", "\r\r\n"])
@pytest.mark.parametrize("name", ["Resource-Priority:", "RESOURCE-priority \t: "])
def test_a_header_is_seen_after_any_line_end(line_end, name):
    message = Message(f"{START}v: SIP/2.0/UDP a{line_end}{name}dsn.flash\r\n\r\n")
    assert message.fields == {"via": ["SIP/2.0/UDP a"], "resource-priority": ["dsn.flash"]}


def test_every_byte_of_a_value_and_of_the_body_survives():
    value, body = "a\rb\0\udce9\u00a0,\r\n c", "\r\n\udcff\0\rX: y\r\n"
    message = Message(f"\r\n{START}X: {value}\r\nno colon\r\nX:\r\n\r\n{body}")
    assert (message.fields, message.body) == ({"x": [value, ""], "": ["no colon"]}, body)
    assert (message.method, message.uri, message.status) == ("INVITE", "sip:bob@example.com", 0)


def test_a_stream_is_cut_where_the_length_says():
    first = f"{START}l: 5\r\n\r\n\r\n\r\n.".encode()
    assert [frame(first[:cut])[0] for cut in range(len(first))] == [b""] * len(first)
    assert frame(b"\r\n\r\n" + first + b"SIP/") == (first, b"SIP/")


def test_quotes_and_brackets_hide_separators():
    tricky = r'"a\", <b>;tag=no" <sip:c,d@e;tag=no>;x=1; TAG=yes'
    assert split_addresses(f"{tricky},\r\n sip:f;tag=2") == [tricky, "sip:f;tag=2"]
    assert (address_uri(tricky), address_tag(tricky)) == ("sip:c,d@e;tag=no", "yes")
    assert (address_uri("sip:f;tag=2"), address_tag("<sip:f>")) == ("sip:f", "")
