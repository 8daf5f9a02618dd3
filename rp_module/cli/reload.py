"""rpctl reload: put the policy file's present content in force."""

from pathlib import Path

import click
from rich.console import Console

from rp_module.cli.options import running_server_option
from rp_module.keeper.control import ask


@click.command()
@running_server_option
def reload(state_dir: Path) -> None:
    """Reload the running server's policy. After a fault the old one stays in force."""
    with Console(stderr=True).status("Compiling the policy"):
        answer = ask(state_dir, "reload")
    if "error" in answer:
        raise click.ClickException(f"the old policy stays in force:\n{answer['error']}")
    click.echo(f"Policy generation {answer['generation']} is in force.")
    for warning in answer["warnings"]:
        click.echo(f"Warning: {warning}", err=True)
