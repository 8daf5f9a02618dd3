"""What the cfg settles alone comes out just as if Python had judged it."""

import random
import re

from tests.live.phones import until

POLICY = """
    version: 1
    namespaces: [esnet, ets]
    unauthenticated: strip
    emergency: {numbers: ["911", "112"]}
    access_numbers: [{prefix: "+1710", value: ets.0}, {prefix: "*272", value: ets.4}]
"""
# No request here comes from this peer, but a default anywhere sends every request to Python.
NO_FAST_PATH = POLICY + "    peers: {absent: {addresses: [127.0.9.9], default: ets.4}}\n"

USERS = [
    *("bob", "_x", "911", "112", "9110", "91", "+911", "9-1-1", "%39%31%31", "911:pw", "a911"),
    *("+17105550100", "+1-710-555-0100", "%2B17105550100", "+12025550123", "*2725", "(911)"),
    *("911;phone-context=+1", "7105550100;phone-context=+1", "bob;x=911", "1.1.2"),
]
FORMS = [
    *("sip:{}@example.com", "SIP:{}@example.com;user=phone", "sip:{}@127.0.0.1;user=dialstring"),
    *("tel:{}", "sip:example.com", "urn:service:sos", "URN:service:SOS.fire", "urn:service:x"),
]
HEADERS = [
    *("Priority: urgent", "PRIORITY : PSAP-Callback", "resource-priority : ets.0", "Subject: x"),
    *("Resource-Priority:", "P-Asserted-Identity: <sip:x@example.com>", "Require: 100rel"),
    *(
        "Require: timer,\r\n Resource-Priority",
        "Identity: a.b.c;ppt=rph",
        "Route: <sip:127.0.0.1:9;lr>",
    ),
]


def refusals(phone, call):
    phone.catch_up()
    return [message for message in phone.unread if call.owns(message) and message.status >= 200]


def result(proxy, phone, method, uri, headers):
    call = phone.send(None, *headers, method=method, uri=uri, to="sip:bob@example.com")
    until(lambda: proxy.callee.requests(method, call) or refusals(phone, call))
    if refusals(phone, call):
        return call.response().status
    request = proxy.passes(call, method)
    del request.fields["via"]
    return re.sub(r"[0-9a-f]{16,}|:\d{4,5}", "", repr((request.start_line, request.fields)))


def test_generated_requests_give_the_same_result_on_both_paths(start_proxy):
    proxies = [start_proxy(POLICY), start_proxy(NO_FAST_PATH)]
    phones = [proxy.phone() for proxy in proxies]
    generator = random.Random(4412)
    for _ in range(400):
        uri = generator.choice(FORMS).format(generator.choice(USERS))
        headers = generator.sample(HEADERS, generator.choice([0, 0, 0, 1, 2]))
        case = generator.choice(["INVITE", "INVITE", "MESSAGE", "REGISTER"]), uri, headers
        fast, full = (result(*ends, *case) for ends in zip(proxies, phones, strict=True))
        assert fast == full, case
    fast, full = (re.findall("^rp_requests_total.*", p.scrape(), re.MULTILINE) for p in proxies)
    assert fast == full
    assert proxies[0].counted(value="none.none") > 100
    assert proxies[0].counted(value="esnet.1") > 20


def test_a_plain_call_never_reaches_python(start_proxy):
    proxy = start_proxy(POLICY, way="native", started=False)
    proxy.script_addition = (
        "\nfrom rp_module.hosts import gate, sequels\n"
        "gate.Gate.judge = sequels.Sequels.request = sequels.Sequels.response = lambda *_: 1 / 0\n"
    )
    proxy.start()
    for uri in ("sip:bob@example.com", "sip:+12025550123@example.com"):
        caller, callee = proxy.connect(proxy.phone(), uri=uri)
        caller.hang_up(callee)
    assert (proxy.counted("accepted"), proxy.metric("rp_errors_total")) == (2, 0)
