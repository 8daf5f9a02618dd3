"""The configuration that Debian installs, with the module dropped in."""

import subprocess
from pathlib import Path

import pytest

from rp_module.shipped import SHIPPED
from tests.live.authorization.test_identity_headers import credentials
from tests.live.phones import values

pytestmark = pytest.mark.kamailio

STOCK = Path("/etc/kamailio/kamailio.cfg")
PATCH = SHIPPED / "kamailio" / "examples" / "debian.patch"
CORE, CARRIER = "127.0.0.2", "127.0.0.9"
CHIEF, BOB = "sip:chief@example.com", "sip:bob@example.com"
POLICY = f"""
    version: 1
    namespaces: [esnet, dsn, ets]
    peers:
      core: {{addresses: [{CORE}], allow: [dsn.flash, ets.0]}}
      carrier: {{addresses: [{CARRIER}], egress: {{strip: [dsn]}}}}
    users: [{{id: "{CHIEF}", allow: [dsn.flash]}}]
    emergency: {{numbers: ["911"]}}
"""
POOLED = f"""{POLICY}
    routes: [{{pool: all}}]
    pools: {{all: {{capacity: 1, queue: {{length: 5}}, preempt: true}}}}
"""


@pytest.fixture
def start_debian(start_proxy, tmp_path, new_callee):
    def start(policy, config=None):
        if config is None:
            patched = tmp_path / "patched.cfg"
            subprocess.run(["patch", "-s", "-o", patched, STOCK, PATCH], check=True)
            config = patched.read_text()
        # Not part of the drop-in: its subscribers, its domain, and a media relay that is ours.
        database = tmp_path / "db"
        database.mkdir()
        (database / "version").write_text("table_name(string) table_version(int)\nsubscriber:7\n")
        (database / "subscriber").write_text(
            "username(string) domain(string) password(string)\n"
            "chief:example.com:secret\nbob:example.com:secret\n"
        )
        directory = tmp_path / "debian"
        directory.mkdir()
        (directory / "kamailio-local.cfg").write_text(
            f'#!define WITH_AUTH\n#!define WITH_NAT\n#!define DBURL "text://{database}"\n'
            'alias=example.com\nloadmodule "db_text.so"\n'
        )
        relay = f'{new_callee().line.address}")\nmodparam("rtpproxy", "rtpproxy_tout", 0'
        config = config.replace('127.0.0.1:7722"', relay)
        return start_proxy(policy, way="native", config=config, directory=directory)

    return start


def register(proxy, contact=None, source=None, user="bob"):
    phone = proxy.phone(source)
    call = phone.prepare("sip:example.com", f"sip:{user}@example.com", to=f"sip:{user}@example.com")
    if contact:
        send = phone.line.send
        phone.line.send = lambda text: send(text.replace(f"phone@{phone.line.address}", contact))
    call.send("REGISTER").log_in(user, status=401).response(200)
    return phone


def from_outside(proxy, marks=None, **options):
    return proxy.phone(CORE).send(marks, caller="sip:ann@example.net", **options)


def test_the_patch_adds_at_most_ten_lines_and_removes_none():
    changes = [line[0] for line in PATCH.read_text().splitlines()[2:] if line[0] in "+-"]
    assert set(changes) == {"+"}
    assert len(changes) <= 10


def test_one_include_and_one_route_call_are_enough(start_debian):
    config = STOCK.read_text().replace(
        "\nrequest_route {", '\ninclude_file "resource-priority.cfg"\nrequest_route {'
    )
    proxy = start_debian(
        POLICY, config.replace("\tif (!t_relay()) {", "\troute(RP);\n\tif (!t_relay()) {")
    )
    bob = register(proxy)
    assert values(proxy.passes(from_outside(proxy, "dsn.flash"), callee=bob)) == ["dsn.flash"]
    from_outside(proxy, "dsn.flash-override").response(403)
    chief = register(proxy, source=CARRIER, user="chief")
    assert values(proxy.passes(from_outside(proxy, "dsn.flash", uri=CHIEF), callee=chief)) == []


def test_register_lookup_and_digest_still_work_and_give_the_identity(start_debian):
    proxy = start_debian(POLICY)
    proxy.phone().send(caller=CHIEF).log_in("chief").response(404)
    bob = register(proxy)
    caller = (
        proxy.phone()
        .send("dsn.flash", "Proxy-Require: resource-priority", caller=CHIEF)
        .log_in("chief")
    )
    callee = bob.incoming(caller)
    assert callee.values == ["dsn.flash"]
    callee.pick_up(caller)
    callee.send("INFO", "Resource-Priority: dsn.flash-override")
    assert values(caller.expect("INFO")) == []
    caller.reply("200 OK").hang_up(callee)
    proxy.phone().send("dsn.flash", caller=CHIEF).log_in("chief", "wrong").response(407)
    proxy.phone().send("dsn.flash", caller=BOB).log_in("bob").response(403)
    proxy.phone().send("dsn.flash", caller="sip:chief@example.net").response(403)
    answer = proxy.phone().send(method="OPTIONS", uri=proxy.uri).response(200)
    assert answer.first("supported") == "resource-priority"


def test_nat_handling_still_works_even_for_a_victim(start_debian):
    proxy = start_debian(POOLED)
    bob = register(proxy, contact="bob@192.168.0.9")
    caller = from_outside(proxy, "dsn.routine")
    callee = bob.incoming(caller)
    assert callee.request.uri.startswith("sip:bob@192.168.0.9")
    assert "nat=yes" in callee.request.first("record-route")
    assert ";alias=" in callee.pick_up(caller).first("contact")
    from_outside(proxy, "dsn.flash")
    assert callee.expect("BYE").first("reason").startswith("preemption")


def test_a_call_that_waited_is_forked_with_egress_on_each_branch(start_debian):
    proxy = start_debian(POOLED)
    inside, outside = register(proxy), register(proxy, source=CARRIER)
    first = from_outside(proxy, "dsn.flash")
    ringing = [phone.incoming(first) for phone in (inside, outside)]
    assert [end.values for end in ringing] == [["dsn.flash"], []]
    waiting = from_outside(proxy, "ets.0")
    waiting.response(182)
    for end in ringing:
        end.reply("486 Busy Here")
    first.response(486)
    assert [phone.incoming(waiting).values for phone in (inside, outside)] == [["ets.0"]] * 2
    proxy.settles(1)


def test_an_emergency_call_is_not_challenged_and_fails_over(start_debian, new_callee):
    first, second = new_callee(), new_callee()
    route = f'    routes: [{{match: {{emergency: true}}, to: ["{first.uri}", "{second.uri}"]}}]\n'
    proxy = start_debian(POLICY + route)
    for uri in ("sip:911@example.com", "urn:service:sos"):
        caller = proxy.phone().send(uri=uri, caller=CHIEF)
        first.incoming(caller).reply("503 Service Unavailable")
        callee = second.incoming(caller)
        assert (callee.request.uri, callee.values) == (uri, ["esnet.1"])
        callee.pick_up(caller)
        callee.hang_up(caller)


OLD_DIGEST_LINE = '$avp(rp_user) = "sip:" + $au + "@" + $fd;'


@pytest.mark.parametrize("digest_line", ["route(RP_AUTHENTICATED);", OLD_DIGEST_LINE])
def test_a_junk_credentials_line_gets_nobody_another_users_grant(start_debian, digest_line):
    command = ["patch", "-s", "-o", "-", STOCK, PATCH]
    config = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    assert config.count("route(RP_AUTHENTICATED);") == 1
    proxy = start_debian(POLICY, config.replace("route(RP_AUTHENTICATED);", digest_line))
    bob = register(proxy)
    proxy.phone().send("dsn.flash", credentials("chief", "x"), caller=BOB).log_in("bob").response(
        403
    )
    beside = [] if digest_line == OLD_DIGEST_LINE else [credentials("bob", "x")]
    call = proxy.phone().send("dsn.flash", *beside, caller=CHIEF).log_in("chief")
    assert values(proxy.passes(call, callee=bob)) == ["dsn.flash"]
