"""rpctl call: one test call, and what came back."""

import ssl
import time
from collections.abc import Sequence
from pathlib import Path

import click

from rp_module.cli.addresses import Listener, ip_address, request_uri, sip_address
from rp_module.cli.options import ANY_PATH
from rp_module.phone.leg import Leg
from rp_module.phone.line import Line
from rp_module.phone.messages import credentials, sdp
from rp_module.sip.message import Message
from rp_module.sip.uri import parse_uri

_SHOWN = (
    "Resource-Priority",
    "Accept-Resource-Priority",
    "Warning",
    "Reason",
    "X-Received-Priority",
)
_FIRST_RETRANSMISSION = 0.5
_SECONDS = click.FloatRange(0, 7 * 86400)


@click.command()
@click.argument("uri", type=request_uri, default="sip:callee@example.com")
@click.option(
    "--proxy",
    type=sip_address,
    default="udp:127.0.0.1:5060",
    show_default=True,
    metavar="TRANSPORT:ADDRESS:PORT",
)
@click.option("--priority", "-p", multiple=True, metavar="R-VALUE", help="May be repeated.")
@click.option("--require", is_flag=True, help="Add Require: resource-priority.")
@click.option("--retry", is_flag=True, help="After a 417, try the lowest value that is offered.")
@click.option("--user", metavar="NAME@DOMAIN", help="The caller; with --password, for digest.")
@click.option("--password", envvar="RP_PASSWORD", help="Also read from RP_PASSWORD.")
@click.option("--header", "-H", multiple=True, metavar="LINE", help="One more header line.")
@click.option(
    "--source", type=ip_address, metavar="ADDRESS", help="The local address to call from."
)
@click.option(
    "--hold", type=_SECONDS, default=0.0, metavar="SECONDS", help="How long to stay on the line."
)
@click.option(
    "--timeout",
    type=_SECONDS,
    default=40.0,
    show_default=True,
    metavar="SECONDS",
    help="For an answer.",
)
@click.option("--tls-ca", type=ANY_PATH, metavar="FILE", help="Verifies the proxy's certificate.")
def call(
    uri: str,
    proxy: Listener,
    priority: Sequence[str],
    require: bool,
    retry: bool,
    user: str | None,
    password: str | None,
    header: Sequence[str],
    source: str | None,
    hold: float,
    timeout: float,
    tls_ca: Path | None,
) -> None:
    """Place a test call to URI, or to a number. Exits 0 if it is answered."""
    name, _, domain = (user or "caller").removeprefix("sip:").partition("@")
    extra = [*header, *(["Require: resource-priority"] if require else [])]
    try:
        tls = ssl.create_default_context(cafile=tls_ca) if proxy.transport == "tls" else None
        line = Line.to(proxy.transport, proxy.endpoint, source, tls)
        leg = Leg(
            line, uri, f"<sip:{name}@{domain or parse_uri(uri).host or 'example.com'}>", f"<{uri}>"
        )
        proof: list[str] = []
        while True:
            marks = [f"Resource-Priority: {', '.join(priority)}"] if priority else []
            click.echo(f"> INVITE {uri}" + "".join(f"\n    {mark}" for mark in marks))
            final = _invite(leg, [*marks, *extra, *proof], timeout)
            offers = final.joined("accept-resource-priority").replace(",", " ").split()
            if final.status in (401, 407) and password is not None and not proof:
                proof = [credentials(final, "INVITE", uri, name, password)]
            elif final.status == 417 and retry and offers:
                priority, retry, proof = offers[-1:], False, []  # RFC 4412 section 4.7.1
            else:
                break
        if final.status >= 300:
            raise SystemExit(1)
        _converse(leg, hold)
    except OSError as error:
        raise click.ClickException(
            f"cannot call through {proxy} ({error.strerror or error}); start the proxy, "
            "or check --proxy, --source and --tls-ca"
        ) from None


def _show(message: Message) -> None:
    lines = [" ".join(message.start_line[1:]).strip() if message.status else message.method]
    lines += [f"    {name}: {text}" for name in _SHOWN if (text := message.joined(name.lower()))]
    click.echo("< " + "\n".join(ascii(line)[1:-1] for line in lines))


def _invite(leg: Leg, headers: list[str], timeout: float) -> Message:
    try:
        final = _transact(leg, leg.request("INVITE", headers, sdp("audio")), timeout)
    except (KeyboardInterrupt, TimeoutError):
        leg.line.send(leg.request("CANCEL"))
        raise
    if final.status >= 300:
        leg.line.send(leg.acknowledgement(final))
    else:
        leg.establish(final)
        leg.line.send(leg.request("ACK"))
    return final


def _transact(leg: Leg, request: str, timeout: float) -> Message:
    deadline = time.monotonic() + timeout
    pause = _FIRST_RETRANSMISSION if leg.line.transport == "udp" else timeout
    leg.line.send(request)
    while (left := deadline - time.monotonic()) > 0:
        response = leg.line.receive(min(pause, left))
        if response is None and pause < left:
            leg.line.send(request)
            pause *= 2
        elif response and response.status and leg.branch in response.first("via"):
            _show(response)
            if response.status >= 200:
                return response
            pause = timeout
    raise TimeoutError(f"no final response in {timeout:g} s")


def _converse(leg: Leg, seconds: float) -> None:
    deadline = time.monotonic() + seconds
    try:
        while (left := deadline - time.monotonic()) > 0:
            request = leg.line.receive(left)
            if request and not request.status and request.method != "ACK":
                leg.line.send(leg.response(request, "200 OK"))
                if request.method == "BYE":
                    _show(request)
                    return
    except KeyboardInterrupt:
        pass
    click.echo("> BYE")
    _transact(leg, leg.request("BYE"), 5)
