"""The pages about rpctl say what it does."""

import re
import shlex

import click
import pytest
from click.testing import CliRunner

from rp_module.cli.main import COMMANDS, main
from rp_module.shipped import SHIPPED

DOCS = SHIPPED / "docs"


@pytest.mark.parametrize("name", COMMANDS)
def test_a_commands_section_has_all_its_options_and_no_others(name):
    command = main.get_command(click.Context(main), name)
    commands = getattr(command, "commands", {name: command}).values()
    options = {o for each in commands for p in each.params for o in p.opts if o.startswith("--")}
    section = (DOCS / "reference/cli.md").read_text().split(f"\n## {name}\n")[1].split("\n## ")[0]
    assert set(re.findall(r"--[a-z][a-z0-9-]+", section)) == options


def test_the_example_of_explain_is_what_it_prints(monkeypatch):
    page = (DOCS / "guides/operations.md").read_text()
    arguments, printed = re.search(r"\$ rpctl (explain .*?)\n(.*?)```", page, re.DOTALL).groups()
    monkeypatch.chdir(SHIPPED)
    assert CliRunner().invoke(main, shlex.split(arguments)).stdout == f"{printed}\n"
