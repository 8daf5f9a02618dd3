"""rpctl serve: the whole proxy, in the foreground."""

import logging
import os
import socket
import ssl
from pathlib import Path

import click

from rp_module.cli import kamailio_proxy, opensips_proxy
from rp_module.cli.addresses import Endpoint, Listener, listener, sip_uri
from rp_module.cli.drop_in import write_script
from rp_module.cli.options import (
    ANY_PATH,
    host_option,
    metrics_option,
    policy_option,
    state_dir_option,
)
from rp_module.cli.proxy_setup import ProxySetup, Tls
from rp_module.cli.supervision import hold_signals, supervise
from rp_module.hosts.startup import Settings
from rp_module.keeper.keeper import Keeper
from rp_module.passport.authority import make_self_signed
from rp_module.proxy.subscribers import Subscribers

_COMMANDS = {"kamailio": kamailio_proxy.command, "opensips": opensips_proxy.command}


@click.command()
@policy_option
@click.option(
    "--listen",
    type=listener,
    multiple=True,
    default=["udp:127.0.0.1:5060"],
    show_default=True,
    metavar="TRANSPORT:ADDRESS:PORT",
    help="udp, tcp or tls. May be repeated.",
)
@click.option(
    "--next-hop",
    type=sip_uri,
    default="sip:127.0.0.1:5080",
    show_default=True,
    metavar="URI",
    help="Where initial requests go unless a route says otherwise.",
)
@metrics_option
@state_dir_option
@click.option("--workers", type=click.IntRange(1, 256), default=4, show_default=True)
@click.option("--subscribers", type=ANY_PATH, metavar="FILE", help="An htdigest file.")
@host_option
@click.option("--tls-cert", type=ANY_PATH, metavar="FILE", help="PEM. [default: self-signed]")
@click.option("--tls-key", type=ANY_PATH, metavar="FILE", help="PEM. [default: in --tls-cert]")
@click.option("--tls-ca", type=ANY_PATH, metavar="FILE", help="Verifies peers' certificates.")
@click.option(
    "--memory", type=click.IntRange(16), default=512, show_default=True, help="Shared, in MB."
)
@click.option(
    "--python-module",
    type=click.Choice(kamailio_proxy.PYTHON_MODULES),
    default="app_python3",
    show_default=True,
    help="The module of Kamailio that runs Python.",
)
def serve(
    policy: Path,
    listen: tuple[Listener, ...],
    next_hop: str,
    metrics: Endpoint,
    state_dir: Path,
    workers: int,
    subscribers: Path | None,
    host: str,
    tls_cert: Path | None,
    tls_key: Path | None,
    tls_ca: Path | None,
    memory: int,
    python_module: str,
) -> None:
    """Run the whole proxy until SIGTERM or Ctrl-C. SIGHUP reloads the policy."""
    logging.basicConfig(format="resource-priority: %(message)s")
    os.umask(0o077)
    state_dir, listen = state_dir.absolute(), tuple(dict.fromkeys(listen))
    realms = Subscribers(subscribers).realms if subscribers else ()
    for wanted in listen:
        _check_free(wanted)
    hold_signals()
    with Keeper(policy.absolute(), state_dir, metrics) as keeper:
        directory = state_dir / "run"
        directory.mkdir(exist_ok=True)
        settings = Settings(str(state_dir), (), str(subscribers.absolute()) if subscribers else "")
        setup = ProxySetup(
            directory=directory,
            script=write_script(directory, host, settings),
            listeners=listen,
            next_hop=next_hop,
            workers=workers,
            realms=realms,
            tls=_tls(directory, listen, tls_cert, tls_key, tls_ca),
            memory=memory,
            python_module=python_module,
        )
        ready = f"Listening on {', '.join(map(str, listen))}; metrics at http://{metrics}/metrics"
        supervise(_COMMANDS[host](setup), keeper, ready)


def _check_free(wanted: Listener) -> None:
    # The servers set SO_REUSEADDR, with which a second one on a UDP port would start and be deaf.
    family = socket.AF_INET6 if ":" in wanted.endpoint.host else socket.AF_INET
    kind = socket.SOCK_DGRAM if wanted.transport == "udp" else socket.SOCK_STREAM
    try:
        with socket.socket(family, kind) as probe:
            probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, kind == socket.SOCK_STREAM)
            probe.bind(wanted.endpoint)
    except OSError as error:
        raise click.ClickException(
            f"cannot listen on {wanted} ({error.strerror}); choose another address with --listen"
        ) from None


def _tls(
    directory: Path,
    listeners: tuple[Listener, ...],
    certificate: Path | None,
    key: Path | None,
    ca: Path | None,
) -> Tls | None:
    addresses = [one.endpoint.host for one in listeners if one.transport == "tls"]
    if not addresses:
        return None
    if certificate is None:
        certificate = key = directory / "self-signed.pem"
        holder = make_self_signed(addresses)
        certificate.touch(0o600)
        certificate.write_bytes(holder.key_pem + holder.chain_pem)
        click.echo("TLS uses a self-signed certificate; give your own with --tls-cert.", err=True)
    tls = Tls(
        certificate.absolute(), (key or certificate).absolute(), ca.absolute() if ca else None
    )
    try:
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(tls.certificate, tls.key, password="")
        if tls.ca:
            context.load_verify_locations(tls.ca)
    except OSError as error:
        raise click.ClickException(
            f"cannot use the TLS files ({error.strerror}); --tls-cert, --tls-key and --tls-ca "
            "take PEM files, and the key must match and have no password"
        ) from None
    return tls
