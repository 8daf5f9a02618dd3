"""The proxy's own requests follow what the dialog has shown of the way to each party."""

import pytest
from msgspec.structs import replace

from rp_module.calls import membership
from rp_module.calls.dialog import Ack, Dialog, Path
from rp_module.calls.record import pack, unpack
from rp_module.calls.requests import as_received, as_sent_by_caller
from rp_module.sip.message import Message

HERE, OWN = "udp:192.0.2.1:5060", "<sip:192.0.2.1;lr;rpriority=0>"
CALLER, CALLEE = "udp:8.8.8.1:7000", "udp:8.8.8.2:7000"
CALLEES_FLOW = "sip:8.8.8.2:7000;transport=udp"


def message(start, *lines, sender="<sip:a@h>;tag=x", to="<sip:b@h>;tag=y", cseq="1 INVITE"):
    head = [start, "Via: SIP/2.0/UDP a;branch=z", f"From: {sender}", f"To: {to}", "Call-ID: c"]
    return Message("\r\n".join([*head, f"CSeq: {cseq}", *lines, "", ""]))


def answered(contact="sip:b@8.8.8.2:7000", routes=OWN, **names):
    invite = message("INVITE sip:b@h SIP/2.0", "Contact: <sip:a@8.8.8.1:7000>", to="<sip:b@h>")
    answer = message("SIP/2.0 200 OK", f"Contact: <{contact}>", f"Record-Route: {routes}", **names)
    dialog = Dialog.of_invite(invite, (CALLER, HERE), "1:1")
    return unpack(pack(dialog.answered_by(answer, (CALLEE, HERE), 0, Ack.AWAITED)))


def acknowledged(dialog, uri, next_hop):
    return dialog.routed(message(f"ACK {uri} SIP/2.0", cseq="1 ACK"), False, uri, next_hop)


@pytest.mark.parametrize(
    ("contact", "by_flow"),
    [
        ("sip:b@8.8.8.2:5060", True),
        ("sip:b@8.8.4.4", False),
        ("sip:b@pbx.example.com", False),
        ("sip:b@192.168.1.2", True),
        ("sip:b@100.64.0.7", True),
        ("sip:b@browser.invalid", True),
    ],
)
def test_until_the_script_shows_the_way_a_contact_that_nat_could_hide_is_passed_over(
    contact, by_flow
):
    next_hop = as_received(answered(contact), "BYE", to_caller=False).next_hop
    assert next_hop == (CALLEES_FLOW if by_flow else contact)


def test_the_ack_shows_the_way():
    aliased = acknowledged(answered("sip:b@8.8.8.2:5060"), "sip:b@8.8.8.2:5060", CALLEES_FLOW)
    assert as_received(aliased, "BYE", to_caller=False).next_hop == CALLEES_FLOW
    assert as_sent_by_caller(aliased, "BYE").next_hop == CALLEES_FLOW
    plain = acknowledged(answered("sip:b@8.8.8.2"), "sip:b@8.8.8.2", "sip:b@8.8.8.2")
    assert as_received(plain, "BYE", to_caller=False).next_hop == "sip:b@8.8.8.2"
    on_the_lan = acknowledged(answered("sip:b@10.0.0.5"), "sip:b@10.0.0.5", "sip:b@10.0.0.5")
    assert as_received(on_the_lan, "BYE", to_caller=False).next_hop == "sip:b@10.0.0.5"
    assert as_sent_by_caller(on_the_lan, "BYE").next_hop == ""


def test_a_caller_cannot_lead_the_callees_bye_astray():
    dialog = answered("sip:b@10.0.0.5")
    assert acknowledged(dialog, "sip:b@8.8.4.4", "sip:b@8.8.4.4") == dialog
    dialog = acknowledged(dialog, "sip:b@10.0.0.5", CALLEES_FLOW)
    assert acknowledged(dialog, "sip:b@10.0.0.5", "sip:b@10.0.0.5").callee.path is Path.FLOW


def test_each_party_gets_the_names_that_it_knows():
    dialog = answered(sender="<sip:trunk@carrier>;tag=x", to="<sip:b@carrier>;tag=y")
    names = {
        "From: <sip:trunk@carrier>;tag=x\r\nTo: <sip:b@carrier>;tag=y": as_received(
            dialog, "BYE", to_caller=False
        ),
        "From: <sip:b@h>;tag=y\r\nTo: <sip:a@h>;tag=x": as_received(dialog, "BYE", to_caller=True),
        "From: <sip:a@h>;tag=x\r\nTo: <sip:b@h>;tag=y": as_sent_by_caller(dialog, "BYE"),
    }
    for lines, request in names.items():
        assert lines in request.headers


def test_a_strict_router_gets_its_own_uri_and_the_target_as_the_last_route():
    request = as_received(answered(routes=f"<sip:8.8.4.4;lr>, <sip:8.8.8.2>, {OWN}"), "BYE", False)
    assert (request.uri, request.next_hop) == ("sip:8.8.8.2", "sip:8.8.8.2")
    assert request.headers.startswith("Route: <sip:8.8.4.4;lr>\r\nRoute: <sip:b@8.8.8.2:7000>\r\n")


def test_the_callers_bye_has_the_routes_from_this_proxy_on():
    dialog = answered(routes=f"<sip:down;lr>, {OWN}, <sip:up;lr>")
    assert as_sent_by_caller(dialog, "BYE").headers.startswith(
        f"Route: {OWN}\r\nRoute: <sip:down;lr>\r\nFrom:"
    )


def test_a_refresh_from_elsewhere_moves_the_bye_but_not_the_values():
    dialog, elsewhere = replace(answered(), per_call_values=("ets.0",)), "udp:8.8.4.4:5060"
    again = message("INVITE sip:b@h SIP/2.0", "Contact: <sip:a@8.8.4.4>", cseq="2 INVITE")
    moved = unpack(pack(membership.refreshed(dialog, again, True, (elsewhere, HERE))))
    assert as_received(moved, "BYE", to_caller=True).next_hop == "sip:a@8.8.4.4"
    assert membership.proven(moved).caller == dialog.caller
