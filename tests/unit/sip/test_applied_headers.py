import pytest

from rp_module.sip.applied_headers import scripts_lines
from rp_module.sip.message import Message

FORGED, OWN = "<sip:chief@example.com>", "<sip:alice@example.com>"
LENGTH = None


def request(*lines):
    fields = [f"P-Asserted-Identity: {line}" if line else "Content-Length: 0" for line in lines]
    return Message(
        "\r\n".join(["INVITE sip:bob@example.com SIP/2.0", "To: <sip:b>", *fields, "", ""])
    )


def own_lines(arrived, applied):
    applied.arrived = arrived
    return scripts_lines(applied, "p-asserted-identity")


@pytest.mark.parametrize(
    ("arrived", "applied", "own"),
    [
        ([LENGTH], [LENGTH, OWN], [OWN]),
        ([FORGED, LENGTH], [FORGED, LENGTH], []),
        ([FORGED, LENGTH], [FORGED, LENGTH, OWN], [OWN]),
        ([FORGED, LENGTH], [OWN, LENGTH], [OWN]),
        ([OWN, LENGTH], [LENGTH, OWN], [OWN]),
        ([OWN, LENGTH], [OWN, LENGTH, OWN], [OWN]),
        ([f'"Chief" {OWN}'], [OWN, f'"Chief" {OWN}'], [OWN]),
        # The script has only tidied the caller's line, or something else.
        ([f'"Chief" {FORGED}', LENGTH], [FORGED, LENGTH], []),
        ([f"{FORGED}, <tel:+1>"], [FORGED, "<tel:+1>"], []),
        ([FORGED, LENGTH], ["<sip:chief@carrier.example.net>", LENGTH], []),
        (["<tel:202-555-01-23>"], ["<sip:+12025550123@example.com>"], []),
        (["<sip:chi%65f@example.org>"], [FORGED], []),
        ([FORGED, LENGTH], [FORGED], []),
        ([FORGED], [LENGTH, FORGED], []),
        ([OWN, LENGTH, FORGED], [LENGTH, FORGED], []),
    ],
)
def test_only_lines_that_the_sender_cannot_have_written_are_the_scripts(arrived, applied, own):
    assert own_lines(request(*arrived), request(*applied)) == own


def test_no_line_is_the_scripts_if_the_request_was_not_seen_or_hid_one():
    hiding = Message(
        request(LENGTH).text.replace("To:", f"X: y\rP-Asserted-Identity: {OWN}\r\nTo:")
    )
    assert hiding.hides_marks
    for arrived in (None, hiding):
        assert own_lines(arrived, request(OWN)) == []
