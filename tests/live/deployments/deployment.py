"""An operator's server with the module in it, its phones, and the calls between them."""

import json
import re
import secrets
import socket
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

from rp_module.keeper.control import ask
from tests.live.deployments.links import Datagrams
from tests.live.deployments.network import Network
from tests.live.deployments.strict_phones import End, StrictPhone
from tests.live.phones import PATIENCE
from tests.live.servers import HOST, free_port

SCRIPTS = Path(__file__).with_name(HOST)
PEER, STRANGER, CALLEE = "127.0.0.2", "127.0.0.3", "127.0.0.4"
NUMBER, OUTSIDE_THE_POOL = "2025550123", "2025550199"
_COMPLAINT = re.compile(r".*\b(?:ERROR|CRITICAL|ALERT|BUG)\b.*")


def policy(capacity=1, queue=None, peer=PEER, first_routes=(), **keys):
    """Further keys are the pool's `per` and `refuse`, the peer's `unauthorized`, or a timer."""

    def take(*names):
        return {name: keys.pop(name) for name in names if name in keys}

    pool = {"capacity": capacity, "preempt": True, "queue": queue or {}, "emergency": "overflow"}
    pool |= take("per", "refuse")
    core = {"addresses": [peer], "allow": ["dsn.flash", "ets.0"]} | take("unauthorized")
    document = {
        "version": 1,
        "namespaces": ["esnet", "dsn", "ets"],
        "order": ["esnet", "dsn", "ets"],
        "unauthenticated": "strip",
        "emergency": {"numbers": ["911"]},
        "peers": {"core": core},
        "routes": [*first_routes, {"match": {"prefix": [OUTSIDE_THE_POOL]}}, {"pool": "trunk"}],
        "pools": {"trunk": pool},
        "sessions": keys,
    }
    return json.dumps(document, indent=1)


@dataclass
class Call:
    """Its name is in its Subject, by which it is known where a deployment changes all else."""

    name: str
    caller: End
    callee: End | None = None

    @property
    def id(self):
        return self.caller.call_id

    @property
    def was_answered(self):
        return self.caller.status == 200


class Deployment:
    """A subclass names its script, and adds what it runs beside the server and what it observes."""

    script = "plain.cfg"
    defines = ()
    transports = ("udp",)
    varying = ()  # patterns for what differs between any two of its calls
    compared_numbers = (NUMBER,)

    def __init__(self, directory, start_proxy):
        self.directory = directory
        self.cleanup = ExitStack()
        self.network = Network()
        self.cleanup.callback(self.network.close)
        self.wait = self.network.wait
        self.proxies = []  # every server with the module in it
        self.neighbours = []  # and every one without
        self.calls = []
        self.is_spoiled = False
        self._start_proxy = start_proxy
        self._rpc_port = free_port()
        self._log_starts = {}
        self._is_reloaded = False

    # What a subclass may replace

    def start(self):
        self.callee = self.new_callee()
        self.proxy = self.start_server(self.script, **self.settings())
        self.peer, self.stranger = self.new_caller(PEER), self.new_caller(STRANGER)

    def settings(self):
        """What takes the place of each @NAME@ in the script."""
        return {"NEXT_HOP": self.callee.uri, "RPC_PORT": self._rpc_port}

    def policy(self, **changes):
        return policy(**changes)

    def new_phone(self, name, host, proxy=None):
        return StrictPhone(self.network, name, Datagrams(host), proxy)

    def new_callee(self):
        return self.new_phone("callee", CALLEE)

    def new_caller(self, host):
        return self.new_phone("caller", host, self.entrance())

    def entrance(self, transport="udp"):
        return self.proxy.listeners[transport][1:]

    def check_up(self, call):
        """Observes a call that has been answered."""

    def check_ended(self, call):
        """Observes a call that has ended, in whichever way."""

    def check_arrival(self, arrival):
        """Observes each message that a phone got."""

    # Servers

    def start_server(self, script, policy=None, listen=None, way="native", **settings):
        text = "".join(f"#!define {name}\n" for name in self.defines) + _read_script(script)
        proxy = self._start_proxy(
            policy or self.policy(),
            started=False,
            way=way,
            listen=self.transports if listen is None else listen,
            next_hop=settings["NEXT_HOP"],
            config=re.sub(r"@([A-Z_]+)@", lambda name: str(settings[name[1]]), text),
        )
        return self.adopt(proxy)

    def start_config(self, config, policy=None, **options):
        """A whole configuration as it is; or with none, `rpctl serve`."""
        options = {"way": "native" if config else "serve", "listen": self.transports} | options
        proxy = self._start_proxy(policy or self.policy(), started=False, config=config, **options)
        return self.adopt(proxy)

    def adopt(self, proxy):
        self.proxies.append(proxy)
        self.cleanup.callback(proxy.stop)
        return proxy.start()

    def reload(self, **changes):
        """Changes the policy until the end of the test."""
        self._is_reloaded = bool(changes)
        self.proxy.policy.write_text(self.policy(**changes))
        before = self.proxy.status()["generation"]
        ask(self.proxy.state_dir, "reload")
        assert self.proxy.status()["generation"] > before

    def rpc(self, method, *parameters):
        request = {"jsonrpc": "2.0", "id": 1, "method": method, "params": parameters}
        with socket.socket(type=socket.SOCK_DGRAM) as client:
            client.settimeout(PATIENCE)
            client.sendto(json.dumps(request).encode(), ("127.0.0.1", self._rpc_port))
            response = json.loads(client.recv(65535))
        assert "error" not in response, response
        return response.get("result")

    def logged(self, pattern):
        """Waits for such lines, and returns all that there are."""
        return self.wait(lambda: re.findall(pattern, self.proxy.log), f"{pattern} in the log")

    def holds(self, *calls, waiting=0, proxy=None):
        """Waits until these calls, and no others, have a place."""

        def is_so():
            pool = (proxy or self.proxy).pool()
            holders = sorted(holder["call_id"] for holder in pool["holders"])
            return holders == sorted(call.id for call in calls) and pool["waiting"] == waiting

        self.wait(is_so, f"the pool to hold {[call.id for call in calls]}, with {waiting} waiting")

    # Calls

    def dial(self, marks=None, *headers, number=NUMBER, phone=None):
        name = secrets.token_hex(6)
        end = (phone or self.peer).prepare(
            name, f"sip:{number}@example.com", f"sip:{name}@example.com"
        )
        marking = [f"Resource-Priority: {marks}"] if marks else []
        self.calls.append(Call(name, end.send("INVITE", f"Subject: {name}", *marking, *headers)))
        return self.calls[-1]

    def ring(self, call, phone=None):
        def arrived():
            assert not call.caller.status, f"the caller got {call.caller.status}"
            ends = (end for end in (phone or self.callee).ends if end.invite and not end.status)
            return next((e for e in ends if e.invite.message.first("subject") == call.name), None)

        call.callee = self.wait(arrived, "the INVITE at the callee")
        call.callee.reply("180 Ringing")
        call.caller.hears(180)
        return call

    def answer(self, call, phone=None):
        self.ring(call, phone).callee.reply("200 OK")
        call.caller.hears(200)
        call.callee.gets("ACK")
        self.check_up(call)
        return call

    def connect(self, *arguments, **options):
        return self.answer(self.dial(*arguments, **options))

    def queue(self, **options):
        call = self.dial("ets.0", **options)
        call.caller.hears(182)
        return call

    def hang_up(self, call):
        call.caller.asks(call.callee, "BYE")

    # The end of each test

    def finish(self):
        """Hangs up what is still up. Nothing may then be left, and nobody may have complained."""
        for call in self.calls:
            if not call.caller.is_over:
                self.hang_up(call)
        self.holds()
        for call in self.calls:
            self.check_ended(call)
        self.network.work()
        assert self.network.faults == []
        for arrival in self.network.arrivals:
            self.check_arrival(arrival)
        assert _COMPLAINT.findall(self.new_log()) == []
        if self._is_reloaded:
            self.reload()
        self.calls.clear()
        self.network.forget()

    def new_log(self):
        logs = {proxy: proxy.log for proxy in (*self.proxies, *self.neighbours)}
        new = "".join(log[self._log_starts.get(proxy, 0) :] for proxy, log in logs.items())
        self._log_starts = {proxy: len(log) for proxy, log in logs.items()}
        return new


class Served(Deployment):
    """`rpctl serve`, on either host."""

    def start_server(self, _script, **settings):
        return self.start_config(None, next_hop=settings["NEXT_HOP"])


def _read_script(name):
    """With the files of this directory that it includes."""
    text = (SCRIPTS / name).read_text()
    return re.sub(r'include_file "(?!resource-)(.*)"\n', lambda line: _read_script(line[1]), text)
