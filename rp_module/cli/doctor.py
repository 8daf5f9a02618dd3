"""rpctl doctor: is this installation fit to run, and if not, what mends it?"""

import os
import pwd
from collections.abc import Iterator
from pathlib import Path

import click

from rp_module.cli.checkup import kamailio, machine, opensips
from rp_module.cli.checkup.finding import Finding, fault, ok, warning
from rp_module.cli.options import ANY_PATH, SYSTEM_POLICY, host_option, running_server_option
from rp_module.explanation.pitfalls import emergency_pitfalls
from rp_module.policy.faults import PolicyError
from rp_module.policy.loader import load_policy

_HOST_CHECKS = {"kamailio": kamailio.check, "opensips": opensips.check}
_COLOURS = {"ok": "green", "warning": "yellow", "fault": "red"}


@click.command()
@click.option(
    "--policy",
    type=ANY_PATH,
    default=lambda: SYSTEM_POLICY if os.path.lexists(SYSTEM_POLICY) else None,
    metavar="FILE",
    help=f"The policy file. [default: {SYSTEM_POLICY}, if it exists]",
)
@click.option("--config", type=ANY_PATH, metavar="FILE", help="The cfg of a drop-in set-up.")
@running_server_option
@click.option("--user", help="The server's user. [default: this one]")
@host_option
def doctor(
    policy: Path | None, config: Path | None, state_dir: Path, user: str | None, host: str
) -> None:
    """Check the installation, and name a remedy for each finding. Exits 1 after a fault."""
    try:
        account = pwd.getpwnam(user) if user else pwd.getpwuid(os.geteuid())
    except KeyError:
        raise click.ClickException(
            f"there is no user {user or os.geteuid()!r}; name the server's user with --user"
        ) from None
    findings = list(_findings(policy, config, state_dir.absolute(), account, host))
    for level, text, remedy in findings:
        click.echo(click.style(f"{level:8}", fg=_COLOURS[level]) + text)
        if remedy:
            click.echo(f"{'':8}Remedy: {remedy}")
    if any(finding.level == "fault" for finding in findings):
        raise SystemExit(1)


def _findings(
    path: Path | None, config: Path | None, state_dir: Path, user: pwd.struct_passwd, host: str
) -> Iterator[Finding]:
    policy = None
    if path:
        try:
            policy = load_policy(path)
            yield ok(f"{path} is a valid policy")
            for origin, cause, remedy in emergency_pitfalls(policy):
                yield warning(f"{origin}: {cause}", remedy)
        except PolicyError as error:
            yield from (fault(str(each).removesuffix(f"; {each.remedy}"), each.remedy)
                        for each in error.faults)  # fmt: skip
        yield from machine.check_readable(path.absolute(), user)
    yield from _HOST_CHECKS[host](config, policy)
    yield from machine.check_state_dir(state_dir, user)
    yield from machine.check_readable(Path(__file__), user)
    if policy is None or policy.overload.enabled:
        yield from machine.check_kernel_limits()
    yield from machine.check_running_server(state_dir)
