from rp_module.hosts.kamailio.differences import differences

# As $mbu renders record_route() before it knows the socket.
ROUTES = ["Record-Route: <sip:;r2=on;lr;ftag=x{}>", "Record-Route: <sip:h;r2=on;lr;ftag=x{}>"]


def request(*lines, body=""):
    return "\r\n".join(["INVITE sip:b@h SIP/2.0", *lines, f"Content-Length: {len(body)}", "", body])


def routes(parameters=""):
    return [line.format(parameters) for line in ROUTES]


def test_lines_are_removed_and_added_one_by_one():
    before, after = request("A: 1", "A: 2", "B: 1"), request("A: 2", "B: 2", "C: 1", "C: 1")
    assert list(differences(before, after)) == [
        ("remove line", "A", "1"),
        ("remove line", "B", "1"),
        ("append", "B", "2"),
        ("append", "C", "1"),
        ("append", "C", "1"),
    ]


def test_a_body_is_replaced_whole():
    before, after = (request("Content-Type: application/sdp", body=body) for body in ("a", "bb"))
    assert list(differences(before, after)) == [("body", "bb", "application/sdp")]


def test_record_route_is_left_to_rr_unless_it_was_preset():
    late, earlier = request(*routes(";did=1;nat=yes")), request(*routes(";did=1"))
    assert list(differences(request(), late)) == [
        ("record-route",),
        ("route parameters", ";did=1;nat=yes"),
    ]
    assert list(differences(earlier, late)) == [("route parameters", ";nat=yes")]
    assert list(differences(request(), request("Record-Route: <sip:h;lr>"))) == [
        ("insert", "Record-Route", "<sip:h;lr>")
    ]
