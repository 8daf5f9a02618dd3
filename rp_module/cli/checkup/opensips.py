"""The checks of OpenSIPS and of its cfg."""

from collections.abc import Iterator
from pathlib import Path

from rp_module.cli.checkup import server
from rp_module.cli.checkup.attachment import check_python_script
from rp_module.cli.checkup.finding import Finding, fault
from rp_module.cli.checkup.idioms import check_idioms
from rp_module.cli.checkup.machine import check_python
from rp_module.cli.checkup.scripts import Script
from rp_module.cli.drop_in import SCRIPT, opensips_modules
from rp_module.cli.opensips_proxy import MODULES, module_directory
from rp_module.cli.proxy_setup import find_server, version_of
from rp_module.hosts.cfg import Cfg
from rp_module.policy.model import Policy
from rp_module.shipped import INCLUDE

_OLDEST = (3, 6)
_REQUIRED = (
    server.ENFORCE,
    server.RequiredCall(
        "RP_SCREEN",
        ("route",),
        "no load is shed, and the module's branch and failure routes replace the script's",
        "first in the main route",
    ),
    server.RequiredCall(
        "RP_REPLY",
        ("onreply_route",),
        "responses keep false marks, and no call in a pool is seen to be answered",
        "in the onreply_route that has no name",
    ),
)
_TIMERS = (
    server.Timer(
        "tm", "fr_inv_timeout", 120, 1, "it ends a call that is relayed to another node's queue"
    ),
)


def check(config: Path | None, policy: Policy | None) -> Iterator[Finding]:
    binary = find_server("opensips")
    if binary is None:
        yield fault(
            "opensips is not on PATH",
            "install OpenSIPS 3.6 with its python module, and add its sbin directory to PATH",
        )
        return
    yield server.check_release("OpenSIPS", binary, version_of(binary), _OLDEST)
    cfg = yield from server.read_cfg(config)
    yield from _check_modules(binary, cfg)
    if cfg and (yield from server.check_include(cfg)):
        yield from _check_loads(cfg)
        script = Script(cfg.path, "", cfg.text, cfg.calls())
        yield from server.check_routes(script, _REQUIRED)
        yield from check_python_script(cfg, cfg.parameters("python", "script_name") or [SCRIPT])
        yield from check_idioms(script, policy)
    if cfg and policy:
        yield from server.check_timers(cfg, policy, _TIMERS)


def _check_loads(cfg: Cfg) -> Iterator[Finding]:
    """The include must load just those of its modules that the cfg does not."""
    needed = set(opensips_modules())
    loads_all = cfg.shipped_file == INCLUDE
    remedy = f"load modules only before the include, and run rpctl install with --config {cfg.path}"
    if twice := needed & (cfg.modules if loads_all else cfg.modules_loaded_twice):
        names = ", ".join(sorted(twice))
        yield fault(f"{cfg.path} and its include both load {names}, so it cannot start", remedy)
    if not loads_all and (missing := needed - cfg.modules):
        yield fault(
            f"neither {cfg.path} nor its include loads {', '.join(sorted(missing))}", remedy
        )


def _check_modules(binary: str, cfg: Cfg | None) -> Iterator[Finding]:
    own = module_directory(binary)
    places = (cfg.module_directories() if cfg else []) or ([own] if own else [])
    found = {path.stem: path for place in places for path in place.glob("*.so")}
    if not places:
        yield fault(f"{binary} has no modules beside it", "put an installed OpenSIPS on PATH")
    elif cfg and own and not found:
        yield fault(f"the mpath in {cfg.path} leads to no modules", f'set mpath="{own}/"')
    elif missing := [name for name in MODULES if name not in found]:
        yield fault(f"OpenSIPS lacks {', '.join(missing)}", f"install them into {places[0]}")
    else:
        yield from check_python(found["python"])
