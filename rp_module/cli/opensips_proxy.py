"""OpenSIPS's configuration and command line for the whole proxy."""

import re
from pathlib import Path

import click

from rp_module.cli.drop_in import quoted
from rp_module.cli.proxy_setup import SYSTEM_ROOTS, ProxySetup, Tls, require_server
from rp_module.overload.sockets import WANTED_BUFFER
from rp_module.shipped import SHIPPED

_MOST_READS = 64  # for one message; with the default of 4, a large one can lose its connection
_INCLUDE = re.compile(r'^include_file "(.*)"$', re.MULTILINE)
MODULES = (
    *("tm", "sl", "signaling", "rr", "maxfwd", "auth", "sipmsgops", "cfgutils", "cachedb_local"),
    *("mqueue", "event_routing", "mi_script", "python", "textops"),
)
TLS_MODULES = ("proto_tls", "tls_openssl", "tls_mgm")


def module_directory(binary: str) -> Path | None:
    """OpenSIPS has no default for it, and does not tell where it was installed."""
    prefix = Path(binary).resolve().parent.parent
    places = (*prefix.glob("lib*/opensips/modules"), *prefix.glob("lib/*/opensips/modules"))
    return next((place for place in places if (place / "tm.so").exists()), None)


def command(setup: ProxySetup) -> list[str]:
    binary = require_server(
        "opensips",
        "install OpenSIPS 3.6 with its python module, and add its sbin directory to PATH",
    )
    modules = module_directory(binary)
    if modules is None:
        raise click.ClickException(
            f"{binary} has no lib/opensips/modules beside it; put an installed OpenSIPS on PATH"
        )
    needed = MODULES + TLS_MODULES if setup.tls else MODULES
    if missing := [name for name in needed if not (modules / f"{name}.so").exists()]:
        raise click.ClickException(
            f"OpenSIPS lacks {', '.join(missing)}; install those modules into {modules}"
        )
    transports = dict.fromkeys(listener.transport for listener in setup.listeners)
    lines = [
        f"mpath={quoted(modules)}",
        f"udp_workers={setup.workers}",
        f"tcp_workers={setup.workers}",
        f"maxbuffer={WANTED_BUFFER}",
        *(f"socket={listener}" for listener in setup.listeners),
        *(f'loadmodule "proto_{transport}.so"' for transport in transports),
        *(
            f'modparam("proto_{transport}", "{transport}_max_msg_chunks", {_MOST_READS})'
            for transport in transports
            if transport != "udp"
        ),
        *(_tls_lines(setup.tls) if setup.tls else ()),
        _with_includes(SHIPPED / "opensips" / "proxy.cfg"),
        f'modparam("python", "script_name", {quoted(setup.script)})',
        _variable("next_hop", setup.next_hop),
    ]
    if setup.realms:
        lines.append(_variable("rp_realms", ",".join(setup.realms)))
    config = setup.directory / "opensips.cfg"
    config.write_text("\n".join(lines) + "\n")
    memory = ["-a", "F_MALLOC", "-m", str(setup.memory), "-M", "16"]
    return [binary, "-F", "-f", str(config), "-w", str(setup.directory), *memory]


def _with_includes(path: Path) -> str:
    """OpenSIPS would look for them in the working directory first, and take any of that name."""
    return _INCLUDE.sub(lambda line: _with_includes(path.parent / line[1]), path.read_text())


def _variable(name: str, value: str) -> str:
    return f'modparam("cfgutils", "varset", {quoted(f"{name}=s:{value}")})'


def _tls_lines(tls: Tls) -> list[str]:
    lines = ['loadmodule "tls_openssl.so"', 'loadmodule "tls_mgm.so"']
    for side in ("server", "client"):
        settings = {
            "match_ip_address": "*",
            "tls_method": "TLSv1_2-",
            "certificate": tls.certificate,
            "private_key": tls.key,
            "ca_list": tls.ca or (SYSTEM_ROOTS if side == "client" else tls.certificate),
            "verify_cert": int(side == "client" or bool(tls.ca)),
            "require_cert": int(side == "client"),
        }
        lines.append(f'modparam("tls_mgm", "{side}_domain", "{side}")')
        lines += (
            f'modparam("tls_mgm", "{name}", {quoted(f"[{side}]{value}")})'
            for name, value in settings.items()
        )
    return lines
