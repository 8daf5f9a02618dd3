"""The options that several commands share."""

import os
from pathlib import Path

import click

from rp_module.cli.addresses import endpoint

SYSTEM_POLICY = Path("/etc/resource-priority/policy.yaml")
SYSTEM_STATE_DIR = Path("/var/lib/resource-priority")


def _default_state_dir() -> Path:
    if os.geteuid() == 0 or os.access(SYSTEM_STATE_DIR, os.W_OK):
        return SYSTEM_STATE_DIR
    home = os.environ.get("XDG_STATE_HOME") or Path("~/.local/state").expanduser()
    return Path(home) / "resource-priority"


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
state_dir_option = click.option(
    "--state-dir",
    type=ANY_PATH,
    default=_default_state_dir,
    envvar="RP_STATE_DIR",
    metavar="DIR",
    help=f"The server's state. [default: {SYSTEM_STATE_DIR}, else in ~/.local/state]",
)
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
