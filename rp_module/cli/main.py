"""The entry point of rpctl."""

import sys
from importlib import import_module

import click

from rp_module.errors import OperatorError
from rp_module.processes.start import uncollected

# Each lives in the module of its name, imported on use so that the others start quickly.
COMMANDS = (
    "answer",
    "call",
    "check",
    "doctor",
    "explain",
    "hangup",
    "init",
    "install",
    "lookup",
    "passport",
    "reload",
    "report",
    "schema",
    "serve",
    "status",
)


class _Commands(click.Group):
    """The group of commands, each imported when it is asked for."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        if (module := f"rp_module.cli.{cmd_name}") not in sys.modules:
            with uncollected():
                import_module(module)
        command: click.Command = getattr(sys.modules[module], cmd_name)
        return command

    def invoke(self, ctx: click.Context) -> object:
        try:
            return super().invoke(ctx)
        except OperatorError as error:
            raise click.ClickException(str(error)) from None


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="kamailio-resource-priority")
def main() -> None:
    """SIP call priority for Kamailio and OpenSIPS."""
