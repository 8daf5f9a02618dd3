"""`overload_control` as a client: what a next hop is offered, and how it is obeyed."""

import copy
import itertools
import time

import pytest

from rp_module.shipped import SHIPPED
from tests.live.messages import vias
from tests.live.overload.test_overload import CALLBACK, CORE
from tests.live.overload.test_signalling_server import READS_LISTS, told
from tests.live.phones import until
from tests.live.servers import rpctl

pytestmark = pytest.mark.kamailio

GATEWAY = "127.0.0.5"
POLICY = f"""
    version: 1
    namespaces: [esnet, ets]
    peers:
      core: {{addresses: [{CORE}], allow: [ets.0], asserts_identity: true}}
      gateway: {{addresses: [{GATEWAY}], overload_control: true}}
      plain: {{addresses: [127.0.0.6]}}
    emergency: {{numbers: ["911"]}}
    callbacks: {{psaps: ["sip:psap@example.org"]}}
"""
OFFER = {"oc": None, "oc-algo": '"loss,rate"' if READS_LISTS else '"loss"'}
_sequence = itertools.count(1000)


def loss(percent, validity=30_000, sequence=None):
    sequence = sequence or next(_sequence)
    return f';oc={percent};oc-algo="loss";oc-validity={validity};oc-seq={sequence}.0'


def rate(requests):
    return loss(requests).replace("loss", "rate")


def reply(end, feedback, status="603 Decline"):
    own, *others = end.request.fields["via"]
    own = own.replace(f";oc;oc-algo={OFFER['oc-algo']}", "") + feedback
    answered = copy.copy(end.request)
    answered.fields = {**answered.fields, "via": [own, *others]}
    return end.reply(status, to=answered)


def reaches(phone, callee, marks=None, *headers, feedback="", method="MESSAGE", **options):
    """Whether the request gets there. If not, it must get a 503 without Retry-After."""
    call = phone.send(marks, *headers, method=method, **options)

    def settled():
        callee.listen(0.002)
        phone.listen(0)
        finals = (message for message in phone.unread if message.status >= 200)
        requests = (message for message in callee.unread if message.method == method)
        return any(map(call.owns, (*finals, *requests)))

    until(settled)
    if arrived := any(map(call.owns, callee.unread)):
        reply(callee.incoming(call, method), feedback)
    assert "retry-after" not in call.response(603 if arrived else 503).fields
    return arrived


@pytest.fixture(scope="module")
def shared(start_shared_proxy):
    """It relays to the Request-URI, so each test has a next hop of its own."""
    script = (SHIPPED / "kamailio" / "examples" / "native.cfg").read_text()
    return start_shared_proxy(POLICY, way="native", config=script.replace("$du = NEXT_HOP;", "", 1))


@pytest.fixture
def send(shared, new_callee):
    phone, gateway = shared.phone(CORE), new_callee(GATEWAY)

    def request(*arguments, user="bob", callee=gateway, **options):
        return reaches(
            phone, callee, *arguments, uri=f"sip:{user}@{callee.line.address}", **options
        )

    request.gateway = gateway
    return request


def test_every_request_offers_it_and_those_of_a_dialog_are_never_held_back(
    start_proxy, new_callee, way
):
    gateway = new_callee(GATEWAY)
    proxy = start_proxy(POLICY, way=way, next_hop=gateway.uri)
    phone = proxy.phone(CORE)
    caller, callee = proxy.connect(phone, callee=gateway)
    ringing = phone.send("ets.0")
    rung = reply(gateway.incoming(ringing), loss(100), "180 Ringing")
    assert told(ringing.response(180)) == {}
    assert not reaches(phone, gateway, method="INVITE")
    caller.send("INVITE")
    callee.expect("INVITE")
    callee.pick_up(caller)
    caller.hang_up(callee)
    ringing.send("CANCEL")
    rung.cancelled()
    ringing.response(487)
    gateway.next(lambda request: request.method == "ACK" and ringing.owns(request))
    assert {request.method for request in gateway.heard} == {"INVITE", "ACK", "BYE", "CANCEL"}
    assert all(told(request) == OFFER for request in gateway.heard)
    until(lambda: (proxy.counted("shed"), proxy.counted()) == (1, 3))


def test_loss_holds_back_that_share(send):
    assert send(feedback=loss(25))
    assert sum(send() for _ in range(40)) == 30


def test_a_rate_is_not_exceeded(send):
    assert send(feedback=rate(20))
    start, sent = time.monotonic(), 0
    while time.monotonic() - start < 1:
        sent += send()
    assert 10 <= sent <= 6 + 20 * (time.monotonic() - start)


def test_ordinary_requests_go_first_then_the_lowest_rank_and_emergency_calls_last(send):
    kinds = {
        "ordinary": lambda: send(),
        "ets.4": lambda: send("ets.4"),
        "ets.0": lambda: send("ets.0"),
        "emergency": lambda: send(user="911"),
        "callback": lambda: send(None, *CALLBACK, method="INVITE"),
    }

    def sent_of_20(percent):
        until(lambda: send(user="911", feedback=loss(percent)))
        rounds = [[request() for request in kinds.values()] for _ in range(40)][20:]
        return list(map(sum, zip(*rounds, strict=True)))

    assert sent_of_20(10) == [10, 20, 20, 20, 20]
    assert sent_of_20(30) == [0, 10, 20, 20, 20]
    assert sent_of_20(50) == [0, 0, 10, 20, 20]
    *others, emergency, callback = sent_of_20(80)
    assert (others, emergency + callback) == ([0, 0, 0], 20)


def test_a_limit_ends_with_its_validity_which_is_half_a_second_by_default(send):
    start = time.monotonic()
    assert send(feedback=';oc=100;oc-algo="loss";oc-seq=5000.0')
    until(send, 3)
    assert time.monotonic() - start >= 0.5
    assert send(feedback=loss(50, sequence=4000))  # the old number has been forgotten too
    assert not all(send() for _ in range(4))


def test_only_a_later_response_changes_or_ends_a_limit(send):
    def limited_after(feedback):
        until(lambda: send(feedback=feedback))
        return sum(send() for _ in range(4)) < 4

    assert limited_after(loss(50, sequence=5000))
    assert limited_after(loss(0, validity=0, sequence=4999))
    assert limited_after(loss(0, validity=0, sequence=5000))
    assert not limited_after(loss(100, validity=0, sequence=5001))
    assert limited_after(loss(50, sequence=999_999_999_999))
    assert not limited_after(loss(0, validity=0, sequence=1))  # it has overflowed


@pytest.mark.parametrize(
    "feedback",
    [
        ';oc-algo="rate";oc-validity=9000;oc-seq=1.0',
        ';oc;oc-algo="rate";oc-validity=9000;oc-seq=1.0',
        loss(101),
        loss("-100"),
        loss(100, validity="soon"),
        loss(100).replace("loss", "window"),
        *[loss(100).replace("loss", "loss,rate")] * READS_LISTS,
    ],
)
def test_malformed_feedback_is_ignored(send, feedback):
    assert send(feedback=feedback)
    assert send()
    assert send()


def test_a_limit_is_for_one_address_and_port(send, new_callee):
    assert send(feedback=rate(0))
    assert not send()
    assert send(callee=new_callee(GATEWAY))


@pytest.mark.parametrize("address", ["127.0.0.6", "127.0.0.7"])
def test_nobody_else_is_offered_it_or_obeyed(send, new_callee, address):
    other = new_callee(address)
    assert send()
    gateways = dict(vias(send.gateway.heard[0])[0])["rphop"]
    for feedback in (loss(100), f";rphop={gateways}{loss(100)}"):
        assert send(callee=other, feedback=feedback)
    assert send(callee=other)
    assert send()
    assert [told(request) for request in other.heard] == [{}] * 3


def routed(first, second, pool=""):
    return POLICY + f'    routes: [{{to: ["{first.uri}", "{second.uri}"]{pool}}}]\n'


def test_a_routes_other_next_hop_is_used_before_refusing(start_proxy, new_callee, way):
    first, second = new_callee(GATEWAY), new_callee(GATEWAY)
    proxy = start_proxy(routed(first, second), way=way)
    phone = proxy.phone(CORE)
    assert reaches(phone, first, feedback=loss(100))
    assert reaches(phone, second, feedback=rate(0), method="INVITE")
    assert told(second.heard[0]) == OFFER
    assert not reaches(phone, second, uri="urn:service:sos", method="INVITE")
    assert len(first.heard) == len(second.requests("INVITE")) == 1
    assert proxy.metric("rp_peer_held_back_total", peer="gateway", result="diverted") == 1
    assert proxy.metric("rp_peer_held_back_total", peer="gateway", result="refused") == 1
    assert proxy.metric("rp_emergency_calls_total") == proxy.status()["emergency"]["shed"] == 1
    assert "emergency" in proxy.logged("held back")
    until(lambda: proxy.metric("rp_peer_next_hops", peer="gateway", state="limited") == 2)
    shown = rpctl("status", "--state-dir", proxy.state_dir).stdout
    assert "2 limited, 0 silent; 1 requests diverted, 1 refused" in shown


def test_a_failover_offers_it_only_where_it_belongs(start_proxy, new_callee, way):
    gateway, other = new_callee(GATEWAY), new_callee("127.0.0.6")
    policy = POLICY + (
        f'    routes: [{{match: {{prefix: "1"}}, to: ["{other.uri}", "{gateway.uri}"], pool: a}},\n'
        f'             {{to: ["{gateway.uri}", "{other.uri}"]}}]\n'
        "    pools: {a: {capacity: 1}}\n"
    )
    proxy = start_proxy(policy, way=way)
    phone = proxy.phone(CORE)
    call = phone.send()
    assert told(gateway.incoming(call).reply("503 Service Unavailable").request) == OFFER
    assert told(proxy.passes(call, callee=other)) == {}

    call = phone.send(uri="sip:1@example.com")
    assert told(other.incoming(call).reply("503 Service Unavailable").request) == {}
    end = gateway.incoming(call)
    assert told(end.request) == OFFER
    reply(end, loss(100))
    call.response(603)
    proxy.settles(0)

    call = phone.send(uri="sip:1@example.com")
    other.incoming(call).reply("503 Service Unavailable")
    call.response(503)
    proxy.settles(0)
    assert not gateway.requests("INVITE", call)


def test_a_next_hop_that_the_scripts_failure_route_chooses_is_obeyed(start_proxy, new_callee):
    script = (SHIPPED / "kamailio" / "examples" / "native.cfg").read_text()
    script = script.replace("$du = NEXT_HOP;", "", 1)
    away, voicemail = new_callee(), new_callee(GATEWAY)
    phone = start_proxy(POLICY, way="native", config=script, next_hop=voicemail.uri).phone()
    call = phone.send(uri=f"sip:bob@{away.line.address}")
    assert told(away.incoming(call).reply("480 Temporarily Unavailable").request) == {}
    assert told(reply(voicemail.incoming(call), loss(100)).request) == OFFER
    call.response(603)
    call = phone.send(uri=f"sip:bob@{away.line.address}")
    away.incoming(call).reply("480 Temporarily Unavailable")
    call.response(503)
    assert not voicemail.requests("INVITE", call)


def test_a_next_hop_given_by_name_is_obeyed(start_proxy, new_callee):
    gateway = new_callee()
    policy = POLICY.replace(GATEWAY, "127.0.0.1")
    script = (SHIPPED / "kamailio" / "examples" / "native.cfg").read_text()
    script = script.replace("loadmodule", "use_dns_cache=no\nloadmodule", 1)  # so /etc/hosts counts
    next_hop = gateway.uri.replace("127.0.0.1", "localhost")
    proxy = start_proxy(policy, way="native", config=script, next_hop=next_hop)
    phone = proxy.phone(CORE)
    assert reaches(phone, gateway, feedback=loss(100))
    assert not reaches(phone, gateway)


def test_a_call_that_waited_offers_it_and_one_held_back_preempts_nobody(start_proxy, new_callee):
    gateway = new_callee(GATEWAY)
    policy = POLICY.replace("esnet, ets", "esnet, dsn, ets").replace(
        "[ets.0]", "[ets.0, dsn.flash]"
    )
    policy += "    routes: [{pool: a}]\n"
    policy += "    pools: {a: {capacity: 1, preempt: true, queue: {length: 1}}}\n"
    proxy = start_proxy(policy, next_hop=gateway.uri)
    phone = proxy.phone(CORE)
    caller, callee = proxy.connect(phone, callee=gateway)
    waiting = phone.send("ets.0")
    waiting.response(182)
    caller.hang_up(callee)
    end = gateway.incoming(waiting)
    assert told(end.request) == OFFER
    reply(end, loss(100), "180 Ringing")
    waiting.response(180)
    assert not reaches(phone, gateway, "dsn.flash", method="INVITE")
    end.pick_up(waiting)
    assert proxy.metric("rp_preemptions_total") == 0
    assert (proxy.counted("shed", "dsn.flash"), proxy.counted()) == (1, 3)


def test_a_silent_next_hop_gets_only_probes_and_emergency_calls_until_it_answers(
    start_proxy, new_callee
):
    gateway = new_callee(GATEWAY)
    proxy = start_proxy(POLICY, next_hop=gateway.uri, started=False)
    proxy.script_addition = """
from rp_module.overload import throttle
throttle.TIMEOUT_SECONDS, throttle._FIRST_PAUSE = 0.1, 3.0
"""
    phone = proxy.start().phone(CORE)
    for _ in range(3):
        gateway.incoming(phone.send(method="MESSAGE"), "MESSAGE")
    until(lambda: proxy.metric("rp_peer_next_hops", state="silent") == 1)
    assert not reaches(phone, gateway)
    gateway.incoming(phone.send(uri="urn:service:sos"))
    until(lambda: reaches(phone, gateway))
    assert all(reaches(phone, gateway) for _ in range(5))


def test_the_scripts_own_via_parameters_stay(start_proxy, new_callee):
    script = (SHIPPED / "kamailio" / "examples" / "native.cfg").read_text()
    script = script.replace('loadmodule "tm.so"', 'xavp_via_params="via"\nloadmodule "tm.so"')
    own = '$xavp(via=>own) = "1";\n\tvia_add_xavp_params("1");\n\trecord_route();'
    script = script.replace("record_route();", own)
    # The include must not have loaded it by then.
    script = script.replace("request_route", 'loadmodule "textopsx.so"\nrequest_route')
    gateway = new_callee(GATEWAY)
    proxy = start_proxy(POLICY, way="native", config=script, next_hop=gateway.uri)
    request = proxy.passes(proxy.phone().send(), callee=gateway)
    assert (told(request), dict(vias(request)[0])["own"]) == (OFFER, "1")


def test_a_peer_may_be_offered_loss_alone(start_proxy, new_callee):
    gateway = new_callee(GATEWAY)
    policy = POLICY.replace("control: true", "control: true, overload_loss_only: true")
    proxy = start_proxy(policy, next_hop=gateway.uri)
    assert told(proxy.passes(proxy.phone().send(), callee=gateway))["oc-algo"] == '"loss"'


def test_our_own_failure_holds_nothing_back(start_proxy, new_callee):
    gateway = new_callee(GATEWAY)
    proxy = start_proxy(POLICY, next_hop=gateway.uri, started=False)
    proxy.script_addition = "\nfrom rp_module.overload import throttle\nthrottle.take = None\n"
    proxy.errors_expected = True
    phone = proxy.start().phone(CORE)
    assert reaches(phone, gateway, "ets.0")
    assert gateway.heard[0].first("resource-priority") == "ets.0"
    assert proxy.metric("rp_errors_total", stage="signalling") == 1


def test_in_monitor_mode_nothing_is_offered_or_obeyed(start_proxy, new_callee):
    gateway = new_callee(GATEWAY)
    proxy = start_proxy(POLICY + "    mode: monitor\n", next_hop=gateway.uri)
    phone = proxy.phone(CORE)
    assert reaches(phone, gateway, feedback=loss(100))
    assert told(proxy.passes(phone.send(), callee=gateway)) == {}
