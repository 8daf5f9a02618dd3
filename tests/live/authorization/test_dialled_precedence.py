"""An access number with `authorize` and `strip`."""

import pytest

from tests.live.phones import values
from tests.live.servers import WAYS

CORE, LOW = "127.0.0.2", "127.0.0.3"
POLICY = f"""
    version: 1
    namespaces: [dsn]
    peers:
      core: {{addresses: [{CORE}], allow: [dsn.flash-override]}}
      low: {{addresses: [{LOW}], allow: [dsn.priority], asserts_identity: true}}
    users: [{{id: "sip:duty@example.com", allow: [dsn.flash], destinations: ["555*"]}}]
    emergency: {{numbers: ["911"]}}
    access_numbers:
      - {{prefix: "*92", value: dsn.flash, authorize: true, strip: true}}
      - {{prefix: "91", value: dsn.flash, authorize: true, strip: true}}
      - {{prefix: "*93", value: dsn.immediate, authorize: true}}
      - {{prefix: "*94", value: dsn.priority, strip: true}}
    routes:
      - {{match: {{emergency: true}}}}
      - {{match: {{prefix: "777"}}, pool: lines}}
    pools: {{lines: {{per: callee, capacity: 1, preempt: true}}}}
"""


@pytest.fixture(scope="module", params=WAYS)
def proxy(request, start_shared_proxy):
    return start_shared_proxy(POLICY, way=request.param)


@pytest.mark.parametrize(
    ("source", "marks", "dialled", "arrives", "granted"),
    [
        (CORE, None, "*925550100@h", "5550100@h", ["dsn.flash"]),
        (CORE, None, "%2A92-555%23;npdi@h;user=phone", "555%23;npdi@h;user=phone", ["dsn.flash"]),
        (CORE, "dsn.routine", "*92555@h", "555@h", ["dsn.flash"]),
        (CORE, "dsn.flash-override", "*92555@h", "555@h", ["dsn.flash-override"]),
        (CORE, None, "9191555@h", "91555@h", ["dsn.flash"]),
        (CORE, None, "*92@h", "*92@h", ["dsn.flash"]),
        (CORE, None, "*93555@h", "*93555@h", ["dsn.immediate"]),
        (None, None, "*94555@h", "555@h", ["dsn.priority"]),
        (None, None, "911@h", "911@h", []),
        (None, None, "*92911@h", "911@h", []),
    ],
)
def test_what_goes_on(proxy, source, marks, dialled, arrives, granted):
    invite = proxy.passes(proxy.phone(source).send(marks, uri=f"sip:{dialled}"))
    assert (invite.uri, values(invite)) == (f"sip:{arrives}", granted)


def test_the_caller_needs_a_grant_for_the_number_behind_the_prefix(proxy):
    low, duty = proxy.phone(LOW), "P-Asserted-Identity: <sip:duty@example.com>"
    proxy.phone().send(uri="sip:*92555@h").response(403)
    low.send(uri="sip:*92555@h").response(403)
    low.send(None, duty, uri="sip:*92666@h").response(403)
    assert values(proxy.passes(low.send(None, duty, uri="sip:*92555@h"))) == ["dsn.flash"]


def test_it_preempts_the_line_of_the_number_behind_the_prefix(proxy):
    core = proxy.phone(CORE)
    victim, _ = proxy.connect(core, uri="sip:7771@h")
    assert proxy.passes(core.send(uri="sip:*927771@h")).uri == "sip:7771@h"
    victim.expect("BYE")
