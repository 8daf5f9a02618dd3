"""The Request-URI counts both as it came and as the script has left it."""

import pytest

from tests.live.phones import values
from tests.live.scripts import start_edited
from tests.live.servers import HOST, WAYS

CORE = "127.0.0.2"
POLICY = f"""
    version: 1
    namespaces: [esnet, ets]
    peers: {{core: {{addresses: [{CORE}], allow: [ets.3]}}}}
    emergency: {{numbers: ["911"]}}
    access_numbers: [{{prefix: "710", value: ets.0}}]
"""
POOLED = f"""{POLICY}
    routes:
      - {{match: {{emergency: true}}}}
      - {{match: {{prefix: "70"}}, pool: full}}
      - {{match: {{prefix: "05"}}, pool: full}}
      - {{match: {{prefix: "9"}}, pool: full}}
    pools: {{full: {{capacity: 0}}}}
"""
STRIP = "strip(1);" if HOST == "opensips" else "$rU = $(rU{s.strip,1});"
NATIVE = f'if ($rU =~ "^[09]") {STRIP}'
KEMI = 'KSR.kx.get_ruser()[0] in "09" and KSR.setuser(KSR.kx.get_ruser()[1:])'


@pytest.fixture(
    params=[(way, at) for way in WAYS[1:] for at in ("first", "after the judgement")], ids=" ".join
)
def start(request, start_proxy):
    """A script that takes a leading 0 or 9 off the number."""
    return lambda policy: start_edited(start_proxy, policy, *request.param, NATIVE, KEMI, workers=1)


def dial(phone, number, marks=None):
    return phone.send(marks, uri=f"sip:{number}@example.com")


@pytest.mark.parametrize("policy", [POLICY, POOLED], ids=["no pools", "full pools"])
def test_a_number_is_special_in_either_form(start, policy):
    proxy = start(policy)
    phone, core = proxy.phone(), proxy.phone(CORE)
    proxy.passes(dial(core, "bob", "ets.3"))  # from now on the cfg may settle such calls alone
    assert values(proxy.passes(dial(phone, "911"))) == ["esnet.1"]
    assert values(proxy.passes(dial(phone, "07105550100"))) == ["ets.0"]
    assert values(proxy.passes(dial(core, "9911", "ets.3"))) == ["ets.3", "esnet.1"]
    assert values(proxy.passes(dial(phone, "0123"))) == []
    caller, callee = proxy.connect(phone, uri="sip:9911@example.com")
    assert (callee.invite.uri, values(callee.invite)) == ("sip:911@example.com", ["esnet.1"])
    assert callee.invite.joined("record-route").count("rpriority") == 1
    caller.send("INFO", "Resource-Priority: esnet.1")
    assert values(callee.expect("INFO")) == ["esnet.1"]
    assert (proxy.counted(value="esnet.1"), proxy.counted(value="none.none")) == (3, 1)
    assert proxy.counted() == 6
    assert proxy.metric("rp_emergency_calls_total", outcome="accepted") == 3


def test_a_routes_prefix_matches_either_form(start):
    proxy = start(POOLED)
    for number in ("070", "70", "055"):
        dial(proxy.phone(), number).response(488)
    proxy.passes(dial(proxy.phone(), "060"))
    assert (proxy.counted("blocked"), proxy.counted()) == (3, 4)


def test_a_mark_without_a_grant_refuses_no_number_that_becomes_911(start):
    proxy = start(POLICY)
    assert values(proxy.passes(dial(proxy.phone(CORE), "9911", "esnet.4"))) == ["esnet.1"]
    dial(proxy.phone(CORE), "8911", "esnet.4").response(403)
    assert (proxy.counted("downgraded"), proxy.counted("forbidden"), proxy.counted()) == (1, 1, 2)
