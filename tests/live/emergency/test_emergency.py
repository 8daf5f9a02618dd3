"""Emergency calls and access numbers, on the wire."""

import pytest

from rp_module.shipped import SHIPPED
from tests.live.messages import encode, sdp
from tests.live.phones import values
from tests.live.servers import HOST

CORE, ESINET = "127.0.0.2", "127.0.0.3"
SOS = "urn:service:sos"
POLICY = f"""
    version: 1
    namespaces: [dsn, esnet, ets]
    malformed: reject
    peers:
      core: {{addresses: [{CORE}], allow: [dsn.flash]}}
      esinet: {{addresses: [{ESINET}], allow: [esnet.3]}}
    emergency: {{numbers: ["911", "112"]}}
    access_numbers: [{{prefix: "+1710", value: ets.0}}]
"""


@pytest.fixture(scope="module")
def proxy(start_shared_proxy):
    return start_shared_proxy(POLICY, subscribers=["alice@example.com"])


@pytest.mark.parametrize("method", ["INVITE", "MESSAGE"])
@pytest.mark.parametrize(
    "uri",
    [
        SOS,
        "URN:Service:SOS",
        f"{SOS}.Police",
        f"{SOS}.animal-control",
        "sip:911@example.com",
        "sips:112@example.com",
        "sip:9-1-1@example.com;user=phone",
        "sip:%39%311@example.com",
        "sip:911;phone-context=+1@example.com;user=phone",
        "sip:911;phone-context=example.com@example.com;user=dialstring",
        "tel:911",
        "tel:(1)1.2;phone-context=+44",
    ],
)
def test_a_strangers_emergency_call_is_marked_and_keeps_its_request_uri(proxy, uri, method):
    request = proxy.passes(proxy.phone().send(uri=uri, method=method), method)
    if HOST == "opensips":  # it can relay this prefix only in lower case
        uri = uri.replace("URN:Service:", "urn:service:")
    assert (values(request), request.uri) == (["esnet.1"], uri)


def test_a_line_end_before_the_request_line_changes_nothing(proxy):
    call = proxy.phone().prepare(uri="sip:911@example.com")
    call.phone.line.send("\r\n" + call.leg.request("MESSAGE"))
    assert proxy.callee.incoming(call, "MESSAGE").values == ["esnet.1"]


@pytest.mark.parametrize(
    ("uri", "to"),
    [
        ("sip:bob@example.com", SOS),
        ("sip:bob@example.com", "sip:911@example.com"),
        ("urn:service:sossy", None),
        ("urn:service:test.sos", None),
        ("sip:9110@example.com", None),
        ("sip:1911@example.com", None),
        ("sip:sos@example.com", None),
    ],
)
def test_the_request_uri_alone_decides(proxy, uri, to):
    assert values(proxy.passes(proxy.phone().send(uri=uri, to=to))) == []


@pytest.mark.parametrize("source", [None, CORE], ids=["stranger", "peer"])
@pytest.mark.parametrize(
    "marks",
    ["esnet.4", "esnet.30", "esnet.0, esnet.2", "dsn.flash-override", "ets.0;x", "esnet", "\udcff"],
    ids=ascii,
)
def test_no_marking_gets_an_emergency_call_refused_or_challenged(proxy, marks, source):
    call = proxy.phone(source).send(marks, "Require: resource-priority", uri=SOS)
    assert values(proxy.passes(call)) == ["esnet.1"]


NAMED = 'Digest username="alice", realm="example.com"'
WHOLE = f'{NAMED}, nonce="n", uri="{SOS}", response="{"0" * 32}"'
BAD_CREDENTIALS = {
    "wrong": [WHOLE],
    "only a name": [NAMED],
    "no nonce": [WHOLE.replace("nonce", "other")],
    "no uri": [WHOLE.replace("uri", "other")],
    "no response": [WHOLE.replace("response", "other")],
    "no count": [f'{WHOLE}, qop=auth, cnonce="c"'],
    "no cnonce": [f"{WHOLE}, qop=auth, nc=00000001"],
    "another qop": [f'{WHOLE}, qop=auth-int, nc=00000001, cnonce="c"'],
    "another algorithm": [f"{WHOLE}, algorithm=SHA-256"],
    "open quote": [f'{WHOLE}, opaque="x'],
    "escaped quote": [f'{WHOLE}, opaque="x\\",y"'],
    "last comma": [f"{WHOLE},"],
    "no value": [f"{WHOLE}, opaque="],
    "stray bytes": [WHOLE.replace('"n"', '"\udcff\0"')],
    "after a broken line": ["Digest broken", WHOLE],
    "after an incomplete line": ['Digest realm="EXAMPLE.com"', WHOLE],
    "after another scheme": ["Bearer token", WHOLE],
}


@pytest.mark.parametrize("lines", BAD_CREDENTIALS.values(), ids=BAD_CREDENTIALS)
def test_bad_credentials_count_as_none(proxy, lines):
    headers = [f"Proxy-Authorization: {line}" for line in lines]
    assert values(proxy.passes(proxy.phone().send("esnet.4", *headers, uri=SOS))) == ["esnet.1"]
    assert values(proxy.passes(proxy.phone().send(None, *headers))) == []
    proxy.phone().send("esnet.4", *headers).response(407)


def test_the_same_marking_on_another_call_is_challenged(proxy):
    assert proxy.phone().send("esnet.4").response().status == 407


def test_authorized_values_stay_on_an_emergency_call(proxy):
    assert values(proxy.passes(proxy.phone(ESINET).send("esnet.3", uri=SOS))) == ["esnet.3"]
    request = proxy.passes(proxy.phone(CORE).send("dsn.flash", uri=SOS))
    assert sorted(values(request)) == ["dsn.flash", "esnet.1"]


@pytest.mark.parametrize(
    ("uri", "expected"),
    [
        ("tel:+1-710-555-0100", ["ets.0"]),
        ("sip:+17105550100@example.com;user=phone", ["ets.0"]),
        ("sip:+17115550100@example.com", []),
    ],
)
def test_an_access_number_marks_the_call_whoever_dials(proxy, uri, expected):
    assert values(proxy.passes(proxy.phone().send(uri=uri))) == expected


def test_emergency_and_test_calls_take_their_own_routes(start_proxy, new_callee, way):
    esrp, tester = new_callee(), new_callee()
    routes = f"""
    routes:
      - {{match: {{emergency: true}}, to: ["{esrp.uri}"]}}
      - {{match: {{prefix: "urn:service:test."}}, to: ["{tester.uri}"]}}
    """
    proxy = start_proxy(POLICY + routes, way=way)
    real = proxy.passes(proxy.phone().send(uri=f"{SOS}.fire"), callee=esrp)
    assert (real.uri, values(real)) == (f"{SOS}.fire", ["esnet.1"])
    test = proxy.passes(proxy.phone().send(uri="urn:service:test.sos"), callee=tester)
    assert (test.uri, values(test)) == ("urn:service:test.sos", [])


def test_a_location_of_20_kb_arrives_byte_for_byte_over_tcp(start_proxy, way):
    proxy = start_proxy(POLICY, way=way, listen=("tcp", "udp"))
    location = "<presence>" + "<note>Z\u00fcrich caf\udce9</note>\n" * 800 + "</presence>"
    body = (
        f"--part\r\nContent-Type: application/sdp\r\n\r\n{sdp('audio')}\r\n"
        "--part\r\nContent-Type: application/pidf+xml\r\nContent-ID: <here@example.com>\r\n\r\n"
        f"{location}\r\n--part--\r\n"
    )
    headers = [
        "Geolocation:  <cid:here@example.com>,\r\n <https://lis.example.com/a%20b>",
        "Geolocation-Routing: yes",
        "Call-Info: <https://example.com/d?x=1>;purpose=EmergencyCallData.DeviceInfo",
        "Content-Type: multipart/mixed;boundary=part",
    ]
    request = proxy.passes(proxy.phone().send("esnet.4", *headers, uri=SOS, body=body))
    arrived = proxy.callee.raw[request]
    assert len(encode(body)) > 20_000
    assert arrived.endswith(encode(f"\r\n\r\n{body}"))
    assert [line for line in headers if encode(f"\r\n{line}\r\n") not in arrived] == []
    assert values(request) == ["esnet.1"]


def test_a_strangers_route_header_cannot_steer_a_call_that_we_marked(start_proxy, new_callee, way):
    proxy, chosen = start_proxy(POLICY, way=way), new_callee()
    for uri in (SOS, f"sip:911@{chosen.line.address}", "tel:+17105550100"):
        for routes in ([chosen.uri], [proxy.uri, chosen.uri]):
            call = proxy.phone().send(uri=uri, routes=[f"<{route};lr>" for route in routes])
            request = proxy.passes(call)
            assert values(request) and "route" not in request.fields
    assert chosen.requests("INVITE") == []


def one_line(namespaces):
    return f"""
        version: 1
        namespaces: {namespaces}
        peers: {{core: {{addresses: [{CORE}], allow: [dsn.flash-override]}}}}
        routes: [{{pool: trunk}}]
        pools: {{trunk: {{capacity: 1, preempt: true}}}}
    """


@pytest.mark.parametrize(("namespaces", "marks"), [("[dsn, esnet]", ["esnet.1"]), ("[dsn]", [])])
def test_an_emergency_call_is_never_preempted(start_proxy, namespaces, marks):
    proxy = start_proxy(one_line(namespaces))
    caller, psap = proxy.connect(proxy.phone(), uri=SOS)
    assert values(psap.invite) == marks
    assert proxy.phone(CORE).send("dsn.flash-override").response().status >= 400
    assert proxy.callee.requests("BYE") == []
    caller.hang_up(psap)
    proxy.settles(0)


@pytest.mark.parametrize("transport", ["udp", "tcp"])
@pytest.mark.parametrize("size", [40_000, 60_000])
def test_a_very_large_emergency_call_goes_on(start_proxy, way, transport, size):
    proxy = start_proxy(
        "{version: 1, namespaces: [esnet]}", way=way, listen={transport: 0, "udp": 0}
    )
    body = f"<presence>{'x' * size}</presence>"
    kind = "Content-Type: application/pidf+xml"
    request = proxy.passes(proxy.phone().send(None, kind, uri="urn:service:sos", body=body))
    assert (values(request), request.body) == (["esnet.1"], body)


@pytest.mark.parametrize("namespaces", ["[esnet, ets]", "[ets]"])
def test_a_lost_emergency_call_says_so_everywhere(start_proxy, way, namespaces):
    proxy = start_proxy(
        f"""
        version: 1
        namespaces: {namespaces}
        routes: [{{pool: trunk}}]
        pools: {{trunk: {{capacity: 1, queue: {{length: 1, timeout: 1s}}}}}}
        """,
        way=way,
    )
    proxy.connect(proxy.phone())
    waiting = proxy.phone().send(uri="urn:service:sos")
    waiting.response(182)
    proxy.phone().send(uri="urn:service:sos").response(488)
    waiting.response(408)
    for outcome in ("blocked", "timeout"):
        assert proxy.metric("rp_emergency_calls_total", kind="emergency", outcome=outcome) == 1
        assert 'kind="emergency"' in proxy.logged(f"resource-priority: {outcome}")
        assert proxy.status()["emergency"][outcome] == 1
    assert proxy.metric("rp_emergency_calls_total") == 2


def test_a_script_may_make_the_transaction_of_an_emergency_call_itself(start_proxy):
    config = (SHIPPED / HOST / "examples" / "native.cfg").read_text()
    own = 'route(RP);\n\tif (!t_newtran()) { sl_send_reply(500, "No"); exit; }\n'
    if HOST == "kamailio":
        own = own.replace("500", '"500"')
    config = config.replace("route(RP);\n", own)
    proxy = start_proxy("{version: 1, namespaces: [esnet]}", way="native", config=config)
    proxy.connect(proxy.phone())  # shows that the script's branch route calls ours
    assert values(proxy.connect(proxy.phone(), uri="urn:service:sos")[1].invite) == ["esnet.1"]
