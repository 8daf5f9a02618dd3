"""Our own failure never drops a call and never grants priority."""

import pytest

from tests.live.phones import values

CORE = "127.0.0.2"
POLICY = f"""
    version: 1
    namespaces: [esnet, dsn]
    peers: {{core: {{addresses: [{CORE}], allow: [dsn.flash]}}}}
    emergency: {{numbers: ["911"]}}
    routes: [{{match: {{prefix: trunk}}, pool: trunk}}]
    pools: {{trunk: {{capacity: 0}}}}
"""


@pytest.fixture
def start_broken(start_proxy):
    """A real server in whose Python one function of ours raises."""

    def start(module, function):
        proxy = start_proxy(POLICY, way="native", started=False, workers=1)
        proxy.errors_expected = True
        proxy.script_addition = f"\nimport {module}\n{module}.{function} = lambda *_, **__: 1 / 0\n"
        return proxy.start()

    return start


def test_if_judging_fails_the_call_goes_on_unmarked_and_an_emergency_call_marked(start_broken):
    proxy = start_broken("rp_module.decision.judge", "Judge.decide")
    core = proxy.phone(CORE)
    claims = "Priority: psap-callback", "P-Asserted-Identity: <sip:chief@example.com>"
    caller, callee = proxy.connect(core, "dsn.flash-override", *claims)
    assert not {"resource-priority", "priority", "p-asserted-identity"} & set(callee.invite.fields)
    caller.send("INFO", "Resource-Priority: dsn.flash-override")
    assert values(callee.expect("INFO")) == []
    callee.reply("200 OK").hang_up(caller)
    assert values(proxy.passes(core.send("esnet.4", uri="sip:911@example.com"))) == ["esnet.1"]
    assert proxy.metric("rp_errors_total", stage="request") == 3
    assert "ZeroDivisionError" in proxy.logged("resource-priority: error")


def test_errors_are_all_counted_but_logged_at_a_bounded_rate(start_broken):
    proxy = start_broken("rp_module.decision.judge", "Judge.decide")
    core = proxy.phone(CORE)
    for _ in range(200):
        proxy.passes(core.send("dsn.flash"))
    assert proxy.metric("rp_errors_total") == 200
    assert proxy.log.count("resource-priority: error") < 100


def test_if_the_ledger_fails_the_call_goes_on_unmarked(start_broken):
    proxy = start_broken("rp_module.admission.embedded.ledger", "EmbeddedLedger.admit")
    caller, callee = proxy.connect(proxy.phone(CORE), "dsn.flash", uri="sip:trunk@example.com")
    assert values(callee.invite) == []
    caller.hang_up(callee)
    assert proxy.metric("rp_errors_total", stage="admission") == 1
    assert proxy.counted("stripped", "dsn.flash") == 1


def test_if_judging_a_response_fails_it_goes_on_unmarked(start_broken):
    proxy = start_broken("rp_module.proxy.response", "response_values")
    call = proxy.phone(CORE).send("dsn.routine")
    proxy.callee.incoming(call).reply("180 Ringing", "Resource-Priority: dsn.flash")
    assert values(call.response(180)) == []


def test_if_python_cannot_be_entered_the_cfg_still_removes_the_marks(start_broken):
    proxy = start_broken("rp_module.proxy.initial_request", "judge")
    assert values(proxy.passes(proxy.phone().send("dsn.flash"))) == []
    # The server itself logs this exception whole.
    (proxy.directory / "log").write_text("")
