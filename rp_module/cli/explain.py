"""rpctl explain: what a policy would do with a request, and why."""

import io
import json
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import BinaryIO

import click
from rich.console import Console
from rich.progress import Progress

from rp_module.cli.addresses import Endpoint, caller_uri, endpoint, ip_address, request_uri, sip_uri
from rp_module.cli.check import load_with_progress
from rp_module.cli.options import ANY_PATH, host_option, policy_option
from rp_module.cli.terminal import printable
from rp_module.decision.request import Sender
from rp_module.explanation.account import Account, account_of
from rp_module.explanation.arrival import Arrival, initial_requests
from rp_module.explanation.input_file import read_messages
from rp_module.explanation.omissions import Omissions
from rp_module.explanation.rehearsal import Rehearsal
from rp_module.policy.model import UNMARKED_RANK
from rp_module.proxy.subscribers import Subscribers
from rp_module.sip.message import Message


@click.command()
@click.argument("file", type=ANY_PATH, required=False)
@policy_option
@click.option("--compare", type=ANY_PATH, metavar="FILE", help="List what this policy changes.")
@click.option("--priority", "-p", multiple=True, metavar="R-VALUE", help="May be repeated.")
@click.option("--to", metavar="URI", help="The Request-URI, or a number.")
@click.option("--method", help="[default: INVITE]")
@click.option("--require", is_flag=True, help="Add Require: resource-priority.")
@click.option("--header", "-H", multiple=True, metavar="LINE", help="One more header line.")
@click.option("--source", type=ip_address, metavar="ADDRESS", help="Where the request comes from.")
@click.option("--tls-name", metavar="NAME", help="In the sender's verified certificate.")
@click.option(
    "--user", type=caller_uri, metavar="ID", help="The verified caller: name@domain or a number."
)
@click.option(
    "--subscribers", type=ANY_PATH, metavar="FILE", help="As for serve. Passwords count as right."
)
@click.option("--next-hop", type=sip_uri, metavar="URI", help="As for serve; for egress rules.")
@click.option("--proxy", type=endpoint, metavar="ADDRESS:PORT", help="Only requests sent to it.")
@click.option("--at", type=float, metavar="SECONDS", help="Unix time. [default: FILE's, or now]")
@click.option("--recent-emergency-call", is_flag=True, help="The callee has just made one.")
@host_option
@click.option("--json", "as_json", is_flag=True, help="One line of JSON for each request.")
def explain(
    file: Path | None,
    policy: Path,
    compare: Path | None,
    priority: Sequence[str],
    to: str | None,
    method: str | None,
    require: bool,
    header: Sequence[str],
    source: str | None,
    tls_name: str | None,
    user: str | None,
    subscribers: Path | None,
    next_hop: str | None,
    proxy: Endpoint | None,
    at: float | None,
    recent_emergency_call: bool,
    host: str,
    as_json: bool,
) -> None:
    """Say what the proxy would do with a request, and why.

    FILE holds SIP text or a pcap or pcapng capture, of which each initial request is judged; - is
    standard input. Without FILE, the options describe one request.
    """
    lines = [f"Resource-Priority: {value}" for value in priority] + list(header)
    lines += ["Require: resource-priority"] if require else []
    if file and (lines or to or method):
        raise click.ClickException(
            "FILE holds the requests already; leave out -p, -H, --to, --method and --require"
        )
    paths = [policy, compare] if compare else [policy]
    rehearsals = [Rehearsal(load_with_progress(p), recent_emergency_call) for p in paths]
    for problem in (problem for each in rehearsals for problem in each.crls.problems):
        click.echo(problem, err=True)
    total = shown = 0
    known = Subscribers(subscribers) if subscribers else None
    omissions = Omissions()
    arrivals = _read(file, omissions) if file else iter([_described(method, to, user, lines)])
    for arrival in initial_requests(arrivals, proxy, omissions):
        subscriber = known.claimed_by(arrival.message) if known else None
        sender = Sender(
            source or arrival.source,
            (tls_name,) if tls_name else (),
            user or (subscriber.identity if subscriber else ""),
            can_be_challenged=known is not None,
        )
        now = at or arrival.time or time.time()
        accounts = [
            account_of(each.try_request(arrival.message, sender, now), each.policy, next_hop)
            for each in rehearsals
        ]
        total += 1
        if not compare or accounts[0].result != accounts[1].result:
            shown += 1
            arrival = arrival._replace(source=sender.address, time=now)
            click.echo(_json(arrival, accounts) if as_json else _text(arrival, paths, accounts))
    for sentence in omissions.sentences():
        click.echo(sentence, err=True)
    if not total:
        raise click.ClickException(
            f"found no initial SIP request{f' to {proxy}' if proxy else ''}; give text that starts "
            "with a line like INVITE sip:bob@example.com SIP/2.0, or a capture that holds one"
        )
    if compare and not as_json:
        click.echo(f"The result differs for {shown} of {total} requests.")


def _described(method: str | None, to: str | None, caller: str | None, lines: list[str]) -> Arrival:
    uri = request_uri(to or "")
    parties = [f"From: <{caller or 'sip:caller@example.com'}>", f"To: <{uri}>"]
    return Arrival(Message("\n".join([f"{method or 'INVITE'} {uri} SIP/2.0", *lines, *parties])))


def _read(path: Path, omissions: Omissions) -> Iterator[Arrival]:
    try:
        with _opened(path) as file:
            yield from read_messages(file, omissions)
    except OSError as error:
        raise click.ClickException(
            f"cannot read {path} ({error.strerror or error}); name a capture or a text file"
        ) from None


@contextmanager
def _opened(path: Path) -> Iterator[BinaryIO]:
    if str(path) == "-" or not path.is_file():  # a pipe cannot seek
        yield io.BytesIO(sys.stdin.buffer.read() if str(path) == "-" else path.read_bytes())
        return
    # Results that go to the terminal show by themselves that it is getting on.
    quiet = sys.stdout.isatty() or not sys.stderr.isatty()
    bar = Progress(console=Console(stderr=True), transient=True, redirect_stdout=False)
    with nullcontext() if quiet else bar, bar.open(path, "rb", description="Reading") as file:
        yield file


def _json(arrival: Arrival, accounts: list[Account]) -> str:
    message = arrival.message
    request = {
        "call_id": message.first("call-id") or None,
        "method": message.method,
        "uri": message.uri,
        "source": arrival.source or None,
        "time": arrival.time,
        "asked": message.joined("resource-priority") or None,
    }
    first, *other = (account.as_json() for account in accounts)
    return json.dumps(request | ({"before": first, "after": other[0]} if other else first))


def _text(arrival: Arrival, paths: list[Path], accounts: list[Account]) -> str:
    message = arrival.message
    details = {
        "from": arrival.source,
        "Call-ID": message.first("call-id"),
        "asks for": " ".join(message.joined("resource-priority").split()),
    }
    title = [f"{message.method} {message.uri}", *(f"{k} {v}" for k, v in details.items() if v)]
    lines = [", ".join(title)]
    for path, account in zip(paths, accounts, strict=True):
        lines.append(f"  {f'{path}: ' if len(paths) > 1 else ''}{_summary(account)}")
        lines += [f"    {text}" + (f"  [{at}]" if at else "") for text, at in account.steps]
    return "".join(f"{printable(line)}\n" for line in lines)


def _rank(account: Account) -> str:
    if account.rank > account.highest_rank:
        return f"at rank {account.rank}, above every value of the policy"
    if account.rank == UNMARKED_RANK:
        return f"at rank {UNMARKED_RANK} of {account.highest_rank}, as an ordinary call"
    return f"at rank {account.rank} of {account.highest_rank} (higher wins; ordinary is 0)"


def _summary(account: Account) -> str:
    result = account.result
    if result.response:
        effect = f"answered {result.response}"
    else:
        values = (
            f"{value} (not understood)" if value.lower() in account.not_understood else value
            for value in result.values
        )
        effect = f"goes on with {', '.join(values) or 'no value'}, {_rank(account)}"
    if account.monitor:
        return f"would be {result.outcome} ({effect}), but monitor mode changes nothing"
    return f"{result.outcome}: {effect}"
