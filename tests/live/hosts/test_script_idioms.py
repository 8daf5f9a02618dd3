"""Common ways of writing a script, which must neither lose by the module nor make it complain."""

import re
from contextlib import suppress

import pytest

from rp_module.shipped import SHIPPED
from tests.live.messages import address_uri
from tests.live.phones import AUDIO, until, values
from tests.live.servers import HOST, WAYS, rpctl

CORE = "127.0.0.2"
CHIEF, ALICE = "sip:chief@example.com", "sip:alice@example.com"
POLICY = f"""
    version: 1
    namespaces: [esnet, dsn]
    unauthenticated: strip
    unauthorized: strip
    emergency: {{numbers: ["911"], value: esnet.2}}
    peers: {{core: {{addresses: [{CORE}], asserts_identity: true, allow: [dsn.priority]}}}}
    users: [{{id: "{CHIEF}", allow: [dsn.flash]}}]
"""
EXAMPLES = SHIPPED / HOST / "examples"
INCLUDE = 'include_file "resource-priority.cfg"\n'
COMPLAINT = re.compile(r".*\b(?:ERROR|CRITICAL)\b.*")


def example(name, *replacements):
    text = (EXAMPLES / name).read_text()
    for old, new in replacements:
        assert text.count(old) == 1
        text = text.replace(old, new)
    return text


@pytest.fixture(scope="module")
def editing(start_shared_proxy):
    """X-Edit says what the script does to a request, before it applies the changes."""
    edits = r"""
	if ($hdr(X-Edit) =~ "remove") remove_hf("P-Asserted-Identity");
	if ($hdr(X-Edit) =~ "assert") append_hf("P-Asserted-Identity: <$fu>\r\n");
	if ($hdr(X-Edit) =~ "vouch") append_hf("Priority-Verstat: own\r\nPriority: psap-callback\r\n");
	if ($hdr(X-Edit) =~ "tidy") replace("chief@example.org", "chief@example.com");
	APPLY
"""
    apply, loads = "", ""
    if HOST == "kamailio":  # OpenSIPS has no such function, and must give the same results
        apply, loads = "msg_apply_changes();", 'loadmodule "textopsx.so"\n'
    first = "\tforce_rport();\n"
    config = example(
        "native.cfg", (first, first + edits.replace("APPLY", apply)), (INCLUDE, loads + INCLUDE)
    )
    return start_shared_proxy(POLICY, way="native", config=config)


def identities(message):
    return [address_uri(line) for line in message.fields.get("p-asserted-identity", ())]


@pytest.mark.parametrize(
    ("edit", "sent", "kept"),
    [
        ("assert", [], [ALICE]),
        ("assert", [CHIEF], [ALICE]),
        ("assert", [ALICE], [ALICE]),
        ("remove, assert", [CHIEF], [ALICE]),
        ("remove, assert", [ALICE], [ALICE]),
        ("nothing", [CHIEF], []),
        ("nothing", [ALICE, CHIEF], []),
        pytest.param("tidy", ["sip:chief@example.org"], [], marks=pytest.mark.kamailio),
    ],
)
def test_the_scripts_identity_goes_on_and_a_strangers_does_not(editing, edit, sent, kept):
    lines = [f"X-Edit: {edit}", *(f"P-Asserted-Identity: <{uri}>" for uri in sent)]
    caller, callee = editing.connect(editing.phone(), None, *lines)
    assert identities(callee.invite) == kept
    for method in ("INFO", "BYE"):
        caller.send(method, *lines)
        assert identities(callee.expect(method)) == kept
        callee.reply("200 OK")


def test_the_scripts_other_marks_go_on_and_a_strangers_do_not(editing):
    forged = "Priority-Verstat: forged", "Priority: psap-callback"
    for lines in ((), forged):
        request = editing.passes(editing.phone().send(None, "X-Edit: vouch", *lines))
        assert request.fields["priority-verstat"] == ["own"]
        assert request.fields["priority"] == ["psap-callback"]
        assert values(request) == []
    request = editing.passes(editing.phone().send(None, *forged))
    assert not {"priority", "priority-verstat"} & set(request.fields)


def test_an_identity_that_the_script_has_copied_from_from_grants_nothing(editing):
    def granted(source, *lines, caller=CHIEF):
        call = editing.phone(source).send(
            "dsn.flash", "X-Edit: remove, assert", *lines, caller=caller
        )
        request = editing.passes(call)
        assert identities(request) == [caller]
        return values(request)

    assert granted(None) == granted(CORE) == granted(CORE, f"P-Asserted-Identity: <{ALICE}>") == []
    assert granted(CORE, f"P-Asserted-Identity: <{CHIEF}>", caller=ALICE) == ["dsn.flash"]


@pytest.mark.parametrize("addresses", [1, 2])
def test_a_preset_record_route(start_proxy, addresses):
    own = '"127.0.0.1:$Rp"' if HOST == "kamailio" else '"127.0.0.1:$socket_in(port)"'
    preset = f"record_route_preset({', '.join([own] * addresses)});"
    policy = POLICY + (
        "    routes: [{match: {prefix: ['5']}, pool: trunk}]\n"
        "    pools: {trunk: {capacity: 1, preempt: true}}\n"
    )
    proxy = start_proxy(
        policy, way="native", config=example("native.cfg", ("record_route();", preset))
    )
    core, pooled = proxy.phone(CORE), "sip:5550123@example.com"
    plain, callee = proxy.connect(core)
    assert callee.invite.joined("record-route").count(";rpriority=") == addresses
    plain.hang_up(callee)
    for order in (1, -1):
        sender, other = proxy.connect(core, uri=pooled)[::order]
        proxy.settles(1)
        sender.hang_up(other)
        proxy.settles(0)
    victim = proxy.connect(core, uri=pooled)
    proxy.connect(core, "dsn.priority", uri=pooled)
    for end in victim:
        assert "preemption" in end.expect("BYE").first("reason")
    assert COMPLAINT.findall(proxy.log) == []


UNATTACHED = """
class Handler:
    def child_init(self, rank):
        return 0

def mod_init():
    return Handler()

def script_init():
    return 1
"""


def start_unattached(start_proxy, way, policy):
    if HOST == "opensips":
        setting = 'modparam("python", "script_name", "./router.py")\n'
        config = example("native.cfg", (INCLUDE, INCLUDE + setting))
    else:
        config = example("kemi.cfg")
        if way == "native":
            loads = config[config.index("#!ifdef RP_APP_PYTHON3S") : config.index(INCLUDE)]
            config = example("native.cfg", (INCLUDE, loads + INCLUDE))
    proxy = start_proxy(policy, way=way, config=config, started=False)
    proxy.errors_expected = True  # there is no keeper to ask
    script = UNATTACHED
    if way == "kemi":
        script = example(
            "router.py",
            # app_python3 leaves an exception pending in a script that lacks these two.
            ("rp.attach(router)", "router.ksr_reply_route = router.ksr_onsend_route = lambda _: 1"),
            ("rp.attach(globals())", "pass"),
        )
    (proxy.directory / "router.py").write_text(script)
    proxy.launch()
    phone = proxy.phone()

    def answers():
        assert proxy.process.poll() is None, proxy.log
        with suppress(ConnectionRefusedError):
            phone.send(None, "Max-Forwards: 0", method="INFO")
            return phone.listen(0.1)

    until(answers, 30)
    return proxy


@pytest.mark.parametrize("way", WAYS[1:])
def test_a_script_that_never_attaches_still_marks_emergency_calls(start_proxy, way, new_callee):
    psap = new_callee()
    routes = f"    routes: [{{match: {{emergency: true}}, to: ['{psap.uri}']}}]\n"
    proxy = start_unattached(start_proxy, way, POLICY + routes)
    phone, forged = proxy.phone(), f"P-Asserted-Identity: <{CHIEF}>"
    for uri in ("sip:911@example.com", "tel:9-1-1", "urn:service:sos.fire"):
        for marks in (None, "esnet.4, dsn.flash"):
            request = proxy.passes(phone.send(marks, forged, uri=uri), callee=psap)
            assert (values(request), identities(request)) == (["esnet.2"], [])
    for uri in ("sip:9110@example.com", "sip:91@example.com", "sip:none@example.com") * 5:
        caller = phone.send("esnet.4", uri=uri)
        callee = proxy.callee.incoming(caller)
        assert callee.values == []
        answer = callee.pick_up(caller, "Resource-Priority: dsn.flash", body=AUDIO)
        # Under KEMI only attach() shows the module a response.
        assert values(answer) == (["dsn.flash"] if way == "kemi" else [])
        caller.hang_up(callee)

    # A few processes may ask at the same moment.
    complaints = COMPLAINT.findall(proxy.log)
    assert 1 <= len(complaints) <= 3
    assert all("has not called attach()" in line for line in complaints)
    config = proxy.directory / "server.cfg"
    if HOST == "kamailio":
        config.write_text(f'#!define ROUTER "{proxy.directory}/router.py"\n{config.read_text()}')
    doctor = rpctl("doctor", "--host", HOST, "--config", config, "--state-dir", proxy.state_dir)
    assert doctor.returncode == 1 and "never calls attach()" in doctor.stdout


def test_a_failure_route_without_rp_failure_changes_no_response_of_the_modules(start_proxy):
    policy = f"""
        version: 1
        namespaces: [dsn, ets]
        peers: {{core: {{addresses: [{CORE}], allow: [dsn.flash, ets.0]}}}}
        routes: [{{pool: trunk}}]
        pools: {{trunk: {{capacity: 1, preempt: true, queue: {{timeout: 200ms}}}}}}
    """
    config = example("native.cfg", ("if (route(RP_FAILURE)) route(RELAY);", ""))
    proxy = start_proxy(policy, way="native", config=config)
    core = proxy.phone(CORE)
    victim = core.send()
    victims_callee = proxy.callee.incoming(victim).reply("180 Ringing")
    victim.response(180)
    core.send().response(488)
    core.send("ets.0").response(408)
    proxy.callee.incoming(core.send("dsn.flash"))
    if HOST == "kamailio":  # OpenSIPS sends the 488 some 30 ms later, which a quick 487 overtakes
        victims_callee.cancelled()
    assert victim.response(488).first("reason").startswith("preemption")


@pytest.mark.kamailio
@pytest.mark.parametrize("pooled", [True, False], ids=["with a pool", "on the fast path"])
def test_both_numbers_count_after_the_script_has_applied_its_changes(start_proxy, pooled):
    before = """
	if ($rU == "911") $rU = "+12025550911";
	if ($rU == "701") $rU = "555";
	msg_apply_changes();
"""
    after = """
	if ($rU == "5555") {
		$rU = "911";
		msg_apply_changes();
	}
	record_route();
"""
    judge = "\tif (route(RP_JUDGE)) route(RELAY);\n"
    config = example(
        "native.cfg",
        (INCLUDE, f'loadmodule "textopsx.so"\n{INCLUDE}'),
        ("\trecord_route();\n", before),
        (judge, judge + after),
    )
    pools = """
    routes: [{match: {prefix: "70"}, pool: none}]
    pools: {none: {capacity: 0}}
"""
    proxy = start_proxy(POLICY + pools * pooled, way="native", config=config)
    phone = proxy.phone()
    for dialled, leaves_as in (("911", "+12025550911"), ("5555", "911")):
        invite = proxy.passes(phone.send(uri=f"sip:{dialled}@example.com"))
        assert (invite.uri, values(invite)) == (f"sip:{leaves_as}@example.com", ["esnet.2"])
    ordinary = phone.send(uri="sip:701@example.com")
    if pooled:
        ordinary.response(488)
    else:
        assert values(proxy.passes(ordinary)) == []
