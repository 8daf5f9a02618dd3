import pytest

from rp_module.sip.message import Message, decode, encode


def test_names_are_folded_and_lines_joined():
    message = Message("INVITE sip:a SIP/2.0\r\nI : x \r\nX:1,\r\n 2\r\nx: 3\r\n\r\nY: body\r\n")
    assert (message.method, message.uri, message.status) == ("INVITE", "sip:a", 0)
    assert message.fields == {"call-id": ["x"], "x": ["1,\r\n 2", "3"]}
    assert (message.joined("x"), message.first("absent")) == ("1,\r\n 2,3", "")
    assert message.body == "Y: body\r\n"


def test_a_response_with_bare_line_feeds():
    message = Message("SIP/2.0 182 Queued\nCSeq: 7 INVITE\n\n")
    assert (message.status, message.cseq) == (182, 7)


def test_the_header_ends_where_the_hosts_end_it():
    assert Message("BYE sip:a SIP/2.0\r\nA: 1\r\n\rB: 2\r\n\r\n").fields == {"a": ["1"]}


@pytest.mark.parametrize("before", ["\n", "\r\n", "\r\n\r\n"])
def test_line_ends_before_the_start_line_are_ignored(before):
    message = Message(f"{before}INVITE tel:911 SIP/2.0\r\nTo: a\r\n\r\n")
    assert (message.method, message.uri, message.fields) == ("INVITE", "tel:911", {"to": ["a"]})


@pytest.mark.parametrize("space", "\x0b\x1c\x85\u00a0\u2003", ids=ascii)
def test_only_sips_own_spaces_end_the_request_uri(space):
    assert Message(f"INVITE\ttel:911{space}5550123 SIP/2.0\r\n").uri == f"tel:911{space}5550123"


def test_any_bytes_survive():
    data = bytes(range(256))
    assert encode(decode(data)) == data


@pytest.mark.parametrize("names", [("Call-ID", "i"), ("Via", "v"), ("To", "t"), ("Identity", "y")])
def test_usual_and_unusual_spellings_name_the_same_field(names):
    spellings = [spell(name) for name in names for spell in (str, str.lower, str.upper)]
    message = Message("BYE sip:a SIP/2.0\r\n" + "".join(f"{s}: {s}\r\n" for s in spellings))
    assert message.fields == {names[0].lower(): spellings}
