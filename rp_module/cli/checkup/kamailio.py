"""The checks of Kamailio and of its cfg."""

import ast
from collections.abc import Iterator
from pathlib import Path

from rp_module.cli.checkup.finding import Finding, fault, ok, warning
from rp_module.cli.checkup.kamailio_cfg import Cfg, armed_in, kemi_calls, reaches
from rp_module.cli.checkup.machine import check_python
from rp_module.cli.drop_in import INCLUDE
from rp_module.cli.kamailio_proxy import (
    PYTHON_MODULES,
    REMEDIES,
    crashes_on_parallel_handshakes,
    module_directories,
    version_of,
)
from rp_module.cli.proxy_setup import find_server
from rp_module.policy.model import Policy

_OLDEST = (5, 6)
_DEFAULT_CHILDREN = "8"
_LIFTED = (
    "the include lifts it for a call that waits here, but not for one that this server relays "
    "to another node's queue"
)
# Module, parameter, its default, its units in a second, and what comes of a short one.
_TIMERS = (
    ("tm", "fr_inv_timer", 120_000, 1000, _LIFTED),
    ("tm", "max_inv_lifetime", 180_000, 1000, _LIFTED),
    ("dialog", "early_timeout", 300, 1, "the dialog module forgets a call that still waits"),
)
_OWN_ROUTES = (
    ("branch", "RP_BRANCH", "where peers have egress rules its calls lose their marks"),
    ("failure", "RP_FAILURE", "its failed calls keep their places and never fail over"),
)


def check(config: Path | None, policy: Policy | None) -> Iterator[Finding]:
    binary = find_server("kamailio")
    if binary is None:
        yield fault("kamailio is not on PATH", "install it with: apt-get install kamailio")
        return
    version = version_of(binary)
    release = f"Kamailio {'.'.join(map(str, version)) or 'of unknown version'} at {binary}"
    yield ok(release) if version >= _OLDEST else fault(f"{release} is too old", "use 5.6 or later")
    cfg = None
    try:
        cfg = Cfg(config) if config else None
    except OSError as error:
        stale = Path(error.filename).name == INCLUDE
        yield fault(
            f"cannot read {error.filename} ({error.strerror})",
            "run rpctl install again" if stale else "correct the path or the permissions",
        )
    yield from _check_python_module(binary, cfg)
    if cfg:
        yield from _check_routes(cfg)
        yield from _check_tls(cfg, version)
    if cfg and policy:
        yield from _check_timers(cfg, policy)


def _check_python_module(binary: str, cfg: Cfg | None) -> Iterator[Finding]:
    static = cfg and ("app_python3s" in cfg.modules or cfg.defines("RP_APP_PYTHON3S"))
    name = PYTHON_MODULES[bool(static)]
    places = [*(cfg.module_directories() if cfg else ()), *module_directories(binary)]
    found = [path for place in places if (path := place / f"{name}.so").exists()]
    if found:
        yield from check_python(found[0])
    else:
        yield fault(f"Kamailio lacks {name}", REMEDIES[name])


def _check_routes(cfg: Cfg) -> Iterator[Finding]:
    if not cfg.has_include:
        yield fault(
            f"{cfg.path} does not include {INCLUDE}",
            "run rpctl install, and add the line that it prints after the modules",
        )
        return
    where, text, calls = cfg.path, cfg.text, cfg.calls()
    spelling = {name: f"route({name})" for name in ("RP", "RP_BRANCH", "RP_FAILURE")}
    if kemi_script := cfg.kemi_script():
        where = kemi_script
        spelling = {"RP": "enforce()", "RP_BRANCH": "branch()", "RP_FAILURE": "failure()"}
        try:
            script = ast.parse(where.read_bytes())
        except (OSError, SyntaxError) as error:
            yield fault(f"cannot read the script {where} ({error})", "correct it, or its path")
            return
        text, calls = ast.unparse(script), kemi_calls(script)
    faults = [
        fault(
            f"{where} arms the {kind} route {name}, which never calls {spelling[ours]}, so {harm}",
            f"call {spelling[ours]} first in it",
        )
        for kind, ours, harm in _OWN_ROUTES
        for name in armed_in(text, kind)
        if not reaches(calls, (f"{kind}_route", name), ours)
    ]
    if not any(reaches(calls, (main, ""), "RP") for main in ("request_route", "route")):
        problem = f"{where} never calls {spelling['RP']}, so the policy is not enforced"
        faults.insert(0, fault(problem, "call it just before t_relay()"))
    yield from faults or [ok(f"{where} calls the policy wherever it must")]


def _check_tls(cfg: Cfg, version: tuple[int, ...]) -> Iterator[Finding]:
    workers = cfg.setting("tcp_children") or cfg.setting("children") or _DEFAULT_CHILDREN
    if "tls" in cfg.modules and workers != "1" and crashes_on_parallel_handshakes(version):
        yield fault(
            f"with {workers} TCP workers this Kamailio crashes under concurrent TLS handshakes",
            f"set tcp_children=1 in {cfg.path}, or use Kamailio 6",
        )


def _check_timers(cfg: Cfg, policy: Policy) -> Iterator[Finding]:
    waits = [(pool.queue.timeout, name) for name, pool in policy.pools.items() if pool.queue]
    if not waits:
        return
    longest, pool = max(waits)
    short = []
    for module, name, default, per_second, harm in _TIMERS:
        written = cfg.parameter(module, name) or ""
        seconds = (int(written) if written.isdigit() else default) / per_second
        if module in {"tm", *cfg.modules} and seconds < longest:
            enough = round((longest + 10) * per_second)
            short.append(
                warning(
                    f"{module}'s {name} is {seconds:g} s, shorter than the {longest:g} s that a "
                    f"call may wait for pool {pool}: {harm}",
                    f'set modparam("{module}", "{name}", {enough})',
                )
            )
    yield from short or [ok("the cfg's timers outlast the queues")]
