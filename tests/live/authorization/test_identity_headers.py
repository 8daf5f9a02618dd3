"""Who may assert an identity, a verification result or a callback, and whose digest name counts."""

import pytest

from tests.live.phones import AUDIO, values
from tests.live.scripts import start_edited
from tests.live.servers import WAYS

CORE, CARRIER, PLAIN, STRANGER = "127.0.0.2", "127.0.0.3", "127.0.0.4", "127.0.0.1"
CHIEF, PSAP = "sip:chief@example.com", "sip:psap@example.org"
POLICY = f"""
    version: 1
    namespaces: [esnet, dsn]
    unauthenticated: strip
    unauthorized: strip
    peers:
      core: {{addresses: [{CORE}], asserts_identity: true}}
      carrier: {{addresses: [{CARRIER}], forwards_identity: true}}
      plain: {{addresses: [{PLAIN}]}}
    users: [{{id: "{CHIEF}", allow: [dsn.flash]}}]
    callbacks: {{psaps: ["{PSAP}"]}}
"""
VERSTAT, ASSERTED = "Priority-Verstat: RPH-Validation-Passed", f"P-Asserted-Identity: <{CHIEF}>"
KEPT = {
    CORE: {"priority-verstat", "p-asserted-identity"},
    CARRIER: {"p-asserted-identity"},
    PLAIN: set(),
    STRANGER: set(),
}


def kept(message):
    return set(message.fields) & {"priority-verstat", "p-asserted-identity", "priority"}


@pytest.mark.parametrize("source", KEPT)
def test_requests_and_responses_keep_only_what_their_sender_may_say(
    start_proxy, way, new_callee, source
):
    hop = new_callee(source)
    proxy = start_proxy(POLICY, way=way, next_hop=hop.uri, workers=1)
    phone = proxy.phone(source)
    for lines in ([ASSERTED], [ASSERTED], [], [VERSTAT], [VERSTAT, ASSERTED]):
        expected = KEPT[source] & {line.partition(":")[0].lower() for line in lines}
        caller = phone.send(None, *lines)
        callee = hop.incoming(caller)
        assert kept(callee.request) == expected
        callee.reply("200 OK", *lines, "Priority: psap-callback", body=AUDIO)
        assert kept(caller.response(200)) == expected
        for method in ("ACK", "INFO", "BYE"):
            caller.send(method, *lines)
            assert kept(callee.expect(method)) == expected


def test_a_forwarded_identity_grants_nothing(start_proxy, way):
    proxy = start_proxy(POLICY, way=way)
    assert values(proxy.passes(proxy.phone(CORE).send("dsn.flash", ASSERTED))) == ["dsn.flash"]
    request = proxy.passes(proxy.phone(CARRIER).send("dsn.flash", ASSERTED))
    assert (values(request), kept(request)) == ([], {"p-asserted-identity"})
    callback = "Priority: psap-callback", f"P-Asserted-Identity: <{PSAP}>"
    assert "priority" not in proxy.passes(proxy.phone(CARRIER).send(None, *callback)).fields


def test_a_misspelt_callback_mark_is_removed_and_not_honoured(start_proxy, way):
    proxy = start_proxy(POLICY, way=way)
    for mark in (
        *("psap-callbackk", "xpsap-callback", '"psap-callback"', "psap-callback;x=1"),
        *("urgent, psap-callback", "psap_callback", "psap-\r\n callback", "psap%2Dcallback"),
        "psap-callbac\u212a",
    ):
        call = proxy.phone(CORE).send(None, f"Priority: {mark}", f"P-Asserted-Identity: <{PSAP}>")
        request = proxy.passes(call)
        assert (request.fields.get("priority"), values(request)) == (None, []), mark
    assert proxy.metric("rp_callbacks_total", result="honoured") == 0


def credentials(user, realm, name="Proxy-Authorization"):
    return (
        f'{name}: Digest username="{user}", realm="{realm}", nonce="1", uri="sip:a", response="0"'
    )


@pytest.mark.parametrize("way", WAYS[1:])
def test_a_name_taken_from_the_first_of_several_credentials_grants_nothing(start_proxy, way):
    """The script stands in for one whose check has passed on the last line."""
    native = '$avp(rp_user) = "sip:" + $au + "@" + $ar;'
    kemi = """rp.authenticated(f"sip:{KSR.pv.get('$au')}@{KSR.pv.get('$ar')}")"""
    proxy = start_edited(start_proxy, POLICY, way, "first", native, kemi)
    chief = credentials("chief", "example.com")

    def granted(*lines, caller=CHIEF):
        return values(proxy.passes(proxy.phone().send("dsn.flash", *lines, caller=caller)))

    assert granted(chief) == granted(chief, credentials("chief", "other.example")) == ["dsn.flash"]
    for passed in (
        credentials("bob", "example.net"),
        credentials("bob", "example.com", "Authorization"),
    ):
        assert granted(chief, passed) == granted(chief, passed, caller="sip:bob@example.com") == []
    assert granted(chief.replace('"chief"', '"%63hief"'), credentials("bob", "example.net")) == []
    assert granted(chief, credentials("chief", "example.net"), caller="sip:chief@example.net") == []
