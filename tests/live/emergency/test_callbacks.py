"""PSAP callbacks (RFC 7090), on the wire."""

import signal

import pytest

from tests.live.messages import credentials
from tests.live.phones import until, values

ESINET, CARRIER = "127.0.0.2", "127.0.0.3"
MARK = "Priority: psap-callback"
PSAP = "sip:psap@city.example.org"
ALICE = "sip:alice@example.com"
SOS = "urn:service:sos"


def policy(*callback_keys, more=""):
    psaps = f'psaps: ["{PSAP}", "+12025550100", "*@state.example"]'
    return f"""
        version: 1
        namespaces: [dsn, esnet]
        peers:
          esinet: {{addresses: [{ESINET}], asserts_identity: true}}
          carrier: {{addresses: [{CARRIER}], allow: [dsn.flash, esnet.0]}}
        emergency: {{numbers: ["911"]}}
        callbacks: {{{", ".join([psaps, *callback_keys])}}}
        {more}
    """


RECENT = "require_recent_call: true"


def call_back(proxy, psap=PSAP, uri=ALICE, mark=MARK, **options):
    asserted = f"P-Asserted-Identity: <{psap}>"
    return proxy.phone(ESINET).send(None, mark, asserted, caller=psap, uri=uri, **options)


def marks_of(request):
    return request.fields.get("priority", []), values(request)


HONOURED, ORDINARY = (["psap-callback"], ["esnet.0"]), ([], [])


def outcome(proxy, **options):
    return marks_of(proxy.passes(call_back(proxy, **options)))


def call_for_help(proxy, uri=SOS, caller=ALICE):
    calling, psap = proxy.connect(proxy.phone(), uri=uri, caller=caller)
    calling.hang_up(psap)


@pytest.fixture(scope="module")
def proxy(start_shared_proxy):
    return start_shared_proxy(policy(), subscribers=["psap@city.example.org"])


@pytest.mark.parametrize("psap", [PSAP, "tel:+1-202-555-0100", "sip:fire@state.example"])
@pytest.mark.parametrize("spelling", ["psap-callback", "PSAP-Callback"])
def test_a_listed_psap_is_honoured(proxy, psap, spelling):
    assert outcome(proxy, psap=psap, mark=f"Priority: {spelling}") == ([spelling], ["esnet.0"])


def test_a_psap_may_prove_itself_by_digest(proxy):
    call = proxy.phone().send("esnet.0", caller=PSAP)
    proof = credentials(call.response(407), "INVITE", call.leg.target, "psap", "secret")
    assert marks_of(proxy.passes(call.send("INVITE", MARK, proof))) == HONOURED


@pytest.mark.parametrize(
    ("source", "asserted"),
    [(None, None), (None, PSAP), (CARRIER, PSAP), (ESINET, None), (ESINET, "sip:ads@example.net")],
    ids=["from", "stranger asserts", "peer may not assert", "peer's from", "not listed"],
)
def test_any_other_mark_is_removed_and_the_call_goes_on(proxy, source, asserted):
    headers = [f"P-Asserted-Identity: <{asserted}>"] if asserted else []
    headers += ["priority:\r\n PSAP-CALLBACK", "Require: resource-priority"]
    call = proxy.phone(source).send("esnet.0", *headers, caller=PSAP)
    assert marks_of(proxy.passes(call)) == ORDINARY


def test_other_priority_values_are_left_alone(proxy):
    phone = proxy.phone()
    assert marks_of(proxy.passes(phone.send(None, "Priority: emergency"))) == (["emergency"], [])
    assert marks_of(proxy.passes(phone.send(None, MARK, "Priority: urgent"))) == (["urgent"], [])


def test_the_mark_counts_only_on_an_initial_request(proxy):
    caller, callee = proxy.connect(proxy.phone(ESINET))
    caller.send("UPDATE", MARK, f"P-Asserted-Identity: <{PSAP}>")
    assert marks_of(callee.expect("UPDATE")) == ORDINARY
    callee.reply("200 OK")
    caller.hang_up(callee)


def test_a_callback_takes_its_value_and_route_and_is_counted(start_proxy, new_callee, way):
    direct = new_callee()
    routes = f'routes: [{{match: {{callback: true}}, to: ["{direct.uri}"]}}]'
    proxy = start_proxy(policy("value: esnet.2", more=routes), way=way)
    assert values(proxy.passes(call_back(proxy), callee=direct)) == ["esnet.2"]
    assert outcome(proxy, psap="sip:ads@example.net") == ORDINARY
    for result in ("honoured", "removed"):
        assert proxy.metric("rp_callbacks_total", result=result) == 1


@pytest.mark.kamailio
@pytest.mark.parametrize("example", ["native", "kemi"])
def test_the_shipped_examples_let_a_callback_skip_barring_forwarding_and_voicemail(
    start_proxy, example
):
    proxy = start_proxy(policy(), way=example)
    barred, forwarded = "sip:do-not-disturb@example.com", "sip:forwarded@example.com"
    assert proxy.passes(call_back(proxy, uri=barred)).uri == barred
    assert proxy.passes(call_back(proxy, uri=forwarded)).uri == forwarded
    unanswered = call_back(proxy)
    proxy.callee.incoming(unanswered).reply("480 Temporarily Unavailable")
    unanswered.response(480)

    impostor = "sip:ads@example.net"
    call_back(proxy, impostor, barred).response(480)
    assert proxy.passes(call_back(proxy, impostor, forwarded)).uri == "sip:elsewhere@example.com"
    unanswered = call_back(proxy, impostor)
    proxy.callee.incoming(unanswered).reply("480 Temporarily Unavailable")
    assert proxy.passes(unanswered).uri == "sip:voicemail@example.com"


def test_an_honoured_callback_is_never_preempted(start_proxy):
    pool = "routes: [{pool: trunk}]\n        pools: {trunk: {capacity: 1, preempt: true}}"
    proxy = start_proxy(policy(more=pool))
    callback = call_back(proxy)
    proxy.callee.incoming(callback).pick_up(callback)
    assert proxy.phone(CARRIER).send("dsn.flash").response().status >= 400
    assert proxy.callee.requests("BYE") == []


def test_only_who_called_for_help_is_called_back_whichever_worker_saw_it(start_proxy, way):
    proxy = start_proxy(policy(RECENT), way=way, workers=4)
    call_for_help(proxy, uri="sip:bob@example.com")
    assert outcome(proxy) == ORDINARY
    call_for_help(proxy)
    assert [outcome(proxy) for _ in range(12)] == [HONOURED] * 12
    assert outcome(proxy, uri="sip:bob@example.com") == ORDINARY
    assert outcome(proxy, psap="sip:ads@example.net") == ORDINARY


def test_the_window_is_open_during_the_call_and_runs_from_its_end(start_proxy):
    proxy = start_proxy(policy(RECENT, "window: 2s"))
    caller, psap = proxy.connect(proxy.phone(), uri=SOS, caller=ALICE)
    call_for_help(proxy, caller="sip:bob@example.com")
    until(lambda: outcome(proxy, uri="sip:bob@example.com") == ORDINARY)
    assert outcome(proxy) == HONOURED
    caller.hang_up(psap)
    assert outcome(proxy) == HONOURED
    until(lambda: outcome(proxy) == ORDINARY)


@pytest.mark.parametrize("method", ["INVITE", "MESSAGE"])
def test_a_failed_emergency_call_or_a_text_opens_the_window_too(start_proxy, method):
    proxy = start_proxy(policy(RECENT))
    proxy.passes(proxy.phone().send(uri=SOS, caller=ALICE, method=method), method)
    assert outcome(proxy) == HONOURED


@pytest.mark.parametrize("how", [signal.SIGTERM, signal.SIGKILL], ids=["stopped", "killed"])
def test_the_window_outlasts_a_restart(start_proxy, how):
    proxy = start_proxy(policy(RECENT))
    call_for_help(proxy)
    proxy.connect(proxy.phone(), uri=SOS, caller="sip:still-talking@example.com")
    proxy.restart(how)
    assert outcome(proxy) == outcome(proxy, uri="sip:still-talking@example.com") == HONOURED
    assert outcome(proxy, uri="sip:bob@example.com") == ORDINARY


def test_routing_asymmetry_needs_no_state_unless_a_recent_call_is_required(start_proxy):
    outbound, inbound = start_proxy(policy()), start_proxy(policy())
    call_for_help(outbound)
    assert outcome(inbound) == HONOURED
    assert inbound.reload(policy(RECENT)).returncode == 0
    assert outcome(inbound) == ORDINARY


@pytest.mark.parametrize(
    ("dialled", "caller", "psap", "called_back"),
    [
        ("sip:911@esrp.example.net", ALICE, PSAP, ALICE),
        ("sip:911@city.example.org", ALICE, "sip:police@state.example", ALICE),
        (SOS, ALICE, PSAP, "sips:alice@EXAMPLE.com;transport=tls"),
        ("tel:911", "sip:+12025550123@example.com", "tel:+12025550100", "tel:+1-202-555-0123"),
    ],
    ids=["multi-stage routing", "call forwarding", "URN resolution", "PSTN interworking"],
)
def test_the_callback_need_not_come_from_where_the_call_went(
    start_proxy, dialled, caller, psap, called_back
):
    proxy = start_proxy(policy(RECENT))
    call_for_help(proxy, dialled, caller)
    assert outcome(proxy, psap=psap, uri=called_back) == HONOURED
