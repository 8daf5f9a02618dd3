"""Runs calls that mostly wait all at once, each in a thread, through a few shared proxies."""

import json
import threading
from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass, field

from tests.live.lines import Line
from tests.live.lossy_phones import LossyPhone

PSAP = "sip:psap@city.example.org"


@dataclass(frozen=True, eq=False)
class Case:
    """Its caller is a peer of its own, by which its route and its pool are its own too."""

    name: str
    play: Callable  # takes a Scene
    way: str
    hops: int = 0  # in its route's `to`; with none, the script routes it
    pool: dict | None = None
    sessions: dict = field(default_factory=dict)
    stranger: bool = False  # its caller is no peer, so it can have no route

    @property
    def proxy(self):
        """Those with neither hops nor a pool get a policy without any, for the cfg's own paths."""
        return self.way, bool(self.hops or self.pool), json.dumps(self.sessions)


@dataclass
class Scene:
    proxy: object
    phone: LossyPhone
    hops: list[LossyPhone]
    pool: str

    @property
    def callee(self):
        return self.hops[-1]

    def settles(self, units, waiting=0):
        self.proxy.settles(units, waiting, self.pool, seconds=20)


def begin(cases, start_proxy, cleanup):
    """Gives each case's Future."""
    groups, outcomes = defaultdict(list), {}
    for case in cases:
        groups[case.proxy].append(case)
    for group in groups.values():
        for case, scene in _scenes(group, start_proxy, cleanup):
            outcomes[case] = Future()
            threading.Thread(target=_play, args=(case, scene, outcomes[case]), daemon=True).start()
    return outcomes


def _play(case, scene, outcome):
    try:
        outcome.set_result(case.play(scene))
    except Exception as error:
        outcome.set_exception(error)


def _scenes(cases, start_proxy, cleanup):
    def phone(line):
        made = LossyPhone(line)
        cleanup.callback(made.line.close)
        return made

    scripts_hop, *listed = (phone(Line.listening("127.0.0.1")) for _ in range(3))
    parts = [
        (case, f"case{number}", f"127.0.1.{number}", listed[: case.hops])
        for number, case in enumerate(cases, 1)
    ]
    proxy = start_proxy(
        _policy(parts, cases[0].sessions), way=cases[0].way, next_hop=scripts_hop.uri
    )
    transport, *address = proxy.listeners["udp"]
    for case, name, source, hops in parts:
        caller = phone(Line.to(transport, tuple(address), source))
        yield case, Scene(proxy, caller, hops or [scripts_hop], name)


def _policy(parts, sessions):
    peers, routes, pools = {}, [], {}
    for case, name, source, hops in parts:
        if not case.stranger:
            allow = ["dsn.flash", "ets.0"]
            peers[name] = {"addresses": [source], "asserts_identity": True, "allow": allow}
        route = {"to": [hop.uri for hop in hops]} if hops else {}
        if case.pool:
            route["pool"], pools[name] = name, case.pool
        if route:
            routes.append({"match": {"peer": name}, **route})
    policy = {
        "version": 1,
        "namespaces": ["esnet", "dsn", "ets"],
        "emergency": {"numbers": ["911"]},
        "callbacks": {"psaps": [PSAP]},
        "peers": peers,
        "routes": routes,
        "pools": pools,
        "sessions": sessions,
    }
    return json.dumps({key: value for key, value in policy.items() if value}, indent=1)
