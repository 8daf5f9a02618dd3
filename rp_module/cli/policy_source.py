"""The policy for a command that asks about it: a named file, or else the one in force."""

from pathlib import Path

import click

from rp_module.cli.check import load_with_progress
from rp_module.cli.options import ANY_PATH, SYSTEM_POLICY
from rp_module.errors import OperatorError
from rp_module.keeper.control import is_listening
from rp_module.policy.generation import GenerationError
from rp_module.policy.model import Policy
from rp_module.policy.subscription import Subscription

policy_or_server_option = click.option(
    "--policy",
    type=ANY_PATH,
    metavar="FILE",
    help=f"The policy file. [default: the running server's policy, else {SYSTEM_POLICY}]",
)


def named_or_in_force(file: Path | None, state_dir: Path) -> tuple[Policy, str]:
    """And where it is from."""
    if file or not is_listening(state_dir):
        return load_with_progress(file or SYSTEM_POLICY), str(file or SYSTEM_POLICY)
    try:
        policy = Subscription(state_dir).current()
    except GenerationError as error:
        raise OperatorError(f"{error}; or name the policy with --policy") from None
    return policy, f"the running server's policy (generation {policy.generation})"
