"""Writes rpctl's man pages and shell completions under the directory that is named."""

import sys
from importlib.metadata import version
from pathlib import Path

import click
from click.shell_completion import BashComplete, FishComplete, ZshComplete
from click_man.core import generate_man_page

from rp_module.cli.main import main as rpctl

_PACKAGE = "kamailio-resource-priority"
_COMPLETIONS = {
    "bash-completion/completions/rpctl": BashComplete,
    "fish/vendor_completions.d/rpctl.fish": FishComplete,
    "zsh/vendor-completions/_rpctl": ZshComplete,
}
_SEE_ALSO = f""".SH SEE ALSO
The manual starts at
.IR /usr/share/doc/{_PACKAGE}/docs/README.md .
"""


def write_man_pages(context: click.Context, directory: Path) -> None:
    command = context.command
    # click-man would cut the summary short, and miss commands that are imported on use.
    command.short_help = command.get_short_help_str(sys.maxsize)
    if isinstance(command, click.Group):
        for name in command.list_commands(context):
            if (below := command.get_command(context, name)) and not below.hidden:
                command.add_command(below, name)
                write_man_pages(below.context_class(below, context, name), directory)
    page = generate_man_page(context, version(_PACKAGE)) + _SEE_ALSO
    _write(directory / f"{context.command_path.replace(' ', '-')}.1", page)


def _write(file: Path, text: str) -> None:
    file.parent.mkdir(parents=True, exist_ok=True)
    file.write_text(text, encoding="utf-8")


def main(share: Path) -> None:
    write_man_pages(click.Context(rpctl, info_name="rpctl"), share / "man" / "man1")
    for name, shell in _COMPLETIONS.items():
        _write(share / name, shell(rpctl, {}, "rpctl", "_RPCTL_COMPLETE").source())


if __name__ == "__main__":
    main(Path(sys.argv[1]))
