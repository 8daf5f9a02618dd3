"""A branch that is added to a request that was suspended leaves as the first one did."""

import pytest

from tests.live.phones import values

pytestmark = pytest.mark.kamailio

CORE = "127.0.0.2"
POLICY = f"""
    version: 1
    namespaces: [esnet, dsn, ets]
    unauthenticated: strip
    unauthorized: downgrade
    emergency: {{numbers: ["911"]}}
    peers: {{core: {{addresses: [{CORE}], allow: [ets.1]}}}}
    routes: [{{match: {{prefix: trunk}}, pool: trunk}}]
    pools: {{trunk: {{capacity: 1, queue: {{}}}}}}
"""
CONFIG = """#!KAMAILIO
async_workers=1
loadmodule "tm.so"
loadmodule "sl.so"
loadmodule "async.so"
loadmodule "usrloc.so"
loadmodule "registrar.so"
loadmodule "tsilo.so"
include_file "resource-priority.cfg"

request_route {
	route(RP_SCREEN);
	if (is_method("REGISTER")) {
		save("location");
		ts_append("location", "$tu");
		exit;
	}
	if (!is_method("ACK") && t_precheck_trans()) exit;
	t_check_trans();
	if (has_totag()) {
		if (loose_route()) route(RELAY);
		exit;
	}
	record_route();
	if ($rU != "trunk") async_task_route("LOOK_UP");
	route(LOOK_UP);
}

route[LOOK_UP] {
	$du = NEXT_HOP;
	if (t_is_failure_route() || t_newtran()) ts_store();
	t_on_branch_failure("without_srtp");
	t_on_failure("FORK");
	route(RELAY);
}

route[RELAY] {
	route(RP);
	t_relay();
	exit;
}

failure_route[FORK] {
	route(RP_FAILURE);
	if (!t_check_status("486")) exit;
	$du = NEXT_HOP;
	append_branch();
	$du = NEXT_HOP;
	t_on_branch("OUTGOING");
	t_relay();
}

branch_route[OUTGOING] {
	route(RP_BRANCH);
}

event_route[tm:branch-failure:without_srtp] {
	if (!t_check_status("488")) exit;
	t_reuse_branch();
	$du = NEXT_HOP;
	route(RELAY);
}
"""
FORGED = (
    "P-Asserted-Identity: <sip:chief@example.com>",
    "Priority: psap-callback",
    "Priority-Verstat: RPH-Validation-Passed",
)
COMPARED = ("resource-priority", "p-asserted-identity", "priority", "priority-verstat")


@pytest.fixture
def proxy(start_proxy):
    return start_proxy(POLICY, way="native", config=CONFIG)


def after_a_branch_fails(proxy, call, first, _):
    first.reply("488 Not Acceptable Here")
    return proxy.callee.incoming(call)


def after_a_failure_route_forks(proxy, call, first, _):
    first.reply("486 Busy Here")
    assert_alike(first.request, proxy.callee.incoming(call).request)
    return proxy.callee.incoming(call)


def after_a_phone_registers(proxy, call, first, phone):
    first.reply("180 Ringing")
    call.response(180)
    registration = proxy.phone().prepare(call.leg.target)
    own = registration.leg.contact
    register = registration.leg.request("REGISTER").replace(own, f"Contact: <{phone.uri}>")
    registration.phone.line.send(register)
    registration.response(200, "REGISTER")
    return phone.incoming(call)


@pytest.fixture(params=[after_a_branch_fails, after_a_failure_route_forks, after_a_phone_registers])
def both_branches(request, proxy, new_callee):
    def branches(call):
        first = proxy.callee.incoming(call)
        invite = first.request
        return invite, request.param(proxy, call, first, new_callee()).request

    return branches


def assert_alike(first, second):
    for name in (*COMPARED, "record-route"):
        assert second.fields.get(name) == first.fields.get(name), name


@pytest.mark.parametrize(("user", "given"), [("bob", []), ("911", ["esnet.1"])])
def test_a_strangers_marks_stay_out_after_the_scripts_look_up(proxy, both_branches, user, given):
    call = proxy.phone().send("dsn.flash-override", *FORGED, uri=f"sip:{user}@127.0.0.9")
    first, second = both_branches(call)
    assert values(second) == given
    assert not set(COMPARED[1:]) & set(second.fields)
    assert_alike(first, second)


def test_a_call_that_waited_keeps_its_value_and_its_token(proxy, both_branches):
    holder, its_callee = proxy.connect(proxy.phone(), uri="sip:trunk@127.0.0.8")
    call = proxy.phone(CORE).send("ets.0", uri="sip:trunk@127.0.0.9")
    call.response(182)
    holder.hang_up(its_callee)
    first, second = both_branches(call)
    assert values(second) == ["ets.1"]
    assert second.first("record-route").count(";rpg=s") == 1
    assert_alike(first, second)
