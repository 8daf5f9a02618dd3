"""The checks of Kamailio and of its cfg."""

from collections.abc import Iterator
from pathlib import Path

from rp_module.cli.checkup import server
from rp_module.cli.checkup.cfg import Cfg
from rp_module.cli.checkup.finding import Finding, fault
from rp_module.cli.checkup.machine import check_python
from rp_module.cli.kamailio_proxy import (
    PYTHON_MODULES,
    REMEDIES,
    crashes_on_parallel_handshakes,
    module_directories,
)
from rp_module.cli.proxy_setup import find_server, version_of
from rp_module.policy.model import Policy

_OLDEST = (5, 6)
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
    if cfg:
        yield from server.check_routes(cfg, [server.ENFORCE])
        yield from _check_tls(cfg, version)
    if cfg and policy:
        yield from server.check_timers(cfg, policy, _TIMERS)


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
