"""KEMI scripts in Lua and JavaScript: with our calls, and with nothing but KSR.route("RP")."""

import json
import socket

import pytest

from rp_module.shipped import SHIPPED
from tests.live.phones import AUDIO, values
from tests.live.servers import ROUTERS, rpctl

pytestmark = pytest.mark.kamailio

CORE, PLAIN = "127.0.0.2", "127.0.0.3"
POLICY = """
    version: 1
    namespaces: [esnet, dsn, ets]
    emergency: {{numbers: ["911"]}}
    peers:
      core: {{addresses: [127.0.0.2], allow: [dsn.flash, ets.0]}}
      plain: {{addresses: [127.0.0.3], egress: {{strip: [all]}}}}
    users: [{{id: "sip:alice@example.com", allow: [dsn.priority]}}]
    routes:
      - {{match: {{emergency: true}}, to: ["{first}", "{second}"]}}
      - {{pool: trunk}}
    pools: {{trunk: {{capacity: 1, preempt: true, queue: {{timeout: 20}}}}}}
"""
BARE = {
    "lua": """
        function ksr_request_route()
            if KSR.is_CANCEL() or (KSR.is_ACK() and KSR.hdr.is_present("Route") < 0) then
                if KSR.tm.t_check_trans() <= 0 then return end
            elseif KSR.siputils.has_totag() > 0 then
                KSR.rr.loose_route()
            else
                KSR.rr.record_route()
                KSR.setdsturi("@NEXT_HOP@")
            end
            if KSR.route("RP") ~= 0 then KSR.tm.t_relay() end
        end
        function ksr_reply_route() KSR.hdr.append("X-Script: first\\r\\n") end
    """,
    "javascript": """
        function ksr_request_route() {
            if (KSR.is_CANCEL() || (KSR.is_ACK() && KSR.hdr.is_present("Route") < 0)) {
                if (KSR.tm.t_check_trans() <= 0) return;
            } else if (KSR.siputils.has_totag() > 0) {
                KSR.rr.loose_route();
            } else {
                KSR.rr.record_route();
                KSR.setdsturi("@NEXT_HOP@");
            }
            if (KSR.route("RP") !== 0) KSR.tm.t_relay();
        }
        function ksr_reply_route() { KSR.hdr.append("X-Script: first\\r\\n"); }
    """,
}
RELOAD = {"lua": "app_lua.reload", "javascript": "app_jsdt.reload"}


@pytest.fixture(params=list(BARE))
def language(request):
    return request.param


@pytest.fixture
def start(start_proxy, new_callee, language):
    """Takes a function that makes the script from the example's."""

    def start(edit):
        first, second = new_callee(), new_callee(PLAIN)
        config = (SHIPPED / "kamailio" / "examples" / f"{language}.cfg").read_text()
        rpc = (
            'loadmodule "jsonrpcs.so"\nmodparam("jsonrpcs", "transport", 4)\n'
            'modparam("jsonrpcs", "dgram_socket", "control.sock")\n'
        )
        proxy = start_proxy(
            POLICY.format(first=first.uri, second=second.uri),
            way=language,
            config=config.replace("include_file", f"{rpc}include_file"),
            workers=1,
            started=False,
        )
        script = edit((SHIPPED / "kamailio" / "examples" / ROUTERS[language]).read_text())
        proxy.router, proxy.psaps = proxy.directory / ROUTERS[language], (first, second)
        proxy.router.write_text(script.replace("@NEXT_HOP@", proxy.next_hop))
        return proxy.start()

    return start


def reload_script(proxy):
    proxy.router.write_text(proxy.router.read_text().replace("X-Script: first", "X-Script: second"))
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as client:
        client.bind(str(proxy.directory / "answer"))
        client.settimeout(10)
        command = {"jsonrpc": "2.0", "id": 1, "method": RELOAD[proxy.way]}
        client.sendto(json.dumps(command).encode(), str(proxy.directory / "control.sock"))
        assert "error" not in json.loads(client.recv(4096))


def does_all_that_needs_a_callback(proxy):
    core = proxy.phone(CORE)
    core.send("dsn.flash-override").response(403)

    # The reply route sees the answer, and the timer preempts and resumes.
    victim, victims_callee = proxy.connect(core, "dsn.routine")
    caller, callee = proxy.connect(core, "dsn.flash")
    for end in (victim, victims_callee):
        assert "preemption" in end.expect("BYE").first("reason")
        end.reply("200 OK")
    queued = core.send("ets.0")
    queued.response(182)
    caller.hang_up(callee)

    # The failure route frees the place and tries the next hop, and the branch route marks it.
    assert values(proxy.passes(queued)) == ["ets.0"]
    proxy.settles(0)
    emergency = proxy.phone().send(uri="sip:911@example.com")
    refusing = proxy.psaps[0].incoming(emergency).reply("503 Service Unavailable")
    assert refusing.values == ["esnet.1"]
    assert values(proxy.passes(emergency, callee=proxy.psaps[1])) == []


def answer_with_a_false_mark(proxy, before_answering=lambda: None):
    caller = proxy.phone(CORE).send()
    callee = proxy.callee.incoming(caller)
    before_answering()
    answer = callee.pick_up(caller, "Resource-Priority: dsn.flash", body=AUDIO)
    caller.hang_up(callee)
    proxy.settles(0)
    return values(answer), answer.fields["x-script"]


def test_a_script_with_our_calls_has_everything_even_across_a_reload(start, language):
    reply_route = BARE[language].strip().splitlines()[-1]
    last = "\nrp.attach()"
    proxy = start(lambda script: script.replace(last, f"\n{reply_route}{last}"))
    does_all_that_needs_a_callback(proxy)
    proxy.logged("cdr .* accepted dsn.flash [1-9]")
    assert answer_with_a_false_mark(proxy) == ([], ["first"])
    assert answer_with_a_false_mark(proxy, lambda: reload_script(proxy)) == ([], ["second"])
    assert "ERROR" not in proxy.log


def test_a_script_that_only_runs_the_route_needs_no_new_line(start, language):
    proxy = start(lambda _: BARE[language])
    does_all_that_needs_a_callback(proxy)
    assert answer_with_a_false_mark(proxy) == ([], ["first"])
    reload_script(proxy)
    assert answer_with_a_false_mark(proxy) == ([], ["second"])
    assert "ERROR" not in proxy.log
    config = proxy.directory / "server.cfg"
    config.write_text(f'#!define ROUTER "{proxy.router}"\n{config.read_text()}')
    doctor = rpctl("doctor", "--config", config, "--state-dir", proxy.state_dir)
    assert doctor.returncode == 0 and "after a reload" in doctor.stdout


def test_the_calls_name_the_caller_and_find_an_emergency_call(start, language):
    statements = {
        "lua": """
            local sos = rp.emergency()
            if sos then KSR.notice("sos " .. sos.value .. " " .. tostring(sos.routed) .. "\\n") end
            if KSR.kx.get_fuser() == "alice" then rp.from_authenticated() end
            if KSR.kx.get_fuser() == "desk" then rp.authenticated("sip:alice@example.com") end
        """,
        "javascript": """
            var sos = rp.emergency();
            if (sos) KSR.notice("sos " + sos.value + " " + sos.routed + "\\n");
            if (KSR.kx.get_fuser() === "alice") rp.from_authenticated();
            if (KSR.kx.get_fuser() === "desk") rp.authenticated("sip:alice@example.com");
        """,
    }[language]
    mark = 'KSR.hdr.remove("Route")'
    proxy = start(lambda script: script.replace(mark, statements + mark))
    phone = proxy.phone()
    for caller in ("sip:alice@example.com", "sip:desk@example.com"):
        assert values(proxy.passes(phone.send("dsn.priority", caller=caller))) == ["dsn.priority"]
        proxy.settles(0)
    phone.send("dsn.priority", caller="sip:eve@example.com").response(403)
    assert " sos " not in proxy.log
    proxy.passes(phone.send(uri="urn:service:sos"), callee=proxy.psaps[0])
    proxy.logged("sos esnet.1 true")


def test_a_native_cfg_may_load_the_engines_without_a_script(start_proxy):
    config = (SHIPPED / "kamailio" / "examples" / "native.cfg").read_text()
    engines = 'loadmodule "app_lua.so"\nloadmodule "app_jsdt.so"\ninclude_file'
    policy = "{version: 1, namespaces: [esnet]}"
    proxy = start_proxy(policy, way="native", config=config.replace("include_file", engines))
    assert values(proxy.passes(proxy.phone().send(uri="urn:service:sos"))) == ["esnet.1"]
    assert "ERROR" not in proxy.log
