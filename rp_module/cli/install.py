"""rpctl install: the files for a server that is already there."""

import os
import pwd
import shlex
import sys
from pathlib import Path

import click

from rp_module.cli.addresses import Endpoint
from rp_module.cli.checkup.machine import check_readable, check_state_dir
from rp_module.cli.drop_in import include_text, write_kemi_loaders, write_script
from rp_module.cli.options import (
    ANY_PATH,
    host_option,
    metrics_option,
    policy_option,
    state_dir_option,
)
from rp_module.hosts.cfg import Cfg
from rp_module.hosts.startup import Settings
from rp_module.policy.faults import PolicyError
from rp_module.policy.loader import load_draft
from rp_module.policy.model import Policy
from rp_module.shipped import INCLUDE


@click.command()
@click.argument("directory", type=ANY_PATH)
@policy_option
@state_dir_option
@metrics_option
@host_option
@click.option("--user", help="The server's user, who is given the state directory.")
@click.option(
    "--config",
    type=ANY_PATH,
    help="OpenSIPS's cfg, whose modules the include must not load again. "
    "[default: opensips.cfg in DIRECTORY]",
)
def install(
    directory: Path,
    policy: Path,
    state_dir: Path,
    metrics: Endpoint,
    host: str,
    user: str | None,
    config: Path | None,
) -> None:
    """Write the files that your own configuration includes.

    DIRECTORY is where the server's cfg is.
    """
    directory, policy, state_dir = directory.absolute(), policy.absolute(), state_dir.absolute()
    if not policy.is_file():
        raise click.ClickException(
            f"{policy} is not a file; write a policy with rpctl init {shlex.quote(str(policy))}"
        )
    loaded = _loaded_modules(config, directory) if host == "opensips" else set()
    arguments = map(str, (policy, state_dir, *metrics, host))
    settings = Settings(
        str(state_dir), (sys.executable, "-I", "-m", "rp_module.keeper", *arguments)
    )
    try:
        owner = pwd.getpwnam(user) if user else None
        state_dir.mkdir(mode=0o700, parents=True, exist_ok=True)
        if owner:
            _hand_over(state_dir, owner)
        script = write_script(directory, host, settings)
        (directory / INCLUDE).write_text(include_text(host, script, _read(policy), loaded))
        if host == "kamailio":
            write_kemi_loaders(directory)
    except KeyError:
        raise click.ClickException(f"there is no user {user!r}; name the server's user") from None
    except OSError as error:
        raise click.ClickException(
            f"cannot write {error.filename} ({error.strerror}); "
            "name directories that exist and that this user may write to"
        ) from None
    click.echo(f'Add to the cfg, after its modules: include_file "{directory / INCLUDE}"')
    if owner:
        # Such as files that another user's server has left, which would stop the start.
        for finding in (*check_state_dir(state_dir, owner), *check_readable(policy, owner)):
            if finding.level == "fault":
                click.echo(f"Warning: {finding.text}. Remedy: {finding.remedy}", err=True)


def _loaded_modules(config: Path | None, directory: Path) -> set[str]:
    """Those that the cfg loads before the include, or at all if it has none yet."""
    path = config or directory / "opensips.cfg"
    if not (config or path.exists()):
        return set()
    try:
        cfg = Cfg(path, follows_include=False)
    except OSError as error:
        raise click.ClickException(
            f"cannot read {error.filename} ({error.strerror}); name the server's cfg with --config"
        ) from None
    return cfg.modules - cfg.modules_after_include


def _read(policy: Path) -> Policy | None:
    """None if it has a fault, which the server names as it starts."""
    try:
        return load_draft(policy).without_users
    except PolicyError:
        return None


def _hand_over(state_dir: Path, owner: pwd.struct_passwd) -> None:
    """Never from another user's server, which could then not start."""
    if state_dir.stat().st_uid not in (0, owner.pw_uid) and any(state_dir.iterdir()):
        raise click.ClickException(
            f"{state_dir} holds the state of another user's server; give this one its own "
            f"--state-dir, or if it replaces that one run: chown -R {owner.pw_name}: {state_dir}"
        )
    os.chown(state_dir, owner.pw_uid, owner.pw_gid)
