"""rpctl check: is this policy fit to load?"""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import click
from rich.console import Console
from rich.markup import escape
from rich.progress import Progress as ProgressBar

from rp_module.cli.options import ANY_PATH, SYSTEM_POLICY, host_option
from rp_module.cli.proxy_setup import find_server, version_of
from rp_module.explanation.pitfalls import emergency_pitfalls
from rp_module.explanation.signalling import signalling_gaps
from rp_module.passport.crl_sources import ListsReadOnce
from rp_module.policy.faults import Fault, PolicyError
from rp_module.policy.loader import load_policy
from rp_module.policy.model import Policy
from rp_module.policy.tables.user_table import Progress


@click.command()
@click.argument("file", type=ANY_PATH, required=False)
@click.option(
    "--policy",
    "named",
    type=ANY_PATH,
    metavar="FILE",
    help=f"In place of FILE. [default: {SYSTEM_POLICY}]",
)
@host_option
def check(file: Path | None, named: Path | None, host: str) -> None:
    """Check a policy and its tables, and list every fault and warning."""
    if file and named:
        raise click.UsageError("give the policy either as FILE or with --policy")
    file = file or named or SYSTEM_POLICY
    policy = load_with_progress(file)
    for origin, cause, remedy in (*emergency_pitfalls(policy), *_signalling_gaps(policy, host)):
        click.echo(f"{origin}: warning: {cause}; {remedy}", err=True)
    crls = ListsReadOnce(policy.passport, time.time(), with_urls=False)
    for warning in (*(policy.passport.warnings if policy.passport else ()), *crls.problems):
        click.echo(warning, err=True)
    click.echo(f"{click.format_filename(file)}: ok: {_summary(policy)}")


def _signalling_gaps(policy: Policy, host: str) -> Iterator[tuple[str, str, str]]:
    if any(peer.overload_control for peer in policy.peers.all):
        binary = find_server(host)
        yield from signalling_gaps(policy, host, version_of(binary) if binary else ())


def load_with_progress(file: Path) -> Policy:
    """Lists the faults and exits, if there are any."""
    try:
        with _progress() as progress:
            return load_policy(file, progress=progress, warn=_warn)
    except PolicyError as error:
        click.echo(str(error), err=True)
        raise SystemExit(1) from None


def _warn(warning: Fault) -> None:
    click.echo(warning._replace(cause=f"warning: {warning.cause}"), err=True)


@contextmanager
def _progress() -> Iterator[Progress | None]:
    if not sys.stderr.isatty():
        yield None
        return
    with ProgressBar(console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task("Reading the policy", total=None)
        yield lambda table, done, total: bar.update(
            task, description=escape(Path(table).name), completed=done, total=total
        )


def _summary(policy: Policy) -> str:
    counts = {
        "namespace": len(policy.namespaces),
        "r-value": len(policy.levels),
        "peer": len(policy.peers.all),
        "user": len(policy.users),
        "route": len(policy.routes),
        "pool": len(policy.pools),
    }
    return ", ".join(f"{n:,} {noun}{'' if n == 1 else 's'}" for noun, n in counts.items())
