"""Real servers with the module in them, by each of the three ways in."""

import hashlib
import os
import re
import shutil
import signal
import ssl
import subprocess
import sys
import textwrap
import urllib.request
from contextlib import suppress
from pathlib import Path

from click.testing import CliRunner
from prometheus_client.parser import text_string_to_metric_families

from bench import machine
from rp_module.cli.main import main
from rp_module.cli.opensips_proxy import module_directory
from rp_module.cli.proxy_setup import find_server, server_environment
from rp_module.errors import OperatorError
from rp_module.keeper.control import ask
from rp_module.shipped import SHIPPED
from tests.live.lines import Line
from tests.live.phones import Phone, until

HOST = os.environ.get("RP_TEST_HOST", "kamailio")
PYTHON_MODULE = os.environ.get("RP_TEST_PYTHON_MODULE", "app_python3")
WAYS = ("serve", "native", "kemi") if HOST == "kamailio" else ("serve", "native")
# The example script of each KEMI way. Only the tests of their own languages take the last two.
ROUTERS = {"kemi": "router.py", "lua": "router.lua", "javascript": "router.js"}
RPCTL = str(Path(sys.executable).with_name("rpctl"))
_HTTP = urllib.request.build_opener(urllib.request.ProxyHandler({}))
_RPCTL_WITH_ADDITION = """
import sys
exec(sys.argv.pop(1), {})
from rp_module.cli import drop_in
addition, write_script = sys.argv.pop(1), drop_in.write_script
def with_addition(*arguments):
    script = write_script(*arguments)
    script.write_text(script.read_text() + addition)
    return script
drop_in.write_script = with_addition
from rp_module.cli.main import main
main()
"""
_KEEPER_WITH_ADDITION = """
_python, _isolated, _, _module, *_arguments = _SETTINGS.keeper
_program = {addition!r} + f"\\nimport {{_module}}.__main__"
_SETTINGS = _SETTINGS._replace(keeper=(_python, _isolated, "-c", _program, *_arguments))
"""


def rpctl(*arguments, **options):
    command = [RPCTL, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=60, **options)


def free_port():
    """Each of pytest's workers has ports of its own, and so has a pytest that runs beside them."""
    worker = int(os.environ.get("PYTEST_XDIST_WORKER", "gw7")[2:]) % 8
    return machine.free_port(range(12000 + worker, 32000, 8))


def htdigest(*identities, password="secret"):
    lines = []
    for identity in identities:
        user, realm = identity.split("@")
        ha1 = hashlib.md5(f"{user}:{realm}:{password}".encode()).hexdigest()
        lines.append(f"{user}:{realm}:{ha1}\n")
    return "".join(lines)


class Proxy:
    """`listen` holds transports, with an address if it is not 127.0.0.1: "tcp", "udp:[::1]".

    `callee` is the next hop. `options` go to `rpctl serve`, or in the other ways to the server.
    """

    def __init__(
        self,
        directory,
        policy,
        way="serve",
        listen=("udp",),
        subscribers=(),
        workers=2,
        next_hop=None,
        options=(),
        config=None,
        rpctl_path=RPCTL,
        user=None,
    ):
        directory.mkdir(parents=True, exist_ok=True)
        self.directory = directory
        self.way = way
        self.state_dir = directory / "state"
        self.policy = directory / "policy.yaml"
        self.policy.write_text(textwrap.dedent(policy))
        self.callee = Phone.listening()
        self.next_hop = next_hop or self.callee.uri
        self.listeners = {name: self._address(name) for name in listen}
        self.metrics = f"127.0.0.1:{free_port()}"
        self.errors_expected = False
        self.script_addition = ""  # Python that the server runs as it starts
        self.keeper_addition = ""  # and that the keeper runs
        self.installs = True  # whether a drop-in start runs rpctl install first
        self.detaches = False  # a drop-in Kamailio becomes a daemon, and writes the file pid
        self.path = None  # the PATH that it is started with, in place of a sound one
        self.process = None
        self._phones = [self.callee]
        self._rpctl, self._user, self._workers = rpctl_path, user, workers
        self._options = list(map(str, options))
        self._config = config
        if subscribers:
            (directory / "subscribers").write_text(htdigest(*subscribers))
            self._options += ["--subscribers", str(directory / "subscribers")]

    @staticmethod
    def _address(name):
        transport, _, host = name.partition(":")
        return transport, host or "127.0.0.1", free_port()

    @property
    def uri(self):
        transport, host, port = next(iter(self.listeners.values()))
        return f"sip:{host}:{port}" + ("" if transport == "udp" else f";transport={transport}")

    @property
    def address(self):
        return "{}:{}:{}".format(*next(iter(self.listeners.values())))

    def launch(self):
        """Starts it, and does not wait."""
        common = ["--policy", self.policy, "--state-dir", self.state_dir, "--metrics", self.metrics]
        common += ["--host", HOST]
        listen = ["{}:{}:{}".format(*address) for address in self.listeners.values()]
        environment = None
        if self.way == "serve":
            command = [self._rpctl]
            if any(additions := (self.keeper_addition, self.script_addition)):
                command = [sys.executable, "-c", _RPCTL_WITH_ADDITION, *additions]
            command += ["serve", *common, "--next-hop", self.next_hop]
            command += ["--workers", self._workers, "--memory", 128]
            command += ["--python-module", PYTHON_MODULE]
            command += [f"--listen={address}" for address in listen]
        else:
            # Or on Debian 13 the processes' log lines would be cut into each other.
            command = [shutil.which("stdbuf"), "--error=L", *self._drop_in_command(listen)]
            environment = server_environment()
            if HOST == "opensips" and self._rpctl == RPCTL:  # the release has no such option
                common += ["--config", self.directory / "server.cfg"]
            if self.installs:
                self._install(common)
        if self.path:
            environment = {**(environment or os.environ), "PATH": self.path}
        with (self.directory / "log").open("a") as log:
            self.process = subprocess.Popen(
                [*map(str, command), *self._options],
                stdout=log,
                stderr=log,
                stdin=subprocess.DEVNULL,
                env=environment,
                cwd=self.directory,
                start_new_session=True,
                user=self._user,
            )

    def _install(self, options):
        install = ["install", *map(str, (self.directory, *options))]
        if self._rpctl == RPCTL and not self._user:  # a process would add a third to each start
            result = CliRunner().invoke(main, install, catch_exceptions=False)
            assert result.exit_code == 0, result.output
        else:
            subprocess.run(
                [self._rpctl, *install], check=True, capture_output=True, user=self._user
            )
        with (self.directory / "resource_priority.py").open("a") as script:
            script.write(self.script_addition)
            if self.keeper_addition:
                script.write(_KEEPER_WITH_ADDITION.format(addition=self.keeper_addition))

    def _drop_in_command(self, listen):
        examples = SHIPPED / HOST / "examples"
        config = self.directory / "server.cfg"
        config.write_text(self._config or (examples / f"{self.way}.cfg").read_text())
        if HOST == "opensips":
            modules = module_directory(find_server("opensips"))
            config.write_text(f'mpath="{modules}"\n{config.read_text()}')
            return [
                *(find_server("opensips"), "-F", "-f", config, "-w", self.directory),
                *("-n", self._workers, "-N", self._workers, "-o", f"next_hop={self.next_hop}"),
                *(word for address in listen for word in ("-l", address)),
            ]
        router = self.directory / ROUTERS.get(self.way, "router.py")
        if not router.exists():
            shutil.copy(examples / router.name, router)
        defines = {"NEXT_HOP": self.next_hop, "ROUTER": router}
        if PYTHON_MODULE == "app_python3s":
            defines["RP_APP_PYTHON3S"] = "yes"
        return [
            *(find_server("kamailio"), "-E", "-d", "-f", config, "-n", self._workers),
            *(("-P", self.directory / "pid") if self.detaches else ("-DD",)),
            *("-Y", self.directory, "-w", self.directory),
            *(word for address in listen for word in ("-l", address)),
            *(word for name, value in defines.items() for word in ("-A", f'{name}="{value}"')),
        ]

    def start(self):
        self.launch()

        def running():
            assert self.process.poll() is None, self.log
            with suppress(OperatorError):
                return self.status()["generation"]

        until(running, 30)
        return self

    def stop(self, how=signal.SIGTERM):
        """SIGKILL goes to every process of the server."""
        if self.process and self.process.poll() is None:
            (os.killpg if how == signal.SIGKILL else os.kill)(self.process.pid, how)
            with suppress(subprocess.TimeoutExpired):
                self.process.wait(15)
        if self.process:
            with suppress(ProcessLookupError):
                os.killpg(self.process.pid, signal.SIGKILL)
            self.process.wait()
            until(lambda: not self.processes())

    def restart(self, how=signal.SIGTERM):
        self.stop(how)
        return self.start()

    def close(self):
        self.stop()
        for phone in self._phones:
            phone.line.close()

    def processes(self):
        """The ids of all whose command line names its directory."""
        return machine.processes_naming(self.directory)

    def phone(self, source=None, listener=None, tls=None):
        """A caller. Another loopback address as `source` makes it a peer, if the policy says so."""
        transport, host, port = self.listeners[listener or next(iter(self.listeners))]
        if transport == "tls" and tls is None:
            tls = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
            tls.check_hostname, tls.verify_mode = False, ssl.CERT_NONE
        self._phones.append(Phone(Line.to(transport, (host.strip("[]"), port), source, tls)))
        return self._phones[-1]

    def connect(self, phone, marks=None, *headers, callee=None, **options):
        """A whole call set-up. Returns the caller's end and the callee's."""
        caller = phone.send(marks, *headers, **options)
        answering = (callee or self.callee).incoming(caller)
        answering.invite = answering.request
        answering.pick_up(caller)
        return caller, answering

    def passes(self, call, method="INVITE", callee=None):
        """The request as the next hop gets it. It is then declined, so that nothing lingers."""
        end = (callee or self.callee).incoming(call, method)
        end.reply("603 Decline")
        call.response(603)
        return end.request

    @property
    def log(self):
        return (self.directory / "log").read_text(errors="replace")

    def logged(self, pattern):
        """Waits for a line, and returns it."""
        return until(lambda: re.search(f".*{pattern}.*", self.log))[0]

    def scrape(self):
        with _HTTP.open(f"http://{self.metrics}/metrics", timeout=10) as response:
            return response.read().decode()

    def metric(self, name, **labels):
        """The sum of the series that have these labels. There must be one."""
        lines = "".join(re.findall(rf"^{name}\b.*\n", self.scrape(), re.MULTILINE))
        matching = [
            sample.value
            for family in text_string_to_metric_families(lines)
            for sample in family.samples
            if labels.items() <= sample.labels.items()
        ]
        assert matching, f"no series {name} {labels}"
        return sum(matching)

    def counted(self, outcome=None, value=None):
        """rp_requests_total; `value` is an r-value or "none.none"."""
        labels = (
            dict(zip(("namespace", "priority"), value.split("."), strict=True)) if value else {}
        )
        return self.metric(
            "rp_requests_total", **labels, **({"outcome": outcome} if outcome else {})
        )

    def status(self):
        return ask(self.state_dir, "status")

    def pool(self, name=None):
        return next(pool for pool in self.status()["pools"] if name in (None, pool["name"]))

    def settles(self, units, waiting=0, name=None, seconds=10):
        """Waits until the pool holds just that."""
        until(
            lambda: (pool := self.pool(name))["units"] == units and pool["waiting"] == waiting,
            seconds,
        )

    def reload(self, policy):
        self.policy.write_text(textwrap.dedent(policy))
        return rpctl("reload", "--state-dir", self.state_dir)
