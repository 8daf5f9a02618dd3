"""All that the release wrote goes on working under this checkout's code, with calls up."""

import shutil
import sqlite3
import tempfile
from contextlib import closing
from pathlib import Path

import pytest

from tests.live.phones import values
from tests.live.pools.test_preemption import told
from tests.live.releases import Installation, unpack_release
from tests.live.servers import HOST

CORE = "127.0.0.2"
PSAP = "sip:psap@city.example.org"
TRUNK, SOS = {"uri": "sip:trunk@example.com"}, {"uri": "urn:service:sos"}
POLICY = f"""
    version: 1
    namespaces: [esnet, dsn, ets]
    peers: {{core: {{addresses: [{CORE}], asserts_identity: true, allow: [dsn.flash]}}}}
    tables: [{{sql: "sqlite:///users.db", query: SELECT * FROM users}}]
    emergency: {{numbers: ["911"]}}
    callbacks: {{psaps: ["{PSAP}"], require_recent_call: true}}
    routes:
      - {{match: {{prefix: trunk}}, pool: trunk}}
      - {{match: {{prefix: "911"}}, pool: psap}}
    pools: {{trunk: {{capacity: 3, preempt: true}}, psap: {{capacity: 2}}}}
"""


@pytest.fixture(scope="module")
def release(tmp_path_factory):
    return unpack_release(tmp_path_factory.mktemp("release"))


@pytest.fixture
def installation(release):
    # Not under tmp_path: Kamailio includes no file whose path has 128 characters or more.
    with tempfile.TemporaryDirectory(prefix="rp-") as directory:
        yield Installation(Path(directory), release)


@pytest.fixture
def proxy(installation, start_proxy, release, way):
    """The release, running with its own example as the operator's cfg."""
    examples = release / HOST / "examples"
    config = None if way == "serve" else (examples / f"{way}.cfg").read_text()
    proxy = start_proxy(
        POLICY, started=False, way=way, config=config, rpctl_path=installation.rpctl
    )
    if way == "kemi":
        shutil.copy(examples / "router.py", proxy.directory)
    with closing(sqlite3.connect(proxy.directory / "users.db")) as database:
        database.execute("CREATE TABLE users AS SELECT '+12025550123' AS id, 'ets.1' AS allow")
    return proxy.start()


def upgrade(proxy, installation):
    assert proxy.metric("rp_errors_total") == 0
    proxy.stop()
    installation.upgrade()
    proxy.installs = False
    proxy.start()
    commands = [Path(f"/proc/{pid}/cmdline").read_text() for pid in proxy.processes()]
    assert any(str(installation.rpctl.parent) in command for command in commands)


def test_calls_that_are_up_end_properly_and_new_ones_are_judged(proxy, installation):
    stranger, core = proxy.phone(), proxy.phone(CORE)
    kinds = {
        "plain": (stranger, None, {}, []),
        "marked": (core, "dsn.flash", {}, ["dsn.flash"]),
        "emergency": (stranger, None, SOS, ["esnet.1"]),
        "pooled emergency": (stranger, None, {"uri": "sip:911@example.com"}, ["esnet.1"]),
        "pooled": (core, "dsn.priority", TRUNK, ["dsn.priority"]),
    }
    calls = {}
    for kind, (phone, marks, dialled, granted) in kinds.items():
        calls[kind] = [proxy.connect(phone, marks, **dialled) for _ in range(2)]
        assert [values(callee.invite) for _, callee in calls[kind]] == [granted] * 2
    victim = proxy.connect(stranger, **TRUNK)
    assert [call["state"] for call in proxy.pool("trunk")["holders"]] == ["answered"] * 3
    (proxy.directory / "users.db").unlink()

    upgrade(proxy, installation)

    assert (proxy.pool("trunk")["units"], proxy.pool("psap")["units"]) == (3, 2)
    stranger.send(**TRUNK).response(488)
    preemptor = proxy.connect(core, "dsn.flash", **TRUNK)
    told(*victim)

    for kind, pair in calls.items():
        caller, callee = pair[0]
        caller.send("INVITE", "Resource-Priority: dsn.flash-override")
        assert "dsn.flash-override" not in values(callee.expect("INVITE")), kind
        callee.pick_up(caller)
    caller, callee = calls["marked"][0]
    callee.send("INVITE", "Resource-Priority: dsn.flash")
    assert values(caller.expect("INVITE")) == ["dsn.flash"]
    caller.pick_up(callee)

    for (caller, callee), (other_caller, other_callee) in calls.values():
        caller.hang_up(callee)
        other_callee.hang_up(other_caller)
    proxy.settles(1, name="trunk")
    proxy.settles(0, name="psap")
    preemptor[0].hang_up(preemptor[1])
    proxy.settles(0, name="trunk")

    core.send("dsn.flash-override").response(403)
    assert stranger.send("dsn.flash").response().status in (403, 407)
    assert values(proxy.passes(stranger.send(**SOS))) == ["esnet.1"]
    # Its grant is in the rows that the release stored, since the database is gone.
    listed = core.send("ets.1", "P-Asserted-Identity: <tel:+12025550123>")
    assert values(proxy.passes(listed)) == ["ets.1"]


def test_a_callback_window_stays_open(proxy, installation):
    def calls_back(uri):
        headers = "Priority: psap-callback", f"P-Asserted-Identity: <{PSAP}>"
        return values(proxy.passes(proxy.phone(CORE).send(None, *headers, caller=PSAP, uri=uri)))

    caller, psap = proxy.connect(proxy.phone(), caller="sip:alice@example.com", **SOS)
    caller.hang_up(psap)
    upgrade(proxy, installation)
    assert calls_back("sip:alice@example.com") == ["esnet.0"]
    assert calls_back("sip:bob@example.com") == []


def test_the_policies_that_the_release_wrote_still_load(installation, start_proxy, tmp_path):
    policies = {name: tmp_path / f"{name}.yaml" for name in ("carrier", "esinet", "mlpp")}
    for name, path in policies.items():
        assert installation.run("init", "--profile", name, path).returncode == 0
    installation.upgrade()
    for path in policies.values():
        checked = installation.run("check", "--host", HOST, path)
        assert checked.returncode == 0, checked.stderr
        proxy = start_proxy(path.read_text(), rpctl_path=installation.rpctl)
        assert proxy.status()["mode"] == "enforce"
        proxy.stop()
