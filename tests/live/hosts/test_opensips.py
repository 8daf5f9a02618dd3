"""Where OpenSIPS's own ways could get between a call and the policy."""

import ssl
import subprocess

import pytest
from cryptography import x509

from rp_module.cli.proxy_setup import find_server
from rp_module.shipped import SHIPPED
from tests.live.messages import credentials
from tests.live.phones import until, values
from tests.live.tls import Authority

pytestmark = pytest.mark.opensips

CORE = "127.0.0.2"
REASON = 'preemption;cause=1;text="UA Preemption"'
POLICY = f"""
    version: 1
    namespaces: [dsn, ets]
    peers: {{core: {{addresses: [{CORE}], allow: [dsn.flash, ets.0], unauthorized: strip}}}}
    routes: [{{pool: trunk}}]
    pools: {{trunk: {{capacity: 1, preempt: true, queue: {{length: 5}}}}}}
"""
CALLERS = """
    version: 1
    namespaces: [dsn]
    peers: {named: {tls_names: [core.example.net], allow: [dsn.flash]}}
    users: [{id: "sip:chief@example.com", allow: [dsn.flash]}]
"""
INCLUDE = 'include_file "resource-priority.cfg"\n'


def native(*changes):
    config = (SHIPPED / "opensips" / "examples" / "native.cfg").read_text()
    for old, new in changes:
        assert config.count(old) == 1, old
        config = config.replace(old, new)
    return {"way": "native", "config": config}


@pytest.mark.parametrize("padding", [0, 4000, 20_000])
def test_a_nul_or_a_long_line_hides_no_mark_from_python(start_proxy, padding):
    proxy = start_proxy(POLICY)
    call = proxy.phone(CORE).send(
        None, f"X-Note: a\0b{'c' * padding}", "Resource-Priority: dsn.flash-override, ets.0"
    )
    assert values(proxy.passes(call)) == ["ets.0"]


@pytest.mark.parametrize("transport", ["udp", "tcp"])
def test_a_backslash_in_its_call_id_saves_no_victim(start_proxy, way, transport):
    proxy = start_proxy(POLICY, way=way, listen=("udp", "tcp"))
    ends = proxy.connect(proxy.phone(listener=transport), call_id=r"a\r\nb")
    proxy.connect(proxy.phone(CORE), "dsn.flash")
    for end in ends:
        assert end.expect("BYE").first("reason") == REASON


def test_the_check_that_service_units_run_before_a_start_passes(start_proxy, way):
    proxy = start_proxy(POLICY, way=way)
    config = next(proxy.directory.glob("server.cfg"), proxy.state_dir / "run" / "opensips.cfg")
    command = [find_server("opensips"), "-C", "-f", config, "-l", "udp:127.0.0.1:5060"]
    checked = subprocess.run(command, capture_output=True, text=True, check=False)
    assert checked.returncode == 0, checked.stderr


def test_a_long_route_set_still_frees_the_place(start_proxy):
    proxy = start_proxy(POLICY)
    phone = proxy.phone()
    upstream = f"Record-Route: <sip:{phone.line.address};lr;state={'s' * 600}>"
    caller, callee = proxy.connect(phone, None, upstream)
    until(lambda: proxy.pool()["units"] == 1)
    callee.send("BYE")
    caller.expect("BYE")
    proxy.settles(0)


def test_a_held_request_keeps_the_forks_that_the_script_gave_it(start_proxy, new_callee):
    other = new_callee()
    fork = f'append_msg_branch("sip:mobile@example.com"); $(branch(duri)[-1]) = "{other.uri}";'
    last = "\t$du = $argv(next_hop);\n\troute(RELAY);\n}"
    proxy = start_proxy(POLICY, **native((last, f'if ($rU == "forked") {{ {fork} }}\n{last}')))
    core = proxy.phone(CORE)
    holder, callee = proxy.connect(core)
    waiting = core.send("ets.0", uri="sip:forked@example.com")
    waiting.response(182)
    holder.hang_up(callee)
    requests = [phone.incoming(waiting).request for phone in (proxy.callee, other)]
    assert [(request.uri, values(request)) for request in requests] == [
        ("sip:forked@example.com", ["ets.0"]),
        ("sip:mobile@example.com", ["ets.0"]),
    ]


def test_a_queued_call_gets_487_however_slowly_its_cancel_is_relayed(start_proxy):
    slow = '\troute(RP);\n\tif (is_method("CANCEL")) usleep(300000);\n'
    proxy = start_proxy(POLICY, workers=4, **native(("\troute(RP);\n", slow)))
    core = proxy.phone(CORE)
    proxy.connect(core)
    for _ in range(5):  # the worker that holds the call is not always the one that sleeps
        waiting = core.send("ets.0")
        waiting.response(182)
        waiting.send("CANCEL").response(487, "INVITE")


def test_a_script_that_arms_no_routes_gets_ours(start_proxy):
    arming = '\tt_on_branch("OUTGOING");\n\tt_on_failure("VOICEMAIL");\n'
    proxy = start_proxy(POLICY, **native((arming, "")))
    assert values(proxy.passes(proxy.phone(CORE).send("ets.0"))) == ["ets.0"]
    proxy.settles(0)


def test_a_script_keeps_its_own_python(start_proxy):
    setting = 'modparam("python", "script_name", "./own.py")\n'
    calling = '\troute(RP_SCREEN);\n\tpython_exec("greet");\n'
    options = native((INCLUDE, INCLUDE + setting), ("\troute(RP_SCREEN);\n", calling))
    proxy = start_proxy(POLICY, started=False, **options)
    (proxy.directory / "own.py").write_text(
        "import resource_priority\n"
        "class Handler:\n"
        "    def child_init(self, rank): return 0\n"
        "    def greet(self, msg): return msg.call_function('append_hf', 'X-Own: 1\\r\\n', None)\n"
        "def mod_init():\n"
        "    handler = Handler()\n"
        "    resource_priority.attach(handler)\n"
        "    return handler\n"
    )
    request = proxy.start().passes(proxy.phone(CORE).send("dsn.flash-override, ets.0"))
    assert (request.first("x-own"), values(request)) == ("1", ["ets.0"])


def test_naming_realms_lets_a_script_challenge(start_proxy):
    realms = 'modparam("cfgutils", "varset", "rp_realms=s:first.example,example.com")\n'
    proxy = start_proxy(POLICY, **native((INCLUDE, INCLUDE + realms)))
    for domain, realm in (("example.com", "example.com"), ("example", "first.example")):
        challenge = proxy.phone().send("ets.0", caller=f"sip:alice@{domain}").response(407)
        assert f'realm="{realm}"' in challenge.first("proxy-authenticate")


def test_a_script_can_keep_emergency_calls_from_its_own_digest_check(start_proxy):
    check = """
        route(RP_EMERGENCY);
        if ($avp(rp_emergency) == NULL) pv_proxy_authorize("example.com");
        record_route();"""
    proxy = start_proxy(POLICY, **native(("\trecord_route();", check)))
    broken = "Proxy-Authorization: Digest broken"
    proxy.phone().send(None, broken).response(400)
    sos = proxy.phone().send(None, broken, uri="urn:service:sos")
    assert proxy.passes(sos).uri == "urn:service:sos"


def send_with_last_header(phone, last, *headers):
    """Of several credentials, OpenSIPS looks at the first, and at the header's very last line."""
    call = phone.prepare()
    call._last = "INVITE", (), ""
    text = call.leg.request("INVITE", ["Resource-Priority: dsn.flash", *headers], "")
    phone.line.send(text.replace("\r\n\r\n", f"\r\n{last}\r\n\r\n"))
    return call


def test_credentials_pass_once_whatever_stands_before_them(start_proxy):
    proxy = start_proxy(CALLERS, subscribers=["chief@example.com"])
    phone = proxy.phone()

    def fresh():
        challenge = phone.send("dsn.flash").response(407)
        return credentials(challenge, "INVITE", "sip:bob@example.com", "chief", "secret")

    proof = fresh()
    assert values(proxy.passes(phone.send("dsn.flash", proof))) == ["dsn.flash"]
    other = proof.replace('realm="example.com", nonce="', 'realm="example.net", nonce="x')
    send_with_last_header(phone, proof, other).response(407)
    for first in (other, "Proxy-Authorization: Bearer token"):
        assert values(proxy.passes(send_with_last_header(phone, fresh(), first))) == ["dsn.flash"]


def test_a_certificates_name_is_read_whole(start_proxy, tmp_path):
    authority = Authority(tmp_path)
    proxy = start_proxy(CALLERS, listen=("tls", "udp"), options=authority.serve_options())

    def call(subject, alternative):
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
        context.load_cert_chain(authority.issue(subject, alternative))
        return proxy.phone(tls=context).send("dsn.flash")

    call("other", x509.DNSName("core.example.net\0.example.org")).response(403)
    call("core.example.net", x509.DNSName("other.example.net")).response(403)
    by_subject = call("core.example.net", x509.RFC822Name("core@example.net"))
    assert values(proxy.passes(by_subject)) == ["dsn.flash"]


def test_the_whole_proxy_takes_no_include_from_the_working_directory(start_proxy):
    proxy = start_proxy(POLICY, started=False)
    for name in ("resource-priority.cfg", "rp-modules.cfg"):
        (proxy.directory / name).write_text("of another installation\n")
    assert values(proxy.start().passes(proxy.phone(CORE).send("ets.0"))) == ["ets.0"]
