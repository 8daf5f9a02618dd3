"""rpctl answer: a callee for test calls, which shows what reached it."""

from collections import deque
from contextlib import closing, suppress

import click

from rp_module.cli.addresses import Endpoint, endpoint
from rp_module.phone import callee
from rp_module.sip.message import Message
from rp_module.sip.uri import address_tag

_SHOWN = (
    "Resource-Priority",
    "Priority",
    "Priority-Verstat",
    "P-Asserted-Identity",
    "Geolocation",
    "Call-Info",
    "Reason",
)
_REQUESTS_REMEMBERED = 1000


@click.command()
@click.option(
    "--listen",
    type=endpoint,
    default="127.0.0.1:5080",
    show_default=True,
    metavar="ADDRESS:PORT",
    help="Where to take calls, over UDP.",
)
def answer(listen: Endpoint) -> None:
    """Answer test calls, and show what arrives."""
    try:
        line = callee.listening(*listen)
    except OSError as error:
        raise click.ClickException(
            f"cannot listen on {listen} ({error.strerror}); choose another address with --listen"
        ) from None
    click.echo(f"Answering on udp:{listen}")
    shown: deque[tuple[str, str]] = deque(maxlen=_REQUESTS_REMEMBERED)
    with closing(line), suppress(KeyboardInterrupt):
        while True:
            request = line.receive(3600)
            if request is None or not callee.wants_answer(request):
                continue
            transaction = request.method, request.first("via")
            if _is_news(request) and transaction not in shown:
                shown.append(transaction)
                _show(request)
            # A response can outgrow a datagram, and the sender can be out of reach.
            with suppress(OSError):
                callee.answer(line, request)


def _is_news(request: Message) -> bool:
    return "reason" in request.fields or not address_tag(request.first("to"))


def _show(request: Message) -> None:
    initial = not address_tag(request.first("to"))
    lines = [f"{request.method} {request.uri}" if initial else request.method]
    lines += [
        f"    {name}: {text}" for name in _SHOWN for text in request.fields.get(name.lower(), ())
    ]
    click.echo("< " + "\n".join(ascii(line)[1:-1] for line in lines))
