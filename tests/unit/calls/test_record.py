from msgspec.structs import replace

from rp_module.calls.record import pack, unpack
from rp_module.calls.requests import as_received


def test_a_stored_dialog_of_format_1_still_gives_its_byes():
    fields = [
        *("1", "c", "sip:b@h", "1:2 SIP/2.0/UDP a;branch=z", "<sip:a@h>;tag=x", "<sip:b@h>;tag=y"),
        *("1", "3", "<sip:a@10.0.0.1>", "", "udp:192.0.2.1:7", "udp:192.0.2.9:5060", "0"),
        *(
            "<sip:b@b.example>",
            "<sip:p.example;lr>,<sip:192.0.2.9;lr;rpriority=0>",
            "udp:192.0.2.2:5060",
        ),
        *("udp:192.0.2.9:5060", "5", "confirmed", "00"),
    ]
    dialog = unpack("\0".join(fields).encode())
    to_caller, to_callee = (as_received(dialog, "BYE", to_caller) for to_caller in (True, False))
    assert (to_caller.uri, to_caller.next_hop) == (
        "sip:a@10.0.0.1",
        "sip:192.0.2.1:7;transport=udp",
    )
    assert (to_callee.uri, to_callee.next_hop) == ("sip:b@b.example", "sip:p.example;lr")
    assert (to_callee.socket, to_callee.headers) == (
        "udp:192.0.2.9:5060",
        "Route: <sip:p.example;lr>\r\nFrom: <sip:a@h>;tag=x\r\nTo: <sip:b@h>;tag=y\r\n"
        "Call-ID: c\r\nCSeq: 13 BYE\r\n",
    )
    assert [(invite.handle, invite.via) for invite in dialog.invites] == [
        ("1:2", "SIP/2.0/UDP a;branch=z")
    ]
    tracked = replace(
        dialog,
        per_call_values=("esnet.1", "ets.0"),
        early_callee="<sip:b@h>;tag=z\0\udcff",
        emergency_kind="emergency",
        next_hops=("sip:a", "sip:b"),
    )
    assert unpack(pack(tracked)) == tracked
