"""The files through which a server finds this installation."""

import re
import sys
import sysconfig
from collections.abc import Set
from pathlib import Path

import click

from rp_module.decision.dialled import emergency_numbers
from rp_module.decision.routes import emergency_next_hop
from rp_module.hosts.startup import Settings
from rp_module.policy.model import Policy
from rp_module.shipped import INCLUDE, OPENSIPS_ROUTES, SHIPPED

SCRIPT = "resource_priority.py"
_PREAMBLE = Path(__file__).with_name("script_preamble.py.in")  # finds this installation
_SHARED_VARIABLES = {"kamailio": "pv", "opensips": "cfgutils"}  # the module that has them

# For a KEMI script in another language: by suffix, the comment sign and what loads our calls.
_LOADERS = {"lua": ("--", "return dofile({})"), "js": ("//", "module.exports = require({});")}


def quoted(text: object) -> str:
    """A string in a server's cfg."""
    if any(character in str(text) for character in '"\\\n'):
        raise click.ClickException(f"{str(text)!r} holds a quote or backslash; choose another path")
    return f'"{text}"'


def write_script(directory: Path, host: str, settings: Settings) -> Path:
    text = (SHIPPED / host / f"{SCRIPT}.in").read_text()
    text = text.replace("@PREAMBLE@\n", _PREAMBLE.read_text())
    python = "python{}.{}".format(*sys.version_info)
    for name, value in {
        "SITE_PACKAGES": sysconfig.get_path("purelib").rsplit(python, 1),
        "SETTINGS": tuple(settings),
    }.items():
        text = text.replace(f"@{name}@", repr(value))
    script = directory / SCRIPT
    script.write_text(text)
    return script


def write_kemi_loaders(directory: Path) -> None:
    for suffix, (comment, statement) in _LOADERS.items():
        loads = statement.format(quoted(SHIPPED / "kamailio" / f"kemi.{suffix}"))
        file = (directory / SCRIPT).with_suffix(f".{suffix}")
        file.write_text(f"{comment} Written by rpctl.\n{loads}\n")


def opensips_modules() -> list[str]:
    """Those that its include needs."""
    return re.findall(r'loadmodule "(\w+)', (SHIPPED / "opensips" / INCLUDE).read_text())


def include_text(host: str, script: Path, policy: Policy | None, loaded: Set[str]) -> str:
    """`loaded` are the modules that an OpenSIPS cfg loads itself."""
    if host == "kamailio":
        lines = f"#!define RP_SCRIPT {quoted(script)}\n"
        lines += f"include_file {quoted(SHIPPED / host / INCLUDE)}\n"
    else:
        missing = (name for name in opensips_modules() if name not in loaded)
        lines = "".join(f'loadmodule "{name}.so"\n' for name in missing)
        lines += f"include_file {quoted(SHIPPED / host / OPENSIPS_ROUTES)}\n"
        lines += f'modparam("python", "script_name", {quoted(script)})\n'
    if policy and not policy.monitor:
        lines += "# For emergency calls, should a Python script of your own not call attach().\n"
        for name, value in _emergency_settings(policy).items():
            setting = quoted(f"rp_installed_{name}=s:{value or 'none'}")
            lines += f'modparam("{_SHARED_VARIABLES[host]}", "shvset", {setting})\n'
    return f"# Written by rpctl.\n{lines}"


def _emergency_settings(policy: Policy) -> dict[str, str | None]:
    return {
        "numbers": ",".join(sorted(emergency_numbers(policy))),
        "value": policy.emergency.value,
        "next_hop": emergency_next_hop(policy),
    }
