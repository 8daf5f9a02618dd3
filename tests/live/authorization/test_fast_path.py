"""What the cfg settles alone comes out just as if Python had judged it."""

import random
import re

import pytest

from tests.live.phones import until, values
from tests.live.request_uris import CARRIER_FORMS

POLICY = """
    version: 1
    namespaces: [esnet, ets]
    unauthenticated: strip
    unauthorized: strip
    peers:
      core: {addresses: [127.0.0.2], allow: [ets.1], asserts_identity: true}
      edge: {addresses: [127.0.0.3], allow: [ets.3]}
    emergency: {numbers: ["911", "112"]}
    access_numbers: [{prefix: "+1710", value: ets.0}, {prefix: "*272", value: ets.4}]
"""
# No request here comes from this user, but any user's default sends every request to Python.
NO_FAST_PATH = POLICY + '    users: [{id: "sip:absent@example.com", default: ets.4}]\n'
NOTES_EACH_JUDGEMENT = """
import KSR
from rp_module.proxy import initial_request as module
judge = module.authorize
module.authorize = lambda *a, **k: (KSR.notice("judged in Python\\n"), judge(*a, **k))[1]
"""
SOURCES = ["127.0.0.1", "127.0.0.2", "127.0.0.3"]
MARKS = [None, None, None, "ets.3", "ETS.3", "ets.1", "ets.0", "x.1, ets.3", "x.1", "<null>"]

USERS = [
    *("bob", "_x", "911", "112", "9110", "91", "+911", "9-1-1", "%39%31%31", "911:pw", "a911"),
    *("+17105550100", "+1-710-555-0100", "%2B17105550100", "+12025550123", "*2725", "(911)"),
    *("911;phone-context=+1", "7105550100;phone-context=+1", "bob;x=911", "1.1.2"),
    *("+9112345678", "+12025550123;npdi", "Bob", "urn%3Aservice%3Asos", "9911"),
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


def result(proxy, phone, method, uri, marks, headers):
    call = phone.send(marks, *headers, method=method, uri=uri, to="sip:bob@example.com")
    until(lambda: proxy.callee.requests(method, call) or refusals(phone, call))
    if refusals(phone, call):
        return call.response().status
    callee = proxy.callee.incoming(call, method)
    callee.reply("603 Decline", "Resource-Priority: ets.2")
    request = callee.request
    del request.fields["via"]
    seen = repr((request.start_line, request.fields, values(call.response(603))))
    return re.sub(r"\b[0-9a-f]{16,20}\b|:\d{4,5}", "", seen)


def test_generated_requests_give_the_same_result_on_both_paths(start_proxy):
    proxies = [start_proxy(POLICY), start_proxy(NO_FAST_PATH)]
    phones = {source: [proxy.phone(source) for proxy in proxies] for source in SOURCES}
    generator = random.Random(4412)
    for _ in range(700):
        uri = generator.choice(FORMS).format(generator.choice(USERS))
        uri = generator.choice([uri, "sip:bob@example.com"])
        headers = generator.sample(HEADERS, generator.choice([0, 0, 0, 1, 2]))
        method = generator.choice(["INVITE", "INVITE", "MESSAGE", "REGISTER"])
        case, source = (method, uri, generator.choice(MARKS), headers), generator.choice(SOURCES)
        fast, full = (result(*ends, *case) for ends in zip(proxies, phones[source], strict=True))
        assert fast == full, (source, case)
    fast, full = (re.findall("^rp_requests_total.*", p.scrape(), re.MULTILINE) for p in proxies)
    assert fast == full
    assert proxies[0].counted(value="none.none") > 100
    assert proxies[0].counted(value="esnet.1") > 20


def test_a_plain_call_never_reaches_python(start_proxy):
    proxy = start_proxy(POLICY, way="native", started=False)
    proxy.script_addition = (
        "\nfrom rp_module.proxy.runtime import Runtime\n"
        "Runtime.refresh = lambda *_: 1 / 0  # which is called for each message\n"
    )
    proxy.start()
    for uri in ("sip:bob@example.com", *CARRIER_FORMS):
        caller, callee = proxy.connect(proxy.phone(), uri=uri)
        caller.hang_up(callee)
    assert (proxy.counted("accepted"), proxy.metric("rp_errors_total")) == (
        1 + len(CARRIER_FORMS),
        0,
    )


@pytest.mark.kamailio
def test_a_peers_marks_reach_python_once_under_each_policy(start_proxy):
    proxy = start_proxy(POLICY, way="native", started=False)
    proxy.script_addition = NOTES_EACH_JUDGEMENT
    core = proxy.start().phone("127.0.0.2")
    for _ in range(3):
        caller, callee = proxy.connect(core, "ets.1", "P-Asserted-Identity: <sip:x@example.com>")
        callee.send("INFO", "Resource-Priority: ets.1")
        assert values(caller.expect("INFO")) == ["ets.1"]
        proxy.logged(f"cdr {caller.id} accepted ets.1 4")
    assert proxy.log.count("judged in Python") == 1
    assert proxy.counted("accepted", "ets.1") == 3
    assert proxy.reload(POLICY.replace("allow: [ets.1]", "allow: []")).returncode == 0
    assert (
        values(proxy.passes(core.send("ets.1", "P-Asserted-Identity: <sip:x@example.com>"))) == []
    )


@pytest.mark.kamailio
def test_under_egress_only_a_peers_unmarked_calls_skip_python(start_proxy):
    policy = """
        version: 1
        namespaces: [ets]
        peers:
          core: {addresses: [127.0.0.2], allow: [ets.1], forwards_identity: true}
          outside: {addresses: [127.0.0.1], egress: {strip: all}}
    """
    proxy = start_proxy(policy, way="native", started=False)
    proxy.script_addition = NOTES_EACH_JUDGEMENT
    core, identity = proxy.start().phone("127.0.0.2"), "P-Asserted-Identity: <sip:x@example.com>"
    for _ in range(3):
        assert proxy.passes(core.send(None, identity)).first("p-asserted-identity")
        assert not proxy.passes(proxy.phone().send(None, identity)).first("p-asserted-identity")
        assert values(proxy.passes(core.send("ets.1", identity))) == []
    assert proxy.log.count("judged in Python") == 1 + 3 + 3
