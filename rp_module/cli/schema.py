"""rpctl schema: the policy format for editors."""

import json

import click

from rp_module.policy.json_schema import policy_schema


@click.command()
def schema() -> None:
    """Print the JSON Schema of the policy file."""
    click.echo(json.dumps(policy_schema(), indent=2))
