"""Kamailio's configuration and command line for the whole proxy."""

import re
import subprocess
from pathlib import Path

import click

from rp_module.cli.drop_in import quoted
from rp_module.cli.proxy_setup import SYSTEM_ROOTS, ProxySetup, Tls, require_server, version_of
from rp_module.overload.sockets import WANTED_BUFFER
from rp_module.shipped import SHIPPED

PYTHON_MODULES = ("app_python3", "app_python3s")
REMEDIES = {
    "app_python3": "install it with: apt-get install kamailio-python3-modules",
    "app_python3s": "use app_python3, or install kamailio-python3-modules 5.7 or later",
    "tls": "install it with: apt-get install kamailio-tls-modules",
}


def module_directories(binary: str) -> list[Path]:
    printed = subprocess.run([binary, "-I"], capture_output=True, text=True, check=False).stdout
    found = re.search(r"modules: *(\S+)", printed)
    return list(map(Path, found[1].split(":"))) if found else []


def crashes_on_parallel_handshakes(version: tuple[int, ...]) -> bool:
    """Before 6.0, OpenSSL 3 is not safe with several TCP workers."""
    return version < (6,)


def command(setup: ProxySetup) -> list[str]:
    binary = require_server("kamailio", "install it with: apt-get install kamailio")
    places = module_directories(binary)
    for module in (setup.python_module, "tls") if setup.tls else (setup.python_module,):
        if places and not any((place / f"{module}.so").exists() for place in places):
            raise click.ClickException(f"Kamailio lacks {module}; {REMEDIES[module]}")
    one_tcp_worker = setup.tls and crashes_on_parallel_handshakes(version_of(binary))
    lines = [
        "#!KAMAILIO",
        *(f"listen={listener}" for listener in setup.listeners),
        f"children={setup.workers}",
        f"tcp_children={1 if one_tcp_worker else setup.workers}",
        f"maxbuffer={WANTED_BUFFER}",
        f"#!define NEXT_HOP {quoted(setup.next_hop)}",
        f"#!define RP_SCRIPT {quoted(setup.script)}",
    ]
    if setup.python_module == "app_python3s":
        lines.append("#!define RP_APP_PYTHON3S")
    if setup.realms:
        lines.append(f"#!define REALMS {quoted(','.join(setup.realms))}")
        lines.append(f"#!define FIRST_REALM {quoted(setup.realms[0])}")
    if setup.tls:
        tls_config = setup.directory / "tls.cfg"
        tls_config.write_text(_tls_config(setup.tls))
        lines.append(f"#!define TLS_CONFIG {quoted(tls_config)}")
    lines.append(f"include_file {quoted(SHIPPED / 'kamailio' / 'proxy.cfg')}")
    config = setup.directory / "kamailio.cfg"
    config.write_text("\n".join(lines) + "\n")
    place = str(setup.directory)
    memory = ["-x", "tlsf", "-X", "tlsf", "-m", str(setup.memory), "-M", "16"]
    return [binary, "-DD", "-E", "-f", str(config), "-Y", place, "-w", place, *memory]


def _tls_config(tls: Tls) -> str:
    common = (
        f"method = TLSv1.2+\ncertificate = {quoted(tls.certificate)}\n"
        f"private_key = {quoted(tls.key)}\n"
    )
    clients = f"verify_certificate = yes\nca_list = {quoted(tls.ca)}\n" if tls.ca else ""
    return (
        f"[server:default]\n{common}{clients}require_certificate = no\n\n"
        f"[client:default]\n{common}verify_certificate = yes\nrequire_certificate = yes\n"
        f"ca_list = {quoted(tls.ca or SYSTEM_ROOTS)}\n"
    )
