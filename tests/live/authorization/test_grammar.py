"""RFC 4412 sections 3.1, 4.3, 4.4 and 4.6.2, on the wire."""

import pytest

from rp_module.sip.namespaces import REGISTERED
from tests.live.phones import AUDIO, offers, values

CORE, AUTHORIZED, SILENT = "127.0.0.2", "127.0.0.3", "127.0.0.4"
POLICY = f"""
    version: 1
    namespaces: [q735, dsn, {{name: uc, levels: [low, high], algorithm: queue}}]
    peers:
      core: {{addresses: [{CORE}], allow: [dsn.flash, q735.0, uc.high]}}
      some: {{addresses: [{AUTHORIZED}], allow: [q735.3], advertise: authorized}}
      none: {{addresses: [{SILENT}], advertise: none}}
"""
REQUIRE = "Require: resource-priority"
EVERYTHING = [
    *(f"q735.{level}" for level in range(5)),
    *(f"dsn.{level}" for level in ("flash-override", "flash", "immediate", "priority", "routine")),
    *("uc.high", "uc.low"),
]


@pytest.fixture(scope="module")
def proxy(start_shared_proxy):
    return start_shared_proxy(POLICY)


@pytest.mark.parametrize(
    "lines",
    [
        "Resource-Priority: DSN.{}",
        "rEsOuRcE-pRiOrItY:dsn.{}",
        "Resource-Priority \t: \tdsn.{}  ",
        "Resource-Priority: uc.high\r\nSubject: between\r\nResource-Priority: dsn.{}",
        "Resource-Priority: other.1 , ,q735.1,dsn.{},",
        "Resource-Priority: q735.1,\r\n\t dsn.{}",
        "Resource-Priority:\r\n dsn.{}",
        "Resource-Priority: dsn.{0}, Dsn.{0}",
    ],
)
def test_every_spelling_is_judged_and_the_authorized_goes_on_byte_for_byte(proxy, lines):
    core = proxy.phone(CORE)
    core.send(None, lines.format("Flash-Override")).response(403)
    request = proxy.passes(core.send(None, lines.format("Flash")))
    assert f"\r\n{lines.format('Flash')}\r\n".encode() in proxy.callee.raw[request]


@pytest.mark.parametrize("marks", ["Other.X", "dsn.bogus,ESNET.30", "ets.0 ,  x%!.'~"])
def test_values_that_are_not_understood_pass_untouched(proxy, marks):
    request = proxy.passes(proxy.phone().send(marks))
    assert request.fields["resource-priority"] == [marks]


@pytest.mark.parametrize(
    "bad",
    [
        *("dsn", "dsn.flash;x=1", "dsn.flash.x", "dsn. flash", '"dsn.flash"'),
        *("dsn.fl\udce4sh", "dsn.fla\u017fh", "dsn.flash, dsn.routine"),
    ],
)
def test_a_malformed_value_is_removed_and_those_beside_it_are_judged(proxy, bad):
    core = proxy.phone(CORE)
    assert values(proxy.passes(core.send(f"{bad}, q735.2, Other.X"))) == ["q735.2", "Other.X"]
    proxy.phone(AUTHORIZED).send(f"{bad}, q735.2").response(403)


def test_more_than_32_values_are_malformed_as_a_whole(proxy):
    core, others = proxy.phone(CORE), [f"n{number}.1" for number in range(32)]
    assert len(values(proxy.passes(core.send(",".join([*others[1:], "dsn.flash"]))))) == 32
    assert values(proxy.passes(core.send(",".join([*others, "dsn.flash"])))) == []


def test_bytes_that_are_not_utf8_change_nothing(start_proxy, way):
    proxy = start_proxy(POLICY, way=way)
    core = proxy.phone(CORE)

    def send(marks):
        call = core.prepare()
        call.leg.local = '"Jos\udce9" <sip:jose@example.com>'
        return call.send(
            "INVITE", f"Resource-Priority: {marks}", body=AUDIO + "i=\udcff\0\udcfe\r\n"
        )

    send("dsn.flash-override").response(403)
    request = proxy.passes(send("dsn.flash"))
    assert values(request) == ["dsn.flash"]
    assert b"Jos\xe9" in proxy.callee.raw[request]
    assert proxy.callee.raw[request].endswith(b"i=\xff\0\xfe\r\n")


def test_a_body_is_not_read_as_headers(proxy):
    call = proxy.phone().send(None, "Priority: urgent", body="Resource-Priority: dsn.flash\r\n")
    assert values(proxy.passes(call)) == []


@pytest.mark.parametrize("marks", ["other.1", "dsn.bogus", None])
@pytest.mark.parametrize("require", [REQUIRE, "Require: 100rel , Resource-Priority"])
def test_requiring_priority_with_nothing_understood_gets_417(proxy, marks, require):
    assert offers(proxy.phone(CORE).send(marks, require).response(417)) == EVERYTHING


def test_requiring_priority_with_one_value_understood_goes_on(proxy):
    request = proxy.passes(proxy.phone(CORE).send("other.1, dsn.flash", REQUIRE))
    assert request.first("require") == "resource-priority"


def test_the_tag_is_supported_in_proxy_require(proxy):
    core = proxy.phone(CORE)
    assert values(proxy.passes(core.send("dsn.flash", f"Proxy-{REQUIRE}"))) == ["dsn.flash"]
    assert (
        core.send(None, "Proxy-Require: teleport").response(420).first("unsupported") == "teleport"
    )


def test_options_to_the_proxy_or_at_its_last_hop_is_answered(start_proxy, way):
    proxy = start_proxy(POLICY, way=way)
    phone = proxy.phone()
    for probe in (
        phone.send(method="OPTIONS", uri=proxy.uri),
        phone.send(None, "Max-Forwards: 0", method="OPTIONS"),
    ):
        answer = probe.response(200)
        assert answer.first("supported") == "resource-priority"
        assert offers(answer) == EVERYTHING
    proxy.passes(phone.send(method="OPTIONS"), "OPTIONS")


def test_advertise_limits_what_is_listed(proxy):
    for status, options in ((200, {"method": "OPTIONS", "uri": proxy.uri}), (417, {})):
        some = proxy.phone(AUTHORIZED).send(None, REQUIRE, **options).response(status)
        assert offers(some) == ["q735.3", "q735.4"]
        none = proxy.phone(SILENT).send(None, REQUIRE, **options).response(status)
        assert "accept-resource-priority" not in none.fields


def test_all_48_namespaces_are_built_in_and_fit_the_transport(start_proxy):
    ceilings = "ets.2, q735.2, esnet.2, dsn-000000.2"
    proxy = start_proxy(
        f"""
        version: 1
        namespaces: [{", ".join(REGISTERED)}]
        peers: {{core: {{addresses: [{CORE}], allow: [{ceilings}]}}}}
        """,
        listen=("udp", "tcp"),
    )
    whole = offers(proxy.phone(listener="tcp").send(method="OPTIONS", uri=proxy.uri).response(200))
    assert len(whole) == 463
    udp = proxy.phone(CORE)
    for probe, status in (
        (udp.send(method="OPTIONS", uri=proxy.uri), 200),
        (udp.send(None, REQUIRE), 417),
    ):
        answer = probe.response(status)
        assert len(udp.raw[answer]) <= 1300
        assert 30 < len(offers(answer)) < 463
        assert offers(answer) == whole[: len(offers(answer))]
    for highest, lowest in (("ets.0", "esnet.0"), ("q735.0", "dsn-000000.0")):
        udp.send(highest).response(403)
        assert values(proxy.passes(udp.send(lowest))) == [lowest]


def test_text_from_the_wire_stays_text(start_proxy, way):
    proxy = start_proxy(POLICY + "    unauthenticated: strip\n", way=way)
    hostile = '$si%s%n"$(ru{s.len})\x1b[0m'
    call = proxy.phone().send(
        f"dsn.flash, {hostile},\r\n X-Injected: 1, a%s.b%n", call_id="$si%s%n"
    )
    request = proxy.passes(call)
    assert values(request) == ["a%s.b%n"]
    assert "x-injected" not in request.fields
    line = proxy.logged("resource-priority: stripped")
    assert 'call_id="$si%s%n"' in line
    assert r'asked="dsn.flash, $si%s%n\"$(ru{s.len})\u001b[0m,\r\n X-Injected: 1, a%s.b%n"' in line
    assert "a%s" not in proxy.scrape()
