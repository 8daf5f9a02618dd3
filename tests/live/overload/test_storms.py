"""Overload, on the wire. How well the proxy keeps up in a storm is the benchmark's matter."""

import re

import pytest

from rp_module.shipped import SHIPPED
from tests.live import signing
from tests.live.overload.test_overload import CALLBACK, CORE, POLICY
from tests.live.phones import until, values
from tests.live.request_uris import CARRIER_FORMS, EMERGENCY_FORMS
from tests.live.servers import HOST, rpctl
from tests.live.tls import Authority


@pytest.fixture
def start_overloaded(start_proxy):
    """A real server whose controller keeps to one level, with no budget and one long period."""

    def start(level, lowest_rank_served=1, share_read=1.0, policy=POLICY, way="native", **options):
        proxy = start_proxy(policy, way=way, started=False, **options)
        proxy.script_addition = f"""
from rp_module.overload.controller import Controller, Limits, OverloadLevel
Controller.step = lambda *_: Limits(
    level=OverloadLevel({level}),
    budget=0,
    lowest_rank_served={lowest_rank_served},
    share_read={share_read},
    unproven_limit=400,
)
"""
        proxy.start()
        until(lambda: proxy.status()["overload"]["level"] >= level)
        return proxy

    return start


def answers(phone, calls):
    """Each call's one response. A second for any of them would be left unread."""
    statuses = [phone.next(call.owns).status for call in calls]
    phone.catch_up()
    assert not phone.unread
    return statuses


def test_in_overload_a_mark_alone_buys_nothing(start_overloaded):
    proxy = start_overloaded(1)
    stranger = proxy.phone()
    assert answers(stranger, [stranger.send("ets.0") for _ in range(30)]) == [503] * 30
    assert proxy.counted("shed", "ets.0") == 30
    for peer in (CORE, "127.8.1.1"):
        assert values(proxy.passes(proxy.phone(peer).send("ets.0"))) == ["ets.0"]
    assert proxy.metric("rp_overload_level") == 1


def test_in_overload_a_source_of_false_passports_is_soon_refused_unread(start_overloaded):
    proxy, proof = start_overloaded(1), "Identity: a.b.c;ppt=rph"
    forger = proxy.phone("127.0.0.50")
    statuses = [answers(forger, [forger.send("ets.0", proof)])[0] for _ in range(30)]
    assert statuses == [403] * 8 + [503] * 22
    proxy.phone("127.0.0.51").send("ets.0", proof).response(403)


def test_in_overload_false_passports_from_everywhere_leave_room_for_a_known_signer(
    start_overloaded, tmp_path
):
    proxy, known = start_overloaded(1, policy=signing.policy(tmp_path)), "127.0.0.50"
    assert signing.granted(proxy, "ets.0", signing.token(), source=known) == ["ets.0"]
    forged = f"Identity: {signing.token(signer=signing.FOREIGN)}"
    forgers = [proxy.phone(f"127.0.1.{number}") for number in range(1, 61)]
    for forger in forgers * 7:
        forger.send("ets.0", forged, **signing.PARTIES).response(503)
    assert signing.counted(proxy, "signature") == 400
    assert signing.granted(proxy, "ets.0", signing.token(), source=known) == ["ets.0"]
    assert values(proxy.passes(proxy.phone(CORE).send("ets.1"))) == ["ets.1"]


@pytest.mark.parametrize("level", [1, 2])
def test_in_overload_a_subscriber_answers_a_challenge_amid_false_credentials(
    start_overloaded, level
):
    proxy = start_overloaded(level, way="serve", subscribers=["chief@example.com"])
    for number in range(1, 21):
        forger = proxy.phone(f"127.0.1.{number}")
        user = "chief" if number % 2 else "nobody"
        call = forger.send("ets.0", caller="sip:chief@example.com").log_in(user, "guess")
        assert answers(forger, [call]) == [407]
    chief = proxy.phone("127.0.0.51")
    for _ in range(12):
        call = chief.send("ets.0", caller="sip:chief@example.com").log_in("chief")
        assert values(proxy.passes(call)) == ["ets.0"]
    assert len(proxy.callee.requests("INVITE")) == proxy.counted("accepted")


def test_from_level_2_an_address_that_never_answers_is_challenged_only_so_often(start_overloaded):
    proxy = start_overloaded(2, way="serve", subscribers=["chief@example.com"], workers=1)
    forger = proxy.phone("127.0.0.50")
    for _ in range(8):
        forger.send("ets.0").response(407)
    unanswered = forger.send("ets.0")
    call = proxy.phone().send("ets.0", caller="sip:chief@example.com").log_in("chief")
    assert values(proxy.passes(call)) == ["ets.0"]
    forger.listen(0)
    assert not any(map(unanswered.owns, forger.heard))
    assert proxy.counted("shed") == 1


def test_from_level_2_only_so_many_false_credentials_are_challenged_again(start_overloaded):
    proxy = start_overloaded(2, way="serve", subscribers=["chief@example.com"], workers=1)
    false = 'Digest username="nobody", realm="example.com", nonce="0", uri="sip:a", response="0"'
    forgers = [proxy.phone(f"127.0.1.{number}") for number in range(1, 52)]
    for forger in forgers[1:] * 8:
        forger.send("ets.0", f"Proxy-Authorization: {false}").response(407)
    forgers[0].send("ets.0", f"Proxy-Authorization: {false}")
    call = proxy.phone().send("ets.0", caller="sip:chief@example.com").log_in("chief")
    assert values(proxy.passes(call)) == ["ets.0"]
    assert not forgers[0].listen(0)
    assert proxy.counted("shed") == 1


@pytest.mark.parametrize("way", ["serve", "native"])
@pytest.mark.parametrize("credentials", ['Digest username="chief", realm="example.com"', "x"])
def test_in_overload_malformed_credentials_get_one_refusal(start_overloaded, way, credentials):
    subscribers = ["chief@example.com"] if way == "serve" else ()
    proxy = start_overloaded(1, way=way, subscribers=subscribers)
    forger = proxy.phone()
    calls = [forger.send("ets.0", f"Proxy-Authorization: {credentials}") for _ in range(20)]
    assert set(answers(forger, calls)) <= {400, 407, 503}
    assert not proxy.callee.requests("INVITE")


def test_in_overload_a_peers_false_claims_do_not_cost_it_its_true_ones(start_overloaded):
    proxy = start_overloaded(1)
    core = proxy.phone(CORE)
    assert [core.send("esnet.4").response().status for _ in range(12)] == [403] * 8 + [503] * 4
    for _ in range(12):
        assert values(proxy.passes(core.send("ets.0"))) == ["ets.0"]


def test_in_overload_false_claims_through_a_peer_gain_nothing_by_changing_names(start_overloaded):
    proxy = start_overloaded(1)
    core = proxy.phone(CORE)
    names = (f"P-Asserted-Identity: <sip:{number}@example.com>" for number in range(210))
    statuses = [core.send("esnet.4", name).response().status for name in names]
    assert statuses == [403] * 200 + [503] * 10
    for _ in range(210):
        assert values(proxy.passes(core.send("ets.0"))) == ["ets.0"]


def test_in_overload_false_claims_through_a_peer_gain_nothing_by_changing_marks(start_overloaded):
    proxy = start_overloaded(1)
    core = proxy.phone(CORE)
    assert values(proxy.passes(core.send("ets.0"))) == ["ets.0"]
    statuses = [core.send(f"esnet.4, x{number}.0").response().status for number in range(410)]
    assert statuses == [403] * 400 + [503] * 10
    assert values(proxy.passes(core.send("ets.0"))) == ["ets.0"]
    core.send("ets.1").response(503)  # as new as the flood's, until it is repeated
    assert values(proxy.passes(core.send("ets.1"))) == ["ets.1"]


def test_in_overload_a_peers_first_true_claim_is_checked_amid_repeated_false_ones(start_overloaded):
    proxy = start_overloaded(1)
    core = proxy.phone(CORE)
    statuses = [
        core.send(f"esnet.4, x{n % 3}.0", f"P-Asserted-Identity: <sip:{n}@example.com>")
        .response()
        .status
        for n in range(410)
    ]
    assert statuses == [403] * 403 + [503] * 7
    assert values(proxy.passes(core.send("ets.0"))) == ["ets.0"]


def test_the_kernel_drops_plain_requests_and_no_others(start_overloaded):
    proxy = start_overloaded(1, share_read=0.0)
    until(lambda: proxy.metric("rp_overload_level") == 2)
    core = proxy.phone(CORE)
    plain = [core.send(method=method) for method in ("INVITE", "MESSAGE", "REGISTER")]
    assert values(proxy.passes(core.send(uri="sip:911@example.com"))) == ["esnet.1"]
    assert values(proxy.passes(core.send(None, *CALLBACK))) == ["esnet.0"]
    caller, callee = proxy.connect(core, "ets.0")
    caller.send("INVITE")
    callee.expect("INVITE")
    callee.pick_up(caller)
    caller.hang_up(callee)
    assert not any(call.owns(message) for call in plain for message in core.heard)
    assert proxy.counted("shed") == 3


def test_in_overload_only_a_real_dialog_goes_on(start_overloaded):
    proxy = start_overloaded(1)
    caller, callee = proxy.connect(proxy.phone(CORE), "ets.0")
    stranger = proxy.phone()
    forged = stranger.prepare(proxy.callee.uri, routes=caller.leg.routes)
    forged.leg.remote += ";tag=forged"
    assert answers(stranger, [forged.send("INVITE", "Resource-Priority: ets.0")]) == [503]
    callee.send("INFO")
    caller.expect("INFO")
    caller.reply("200 OK").hang_up(callee)
    assert not proxy.callee.requests("INVITE", forged)


@pytest.mark.parametrize("uri", ["sip:911@example.com", "sip:+17105550100@example.com"])
def test_in_overload_one_source_cannot_take_all_the_emergency_calls(start_overloaded, uri):
    proxy = start_overloaded(1)
    flooder = proxy.phone("127.0.0.50")
    statuses = [flooder.next(flooder.send(uri=uri).owns).status for _ in range(30)]
    assert statuses == [100] * 20 + [503] * 10
    proxy.passes(proxy.phone("127.0.0.51").send(uri=uri))


def first_answer(phone, *arguments, **options):
    call = phone.send(*arguments, to="sip:bob@example.com", **options)
    return phone.next(call.owns).status


def emergency_call_passes(proxy, phone, uri):
    return values(proxy.passes(phone.send(uri=uri, to="sip:bob@example.com"))) == ["esnet.1"]


def send_all_but_emergency_calls(phone, rounds):
    """More of each kind than any allowance holds."""
    for number in range(rounds):
        assert first_answer(phone, uri=CARRIER_FORMS[number % len(CARRIER_FORMS)]) == 503
        assert first_answer(phone, uri="sip:911@example.com", method="OPTIONS") == 503
        assert first_answer(phone, f"esnet.4, x{number}.0") in (403, 503)
        assert first_answer(phone, uri="sip:5911@example.com") == 503
        phone.unread.clear()


@pytest.mark.parametrize("source", [CORE, "127.0.0.50"])
def test_in_overload_nothing_else_uses_up_what_emergency_calls_need(start_overloaded, way, source):
    proxy = start_overloaded(1, way=way)
    phone = proxy.phone(source)
    send_all_but_emergency_calls(phone, 210)
    access = [phone.send(uri="sip:+17105550100@example.com") for _ in range(20)]
    for call in access:
        assert values(proxy.passes(call)) == ["ets.2"]
    for uri in EMERGENCY_FORMS:
        assert emergency_call_passes(proxy, phone, uri), uri
    assert proxy.metric("rp_emergency_calls_total", outcome="shed") == 0


@pytest.mark.parametrize("level", [1, 2, 3])
def test_a_peers_emergency_calls_have_no_fixed_bound(start_overloaded, way, level):
    proxy = start_overloaded(level, lowest_rank_served=9, share_read=0.0, way=way)
    core = proxy.phone(CORE)
    for number in range(260):
        assert emergency_call_passes(proxy, core, EMERGENCY_FORMS[number % len(EMERGENCY_FORMS)])


def test_nor_have_those_of_a_peer_that_is_known_by_its_certificate(start_overloaded, tmp_path):
    authority = Authority(tmp_path)
    policy = POLICY.replace("peers:", "peers:\n      named: {tls_names: [core.example.net]}")
    options = authority.serve_options()
    proxy = start_overloaded(1, policy=policy, way="serve", listen=("tls", "udp"), options=options)
    named, stranger = proxy.phone(tls=authority.client("core.example.net")), proxy.phone()
    for _ in range(30):
        assert emergency_call_passes(proxy, named, "sip:911@example.com")
    statuses = [first_answer(stranger, uri="sip:911@example.com") for _ in range(30)]
    assert statuses == [100] * 20 + [503] * 10


def test_a_flood_in_the_forms_that_carriers_send_never_reaches_python(start_overloaded, way):
    proxy = start_overloaded(1, way=way)
    core = proxy.phone(CORE)
    assert {first_answer(core, uri=uri) for uri in CARRIER_FORMS} == {503}
    until(lambda: proxy.counted("shed", "none.none") == len(CARRIER_FORMS))
    # Python logs each request that it sheds, and the cfg does not.
    assert first_answer(core, uri="sip:5911@example.com") == 503
    proxy.logged("resource-priority: shed ")
    assert proxy.log.count("resource-priority: shed ") == 1


@pytest.mark.parametrize("namespaces, value", [("esnet, ets", "esnet.1"), ("ets", "none.none")])
def test_a_shed_emergency_call_is_counted_logged_and_shown(
    start_overloaded, way, namespaces, value
):
    proxy = start_overloaded(1, way=way, policy=POLICY.replace("esnet, ets", namespaces))
    flooder = proxy.phone("127.0.0.50")
    for _ in range(20):
        proxy.passes(flooder.send(uri="sip:911@example.com"))
    for uri in EMERGENCY_FORMS:
        assert first_answer(flooder, "ets.0", uri=uri) == 503
    flooder.send(uri="tel:911", call_id='$ci"%s').response(503)
    shed = len(EMERGENCY_FORMS) + 1
    proxy.logged(re.escape(r'source="127.0.0.50" call_id="$ci\"%s"'))
    lines = re.findall(r'emergency calls shed count="(\d+)"', proxy.log)
    assert sum(map(int, lines)) == shed > len(lines)
    assert proxy.metric("rp_emergency_calls_total", kind="emergency", outcome="shed") == shed
    assert proxy.counted("shed", value) == proxy.counted("shed") == shed
    assert proxy.status()["emergency"] == {"shed": shed, "blocked": 0, "timeout": 0}
    assert f"{shed} shed, 0 blocked" in rpctl("status", "--state-dir", proxy.state_dir).stdout


def test_in_overload_a_number_that_the_script_turns_into_911_goes_on(start_overloaded):
    rewrite = (
        'route(RP_SCREEN); if ($rU =~ "^(9|[+]1|9-9-|[+]44)911$") $ru = "sip:911@example.com";'
    )
    config = (SHIPPED / HOST / "examples" / "native.cfg").read_text()
    config = config.replace("route(RP_SCREEN);", rewrite)
    proxy = start_overloaded(2, share_read=0.0, config=config)
    for phone in (proxy.phone(CORE), proxy.phone()):
        for uri in ("sip:9911@h", "sip:+1911@h", "sip:9-9-911@h", "sip:+44911@h"):
            assert emergency_call_passes(proxy, phone, uri), uri
    proxy.phone(CORE).send(uri="sip:5911@example.com").response(503)


@pytest.mark.parametrize("default", ["", ", default: ets.4"])
def test_in_overload_a_peers_other_traffic_does_not_cost_it_a_callback(
    start_overloaded, way, default
):
    policy = POLICY.replace('com", allow: [ets.0]', f'com", allow: [ets.0]{default}')
    proxy = start_overloaded(1, way=way, policy=policy)
    core = proxy.phone(CORE)
    for number in range(410):
        caller = f"P-Asserted-Identity: <sip:{number}@example.com>"
        assert first_answer(core, None, caller, uri="sip:+1-202-555-0123@example.com") == 503
        assert first_answer(core, f"esnet.4, x{number}.0", caller) in (403, 503)
        core.unread.clear()
    assert values(proxy.passes(core.send(None, *CALLBACK))) == ["esnet.0"]


def test_in_overload_false_callbacks_are_bounded_and_leave_room_for_a_known_psap(start_overloaded):
    proxy = start_overloaded(1)
    core = proxy.phone(CORE)
    assert values(proxy.passes(core.send(None, *CALLBACK))) == ["esnet.0"]
    for number in range(410):
        caller = f"P-Asserted-Identity: <sip:{number}@example.com>"
        assert first_answer(core, None, CALLBACK[0], caller) == 503
        core.unread.clear()
    assert proxy.metric("rp_callbacks_total", result="removed") == 400
    assert values(proxy.passes(core.send(None, *CALLBACK))) == ["esnet.0"]


def test_at_the_last_level_the_lowest_ranks_go_too_and_ordinary_requests_get_no_answer(
    start_overloaded,
):
    proxy = start_overloaded(3, lowest_rank_served=9)
    core = proxy.phone(CORE)
    ordinary = core.send()
    core.send("ets.0").response(503)
    assert values(proxy.passes(core.send(uri="urn:service:sos"))) == ["esnet.1"]
    assert values(proxy.passes(core.send(None, *CALLBACK))) == ["esnet.0"]
    assert not any(map(ordinary.owns, core.heard))
    assert proxy.counted("shed") == 2


@pytest.mark.parametrize("transport", ["udp", "tcp"])
def test_a_slow_server_notices_its_overload_serves_priority_and_recovers(start_proxy, transport):
    config = (SHIPPED / HOST / "examples" / "native.cfg").read_text()
    config = config.replace('loadmodule "tm.so"', 'loadmodule "cfgutils.so"\nloadmodule "tm.so"')
    pause = 'usleep("5000");' if HOST == "kamailio" else "usleep(5000);"
    config, changes = re.subn(r"(route\[RELAY\] \{)", rf"\1 {pause}", config)
    assert changes == 1
    listen = dict.fromkeys((transport, "udp"))
    proxy = start_proxy(POLICY, way="native", config=config, workers=1, listen=listen)
    flood, core = proxy.phone(), proxy.phone(CORE)

    # OpenSIPS hangs up if it takes seconds over what it has read from a connection at once.
    padding = "Subject: " + "x" * (2000 if transport == "tcp" else 1)

    def storm():
        for _ in range(100):
            flood.send(None, padding, method="MESSAGE")
        flood.catch_up()
        return any(message.status == 503 for message in flood.heard)

    until(storm)
    for _ in range(5):
        storm()
        core.send("ets.0", method="MESSAGE")
    until(lambda: proxy.counted("accepted", "ets.0") == 5)
    proxy.logged('overload level="[12]"')
    until(lambda: proxy.metric("rp_overload_level") == 0)
    shed = proxy.counted("shed")
    proxy.phone().send().response(100)
    assert proxy.counted("shed") == shed
