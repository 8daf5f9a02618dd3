"""The checks of OpenSIPS."""

from collections.abc import Iterator
from pathlib import Path

from rp_module.cli.checkup.finding import Finding, fault, ok, warning
from rp_module.cli.checkup.machine import check_python
from rp_module.cli.opensips_proxy import MODULES, module_directory, version_of
from rp_module.cli.proxy_setup import find_server
from rp_module.policy.model import Policy

_OLDEST = (3, 6)


def check(config: Path | None, policy: Policy | None) -> Iterator[Finding]:
    binary = find_server("opensips")
    if binary is None:
        yield fault("opensips is not on PATH", "install OpenSIPS 3.6 with its python module")
        return
    version = version_of(binary)
    release = f"OpenSIPS {'.'.join(map(str, version)) or 'of unknown version'} at {binary}"
    yield ok(release) if version >= _OLDEST else fault(f"{release} is too old", "use 3.6 or later")
    modules = module_directory(binary)
    if modules is None:
        yield fault(f"{binary} has no modules beside it", "put an installed OpenSIPS on PATH")
    elif missing := [name for name in MODULES if not (modules / f"{name}.so").exists()]:
        yield fault(f"OpenSIPS lacks {', '.join(missing)}", f"install them into {modules}")
    else:
        yield from check_python(modules / "python.so")
    if config:
        yield warning(f"{config} was not examined", f"check it with: opensips -C -f {config}")
