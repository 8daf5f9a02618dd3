"""The options that several commands share."""

import os
from functools import partial
from pathlib import Path

import click

from rp_module.cli.addresses import endpoint
from rp_module.keeper.control import is_listening

SYSTEM_POLICY = Path("/etc/resource-priority/policy.yaml")
SYSTEM_STATE_DIR = Path("/var/lib/resource-priority")


def _state_home() -> Path:
    return Path(os.environ.get("XDG_STATE_HOME") or Path("~/.local/state").expanduser())


def playground_link() -> Path:
    """While `make run` runs, this leads to its state directory."""
    return _state_home() / "resource-priority-playground"


def _default_state_dir() -> Path:
    if os.geteuid() == 0 or os.access(SYSTEM_STATE_DIR, os.W_OK):
        return SYSTEM_STATE_DIR
    return _state_home() / "resource-priority"


def _running_state_dir() -> Path:
    usual, playground = _default_state_dir(), playground_link()
    if is_listening(usual) or not is_listening(playground):
        return usual
    click.echo("Using the server of make run.", err=True)
    return playground


# Each file is opened by code that can say better than click what is wrong with it.
ANY_PATH = click.Path(path_type=Path, readable=False)

policy_option = click.option(
    "--policy",
    type=ANY_PATH,
    default=SYSTEM_POLICY,
    show_default=True,
    metavar="FILE",
    help="The policy file.",
)
_state_dir_option = partial(
    click.option,
    "--state-dir",
    type=ANY_PATH,
    envvar="RP_STATE_DIR",
    metavar="DIR",
    help=f"The server's state. [default: {SYSTEM_STATE_DIR}, else in ~/.local/state]",
)
state_dir_option = _state_dir_option(default=_default_state_dir)
running_server_option = _state_dir_option(default=_running_state_dir)
metrics_option = click.option(
    "--metrics",
    type=endpoint,
    default="127.0.0.1:9464",
    show_default=True,
    metavar="ADDRESS:PORT",
    help="Where GET /metrics is served.",
)
host_option = click.option(
    "--host",
    type=click.Choice(["kamailio", "opensips"]),
    default="kamailio",
    show_default=True,
    help="The SIP server that runs the policy.",
)
