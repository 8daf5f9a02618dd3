import pytest

from rp_module.sip.sdp import active_media

OFFER = "v=0\r\nm=audio 9 RTP/AVP 0\r\nm=VIDEO 9/2 RTP/AVP 31\r\nm=text 0 RTP/AVP 98\r\n"
ONE_PART = f"--b\r\nContent-Type: application/sdp\r\n\r\n{OFFER}\r\n--b--\r\n"


def multipart(boundary, *parts):
    lines = "".join(
        f"--{boundary}\r\nContent-Type: {kind}\r\n\r\n{body}\r\n" for kind, body in parts
    )
    return f'multipart/mixed; boundary="{boundary}"', f"{lines}--{boundary}--\r\n"


@pytest.mark.parametrize(
    "content",
    [
        ("Application / SDP; charset=utf-8", OFFER),
        multipart("a b", ("text/plain", "m=image 9"), ("application/sdp", OFFER)),
        multipart("outer", multipart("inner", ("application/sdp", OFFER))),
        multipart("a", multipart("b", multipart("c", multipart("d", ("application/sdp", OFFER))))),
        ('multipart/mixed;x="y;boundary=z";boundary=b', ONE_PART),
        ('multipart/mixed;boundary="\\b"', ONE_PART),
        ("application/sdp", f"{OFFER}m=\u017fideo 9 RTP/AVP 31\r\n"),
    ],
)
def test_streams_with_a_port_are_found(content):
    assert active_media(*content) == ["audio", "video"]


def test_a_bundled_stream_needs_no_port_of_its_own():
    offer = "m=text 0 RTP/AVP 98\r\nm=video 0 RTP/AVP 31\r\na=mid:1\r\na=bundle-only\r\n"
    assert active_media("application/sdp", offer) == ["video"]


def test_a_cheap_offer_does_not_hide_a_dear_one():
    cheap = "m=audio 9 x\r\nm=audio 9 x\r\nm=audio 9 x\r\n"
    parts = multipart("b", ("application/sdp", cheap), ("application/sdp", OFFER))
    assert "video" in active_media(*parts)


@pytest.mark.parametrize(
    "content", [("", OFFER), ("application/sdp", "\r\n"), ("multipart/mixed", OFFER)]
)
def test_no_sdp_is_no_offer(content):
    assert active_media(*content) is None
