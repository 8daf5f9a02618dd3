"""The checks of Kamailio and of its cfg."""

from collections.abc import Generator, Iterator
from pathlib import Path

from rp_module.cli.checkup import server
from rp_module.cli.checkup.attachment import check_kemi_callbacks, check_python_script
from rp_module.cli.checkup.finding import Finding, fault, warning
from rp_module.cli.checkup.idioms import check_idioms
from rp_module.cli.checkup.machine import check_python
from rp_module.cli.checkup.scripts import Script, read_script
from rp_module.cli.kamailio_proxy import (
    PYTHON_MODULES,
    REMEDIES,
    crashes_on_parallel_handshakes,
    module_directories,
)
from rp_module.cli.proxy_setup import find_server, version_of
from rp_module.hosts.cfg import Cfg
from rp_module.policy.model import Policy

_OLDEST = (5, 6)
_ENGINES = {"python": "app_python3s?", "lua": "app_lua", "jsdt": "app_jsdt"}  # and their modules
_DEFAULT_CHILDREN = "8"
_LIFTED = (
    "the include lifts it for a call that waits here, but not for one that this server relays "
    "to another node's queue"
)
_TIMERS = (
    server.Timer("tm", "fr_inv_timer", 120_000, 1000, _LIFTED),
    server.Timer("tm", "max_inv_lifetime", 180_000, 1000, _LIFTED),
    server.Timer(
        "dialog", "early_timeout", 300, 1, "the dialog module forgets a call that still waits"
    ),
)


def check(config: Path | None, policy: Policy | None) -> Iterator[Finding]:
    binary = find_server("kamailio")
    if binary is None:
        yield fault("kamailio is not on PATH", "install it with: apt-get install kamailio")
        return
    version = version_of(binary)
    yield server.check_release("Kamailio", binary, version, _OLDEST)
    cfg = yield from server.read_cfg(config)
    yield from _check_python_module(binary, cfg)
    if cfg and (yield from server.check_include(cfg)):
        yield from _check_scripts(cfg, policy)
    if cfg:
        yield from _check_tls(cfg, version)
    if cfg and policy:
        yield from server.check_timers(cfg, policy, _TIMERS)


def _check_scripts(cfg: Cfg, policy: Policy | None) -> Iterator[Finding]:
    own_python = cfg.parameters("app_python3s?", "load")[-1:]
    if own_python:
        yield from check_python_script(cfg, own_python)
    elif loaded := cfg.modules.intersection(PYTHON_MODULES) - cfg.modules_after_include:
        yield fault(
            f"{cfg.path} loads {min(loaded)} and names no script for it",
            "leave that module to the include",
        )
    if "textopsx" in cfg.modules_after_include:
        yield warning(
            f"{cfg.path} loads textopsx after the include, so headers that msg_apply_changes() "
            "applies are taken for the caller's",
            "load it before the include",
        )
    script = Script(cfg.path, "", cfg.text, cfg.calls())
    if cfg.engine:
        if not (kemi := (yield from _read_kemi_script(cfg))):
            return
        yield from check_kemi_callbacks(cfg, kemi, bool(own_python))
        # KSR.route() runs the cfg's routes, and a request_route there goes before the script's.
        script = kemi._replace(calls=kemi.calls | script.calls)
    yield from server.check_routes(script, [server.ENFORCE])
    yield from check_idioms(script._replace(text=f"{script.text}\n{cfg.text}"), policy)


def _read_kemi_script(cfg: Cfg) -> Generator[Finding, None, Script | None]:
    module = _ENGINES.get(cfg.engine)
    paths = [cfg.path.parent / name for name in cfg.parameters(module or "", "load")]
    if not module:
        yield fault(
            f"under cfgengine {cfg.engine} the module's timer does not run and it sees no response",
            "use a native cfg, or KEMI in Python, Lua or JavaScript",
        )
    elif not paths:
        yield fault(f"{cfg.path} names no script for its cfgengine", "set the module's load")
    else:
        try:
            return read_script(cfg.engine, *(paths if cfg.engine == "lua" else paths[-1:]))
        except (OSError, SyntaxError, ValueError) as error:
            yield fault(f"cannot read the script {paths[-1]} ({error})", "correct it, or its path")
    return None


def _check_python_module(binary: str, cfg: Cfg | None) -> Iterator[Finding]:
    static = cfg and ("app_python3s" in cfg.modules or cfg.defines("RP_APP_PYTHON3S"))
    name = PYTHON_MODULES[bool(static)]
    places = [*(cfg.module_directories() if cfg else ()), *module_directories(binary)]
    found = [path for place in places if (path := place / f"{name}.so").exists()]
    if found:
        yield from check_python(found[0])
    else:
        yield fault(f"Kamailio lacks {name}", REMEDIES[name])


def _check_tls(cfg: Cfg, version: tuple[int, ...]) -> Iterator[Finding]:
    workers = cfg.setting("tcp_children") or cfg.setting("children") or _DEFAULT_CHILDREN
    if "tls" in cfg.modules and workers != "1" and crashes_on_parallel_handshakes(version):
        yield fault(
            f"with {workers} TCP workers this Kamailio crashes under concurrent TLS handshakes",
            f"set tcp_children=1 in {cfg.path}, or use Kamailio 6",
        )
