"""Each check of rpctl doctor: quiet where all is well, and with a remedy where it is not."""

import os
import re
import shutil
import sys
import tempfile
from pathlib import Path

import pytest
from click.testing import CliRunner

from rp_module.cli.checkup import kamailio, machine, opensips
from rp_module.cli.main import main
from rp_module.shipped import SHIPPED
from tests.live.servers import ROUTERS

EXAMPLES = SHIPPED / "kamailio" / "examples"
NATIVE = (EXAMPLES / "native.cfg").read_text()
APPLIED = 'append_hf("{}: x\\r\\n"); msg_apply_changes();'
OPENSIPS = ("--host", "opensips")
OWN_PYTHON = "{}.{}".format(*sys.version_info)


class Installation:
    """A sound drop-in set-up, with a stand-in that answers as Kamailio's binary does."""

    def __init__(self, directory):
        self.directory = directory
        self.state = directory / "state"
        self.config = directory / "kamailio.cfg"
        self.config.write_text(NATIVE)
        shutil.copy(SHIPPED / "etc" / "policy.yaml", directory)
        self.release("5.6.3")
        (directory / "app_python3.so").write_text(f"libpython{OWN_PYTHON}.so.1.0")
        assert self.rpctl("install", directory).exit_code == 0

    def release(self, version):
        binary = self.directory / "kamailio"
        binary.write_text(f"#!/bin/sh\necho 'kamailio {version} modules: {self.directory}'\n")
        binary.chmod(0o755)

    def rpctl(self, *arguments):
        arguments += ("--policy", self.directory / "policy.yaml", "--state-dir", self.state)
        return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)

    def findings(self, *options):
        """Each that is not ok, with its remedy, on one line."""
        result = self.rpctl("doctor", "--config", self.config, *options)
        lines = result.stdout.replace("\n        Remedy:", " Remedy:").splitlines()
        found = [line for line in lines if not line.startswith("ok")]
        assert all("Remedy: " in line for line in found)
        assert result.exit_code == any(line.startswith("fault") for line in found)
        return found

    def finds(self, level, *words, options=()):
        (line,) = self.findings(*options)
        assert line.startswith(level) and all(word in line for word in words), line

    def add(self, lines):
        self.config.write_text(NATIVE.replace("include_file", f"{lines}\ninclude_file"))

    def use_kemi(self, way, *replacements):
        router, script = self.directory / ROUTERS[way], (EXAMPLES / ROUTERS[way]).read_text()
        for old, new in replacements:
            assert old in script
            script = script.replace(old, new)
        router.write_text(script)
        self.config.write_text(
            f'#!define ROUTER "{router}"\n{(EXAMPLES / f"{way}.cfg").read_text()}'
        )


@pytest.fixture
def site(monkeypatch):
    with tempfile.TemporaryDirectory() as name:
        directory = Path(name)
        directory.chmod(0o755)
        monkeypatch.setenv("PATH", name)
        monkeypatch.setattr(machine, "NET_CORE", directory)
        (directory / "rmem_max").write_text("4194304\n")
        (directory / "optmem_max").write_text("131072\n")
        yield Installation(directory)


def test_a_sound_installation_has_no_findings(site):
    assert site.findings() == []


def test_kamailio_is_missing_or_old(site, monkeypatch):
    site.release("5.4.4")
    site.finds("fault", "too old", "5.6")
    monkeypatch.setattr(kamailio, "find_server", lambda name: None)
    site.finds("fault", "apt-get install kamailio")


def test_the_python_module_is_missing(site):
    site.add("#!define RP_APP_PYTHON3S")
    site.finds("fault", "lacks app_python3s")
    site.add("")
    (site.directory / "app_python3.so").unlink()
    site.finds("fault", "apt-get install kamailio-python3-modules")


def test_the_server_embeds_another_python(site):
    (site.directory / "app_python3.so").write_text("libpython3.9.so.1.0")
    site.finds("fault", "embeds Python 3.9", "/usr/bin/python3.9 -m venv")


def test_another_python_is_first_on_the_path(site):
    python = site.directory / "python3"
    python.symlink_to(f"/usr/bin/python{OWN_PYTHON}")
    assert site.findings() == []
    python.unlink()
    python.touch(0o755)
    site.finds("warning", str(python), "PATH=/usr/bin")


def test_the_servers_user_cannot_use_its_files(site):
    def about(path):
        return [line for line in site.findings("--user", "nobody") if str(path) in line]

    assert "chown -R nobody" in about(site.state)[0]
    site.state.rmdir()
    assert "install -d -m 700 -o nobody" in about(site.state)[0]
    policy = site.directory / "policy.yaml"
    assert about(policy) == []
    policy.chmod(0o600)
    assert "nobody cannot read" in about(policy)[0]
    site.directory.chmod(0o700)
    assert "cannot reach" in about(site.state)[0]


def test_install_warns_of_a_policy_that_the_user_cannot_read(site, monkeypatch):
    monkeypatch.setattr(os, "chown", lambda *_: None)
    (site.directory / "policy.yaml").chmod(0o600)
    warnings = site.rpctl("install", site.directory, "--user", "nobody").stderr
    assert "nobody cannot read" in warnings and "chown -R nobody" in warnings


def test_install_leaves_another_users_state_directory_alone(site):
    (site.state / "secret").touch()
    first_owner = os.getuid() or 1
    os.chown(site.state, first_owner, -1)
    refusal = site.rpctl("install", site.directory, "--user", "nobody")
    assert refusal.exit_code == 1
    assert "another user's server" in refusal.stderr and "--state-dir" in refusal.stderr
    assert site.state.stat().st_uid == first_owner


def test_the_state_directory_is_open_to_others(site):
    site.state.chmod(0o755)
    site.finds("warning", "chmod 700")
    site.state.chmod(0o1777)
    site.finds("fault", "shared with other users")


def test_the_policy_is_faulty(site):
    (site.directory / "policy.yaml").write_text("version: 1\nnamespaces: [dsn]\npeer: {}\n")
    site.finds("fault", "policy.yaml:3", "Remedy: did you mean 'peers'?")


@pytest.mark.parametrize(("name", "wanted"), [("rmem_max", 4194304), ("optmem_max", 131072)])
def test_a_kernel_limit_is_too_small_for_overload_control(site, name, wanted):
    (site.directory / name).write_text("20480\n")
    site.finds("warning", f"sysctl -w net.core.{name}={wanted}")
    with (site.directory / "policy.yaml").open("a") as policy:
        policy.write("overload: {enabled: false}\n")
    assert site.findings() == []


@pytest.mark.parametrize(
    ("lines", "remedy"),
    [
        ('modparam("tm", "fr_inv_timer", 20000)', '"fr_inv_timer", 40000'),
        ('#!define LIFE 9000\nmodparam("tm", "max_inv_lifetime", LIFE)', 'lifetime", 40000'),
        ('loadmodule "dialog.so"\nmodparam("dialog", "early_timeout", 20)', '"early_timeout", 40'),
    ],
)
def test_a_timer_is_shorter_than_the_queues(site, lines, remedy):
    site.add(lines)
    site.finds("warning", "pool trunk", remedy)


def test_tls_with_several_workers_crashes_before_version_6(site):
    tls = '#!ifdef WITH_TLS\nloadmodule "tls.so"\n#!endif'
    for sound in (tls, f"#!define WITH_TLS\n{tls}\ntcp_children=1", '/* loadmodule "tls.so" */'):
        site.add(sound)
        assert site.findings() == []
    site.add(f"#!define WITH_TLS\n{tls}\n# tcp_children=1")
    site.finds("fault", "tcp_children=1")
    site.release("6.0.1")
    assert site.findings() == []


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("route(RP);", "never calls route(RP),"),
        ("route(RP_BRANCH);", "branch route OUTGOING"),
        ("if (route(RP_FAILURE))", "failure route VOICEMAIL"),
        ("include_file", "does not include"),
    ],
)
def test_the_cfg_leaves_out_a_call(site, line, words):
    site.config.write_text(NATIVE.replace(line, f"# {line}"))
    site.finds("fault", words)


def test_routes_are_followed_into_included_files(site):
    head, _, routes = NATIVE.partition("route[RELAY]")
    (site.directory / "routes.cfg").write_text(f"route[RELAY]{routes}")
    site.config.write_text(f'{head}include_file "routes.cfg"\nimport_file "optional.cfg"\n')
    assert site.findings() == []
    (site.directory / "routes.cfg").unlink()
    site.finds("fault", "cannot read", "routes.cfg")


def test_the_installation_has_moved_since_the_include_was_written(site):
    include = site.directory / "resource-priority.cfg"
    include.write_text(include.read_text().replace(str(SHIPPED), os.devnull))
    site.finds("fault", "run rpctl install again")


@pytest.mark.parametrize("way", ROUTERS)
@pytest.mark.parametrize("call", ["enforce()", "branch()", "failure()"])
def test_a_kemi_script_leaves_out_a_call(site, way, call):
    site.use_kemi(way)
    assert site.findings() == []
    site.use_kemi(way, (f"rp.{call}", "True"))
    site.finds("fault", ROUTERS[way], f"never calls {call}")


@pytest.mark.parametrize("way", ROUTERS)
def test_a_kemi_script_may_run_the_routes_itself_but_must_heed_them(site, way):
    site.use_kemi(
        way, ("rp.branch()", 'KSR.route("RP_BRANCH")'), ("rp.enforce()", 'KSR.route("RP")')
    )
    assert site.findings() == []
    site.use_kemi(way, ("rp.branch()", 'KSR.route("RP")'), ("t_on_branch", "t_on_reply"))
    site.finds(
        "fault", 'ignores what KSR.route("RP") returns'.replace('"', "'" if way == "kemi" else '"')
    )


@pytest.mark.parametrize(
    ("way", "comment"),
    [
        ("lua", "-- {}"),
        ("lua", "--[=[\n{} ]]\n]=]"),
        ("javascript", "// {}"),
        ("javascript", "/*\n{}*/"),
    ],
)
def test_a_call_in_a_comment_does_not_count(site, way, comment):
    site.use_kemi(way, ("rp.branch()", comment.format("rp.branch()")))
    site.finds("fault", "never calls branch()")


@pytest.mark.parametrize(
    ("way", "reply_route"),
    [("lua", "function ksr_reply_route() end"), ("javascript", "function ksr_reply_route() {}")],
)
def test_lua_and_javascript_need_attach_only_in_some_set_ups(site, way, reply_route):
    site.use_kemi(way, ("rp.attach()", ""))
    assert site.findings() == []
    site.use_kemi(way, ("rp.attach()", reply_route))
    site.finds("warning", "after a reload", "call attach() on its last line")
    include = 'include_file "resource-priority.cfg"\n'
    site.config.write_text(include + site.config.read_text().replace(include, ""))
    site.finds("fault", "before its module is loaded")


@pytest.mark.parametrize(
    ("way", "line", "words"),
    [
        ("kemi", 'kemi.reply_route_callback="mine"', "name the function ksr_reply_route"),
        ("lua", 'kemi.reply_route_callback="mine"', "name the function ksr_reply_route"),
        ("javascript", 'modparam("app_jsdt", "mode", 0)', "lacks require()"),
        ("lua", 'cfgengine "ruby"', "under cfgengine ruby"),
        ("lua", 'modparam("app_lua", "load", "gone.lua")', "cannot read the script"),
    ],
)
def test_a_kemi_setting_hides_the_modules_callbacks(site, way, line, words):
    site.use_kemi(way)
    site.config.write_text(f'{site.config.read_text()}kemi.reply_route_callback="none"\n')
    assert site.findings() == []
    site.config.write_text(f"{site.config.read_text()}{line}\n")
    site.finds("fault", words)


def test_a_python_script_never_attaches_the_module(site):
    site.use_kemi("kemi", ("rp.attach(", "print("))
    site.finds("fault", "router.py never calls attach()")
    site.add('loadmodule "app_python3.so"\nmodparam("app_python3", "load", "router.py")')
    site.finds("fault", "router.py never calls attach()")
    shutil.copy(EXAMPLES / "router.py", site.directory)
    assert site.findings() == []
    site.add('loadmodule "app_python3.so"')
    site.finds("fault", "names no script")


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("record_route();", "", "never record-routes"),
        (
            "t_relay()",
            't_relay_to_udp("192.0.2.1", "5060")',
            "gives t_relay_to_udp() a destination",
        ),
        ("t_relay()", 't_relay(,"udp:192.0.2.1:5060")', "gives t_relay() a destination"),
        (
            "route(RP);",
            'route(RP); if (!t_relay()) { $du = "sip:192.0.2.1"; route(RP); t_relay(); }',
            "calls t_relay() where t_relay() has failed",
        ),
        ("route(RP_SCREEN);", '$rU = "1"; msg_apply_changes();', "rewrites the Request-URI"),
        ("route(RP_SCREEN);", APPLIED.format("P-Asserted-Identity"), "call route(RP_SCREEN) first"),
        ("request_route", 'loadmodule "textopsx.so"\nrequest_route', "load it before the include"),
        ("force_rport();", APPLIED.format("Resource-Priority"), "judged by the caller's grant"),
    ],
)
def test_an_idiom_that_cannot_work_is_named(site, old, new, words):
    site.config.write_text(NATIVE.replace(old, new))
    site.finds("warning", words)


def test_idioms_that_work_are_not_named(site):
    for old, new in (
        ("record_route()", 'record_route_preset("192.0.2.1")'),
        ("t_relay()", 't_relay_to("0x01")'),
        ("t_relay()", 't_relay("no-auto-477,no-dns-failover")'),
        ("force_rport();", '$rU = "1"; msg_apply_changes();'),
        ("force_rport();", APPLIED.format("P-Asserted-Identity")),
    ):
        site.config.write_text(NATIVE.replace(old, new))
        assert site.findings() == []


def test_a_node_is_cut_off_from_its_cluster(site, monkeypatch):
    cluster = {"connected": False, "node": "east", "problem": "connection refused"}
    status = {"timer_age": 0.0, "generation": 1, "mode": "enforce", "cluster": cluster}
    monkeypatch.setattr(machine, "ask", lambda *_: status)
    site.finds("warning", "east is on its own", "start Redis")


@pytest.fixture
def opensips_site(site, monkeypatch):
    """The same, with OpenSIPS and its example."""
    binary, site.modules = site.directory / "sbin/opensips", site.directory / "lib/opensips/modules"
    binary.parent.mkdir()
    binary.write_text("#!/bin/sh\necho 'version: opensips 3.6.8'\n")
    binary.chmod(0o755)
    monkeypatch.setenv("PATH", str(binary.parent))
    site.modules.mkdir(parents=True)
    for name in opensips.MODULES:
        (site.modules / f"{name}.so").write_text(f"libpython{OWN_PYTHON}.so.1.0")
    example = (SHIPPED / "opensips" / "examples" / "native.cfg").read_text()
    site.config.write_text(re.sub('mpath=".*"', f'mpath="{site.modules}"', example))
    assert site.rpctl("install", site.directory, *OPENSIPS).exit_code == 0
    assert site.findings(*OPENSIPS) == []
    return site


def test_opensips_is_missing_or_lacks_a_module(opensips_site, monkeypatch):
    site = opensips_site
    (site.modules / "python.so").unlink()
    site.finds("fault", "lacks python", options=OPENSIPS)
    shutil.rmtree(site.modules)
    assert "no modules beside it" in site.rpctl("doctor", *OPENSIPS).stdout
    monkeypatch.setattr(opensips, "find_server", lambda name: None)
    site.finds("fault", "opensips is not on PATH", options=OPENSIPS)


@pytest.mark.parametrize(
    ("old", "new", "level", "words"),
    [
        ("include_file", "# include_file", "fault", "does not include"),
        ("route(RP);", "", "fault", "never calls route(RP),"),
        ("route(RP_SCREEN);", "", "fault", "never calls route(RP_SCREEN)"),
        ("onreply_route {", "onreply_route[OWN] {", "fault", "never calls route(RP_REPLY)"),
        ("route(RP_BRANCH);", "", "fault", "branch route OUTGOING"),
        ("if (route(RP_FAILURE))", "#", "fault", "failure route VOICEMAIL"),
        ('mpath="', 'mpath="/dev/null', "fault", "leads to no modules"),
        ("\nroute {", '\nmodparam("tm", "fr_inv_timeout", 20)\nroute {', "warning", 'out", 40)'),
    ],
)
def test_a_mistake_in_an_opensips_cfg(opensips_site, old, new, level, words):
    config = opensips_site.config
    config.write_text(config.read_text().replace(old, new))
    opensips_site.finds(level, words, options=OPENSIPS)


def test_topology_hiding_stands_in_for_record_route(opensips_site):
    config = opensips_site.config
    config.write_text(config.read_text().replace("record_route()", "topology_hiding()"))
    assert opensips_site.findings(*OPENSIPS) == []


def test_the_include_of_opensips_loads_just_what_its_cfg_does_not(opensips_site):
    site, plain = opensips_site, opensips_site.config.read_text()
    site.config.write_text(plain.replace("include_file", 'loadmodule "tm.so"\ninclude_file'))
    site.finds("fault", "both load tm", options=OPENSIPS)
    for _ in range(2):
        installed = site.rpctl("install", site.directory, *OPENSIPS, "--config", site.config)
        assert installed.exit_code == 0
        assert site.findings(*OPENSIPS) == []
    site.config.write_text(plain)
    site.finds("fault", "nor its include loads tm", options=OPENSIPS)
    gone = site.rpctl("install", site.directory, *OPENSIPS, "--config", "gone.cfg")
    assert gone.exit_code == 1 and "cannot read gone.cfg" in gone.output


def test_a_python_script_of_opensips_must_come_last_and_attach(opensips_site):
    site, own = opensips_site, 'modparam("python", "script_name", "own.py")'
    sound, script = site.config.read_text(), site.directory / "own.py"
    script.write_text("def mod_init():\n    return Handler()\n")
    site.config.write_text(sound.replace("\nroute {", f"\n{own}\nroute {{"))
    site.finds("fault", "own.py never calls attach()", options=OPENSIPS)
    script.write_text("def mod_init():\n    resource_priority.attach(handler)\n")
    assert site.findings(*OPENSIPS) == []
    site.config.write_text(sound.replace("include_file", f"{own}\ninclude_file"))
    site.finds("fault", "in the place of", "own.py", options=OPENSIPS)


@pytest.mark.parametrize("name", ["$au", "$(aU{s.tolower})", "$Au"])
def test_a_user_taken_from_the_first_credentials_line_is_named(site, name):
    line = f'$avp(rp_user) = "sip:" + {name} + "@" + $fd;'
    site.config.write_text(NATIVE.replace("force_rport();", line))
    site.finds("warning", name[:3], "RP_AUTHENTICATED")
    site.config.write_text(NATIVE.replace("force_rport();", line.replace(name, "$fU")))
    assert site.findings() == []


def test_a_timer_that_ends_ringing_before_ring_timeout_is_named(site):
    site.add('modparam("tm", "fr_inv_timer", 120000)')
    site.finds("warning", "fr_inv_timer is 120 s", "ring_timeout", "210000")
