"""rpctl lookup: what a user or a peer is granted, and where that is written."""

import json
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import click

from rp_module.cli.addresses import caller_uri
from rp_module.cli.options import running_server_option
from rp_module.cli.policy_source import named_or_in_force, policy_or_server_option
from rp_module.cli.terminal import printable
from rp_module.policy.model import Grant, Policy
from rp_module.sip.uri import parse_uri

_LABELS = {
    "allow": "May use",
    "default": "Is given without asking",
    "destinations": "Only in calls to",
    "capacity": "Capacity in pools with `per`",
    "capacity_source": "That capacity comes from",
    "rate": "Priority requests a second",
    "asserts_identity": "Asserts identity",
    "require_passport": "Needs a PASSporT",
    "emergency_only": "Sends only emergency calls",
}


@click.command()
@click.argument("name", metavar="ID")
@policy_or_server_option
@running_server_option
@click.option("--json", "as_json", is_flag=True, help="One line of JSON for each match.")
def lookup(name: str, policy: Path | None, state_dir: Path, as_json: bool) -> None:
    """Show a user's or peer's grant and its source.

    ID is a user's number, name@domain or URI, or a peer's name, address or TLS name.
    """
    loaded, where = named_or_in_force(policy, state_dir)
    matches = list(_matches(loaded, name.strip()))
    if not matches:
        raise click.ClickException(f"{name!r} is neither a user nor a peer in {where}")
    for match in matches:
        click.echo(json.dumps(match) if as_json else "\n".join(map(printable, _lines(match))))


def _matches(policy: Policy, name: str) -> Iterator[dict[str, Any]]:
    peers = policy.peers
    by_name = next((peer for peer in peers.all if peer.name == name), None)
    for peer in dict.fromkeys(filter(None, (by_name, peers.at_address(name), peers.named(name)))):
        yield {
            "kind": "peer",
            "id": peer.name,
            "source": peer.origin,
            **_grant(peer.grant, policy),
            "capacity": peer.capacity,
            "rate": peer.rate,
            "asserts_identity": peer.asserts_identity,
            "require_passport": peer.require_passport,
            "emergency_only": peer.emergency_only,
        }
    identities = []
    with suppress(click.BadParameter):  # a peer's name need not be a caller's
        identities.append(parse_uri(caller_uri(name)))
    if user := policy.users.find(identities):
        sized = policy.users.find(identities, with_capacity=True)
        yield {
            "kind": "user",
            "id": user.id,
            "source": user.origin,
            **_grant(user.grant, policy),
            "capacity": sized.capacity if sized else None,
            "capacity_source": sized.origin if sized and sized.origin != user.origin else None,
        }


def _grant(grant: Grant, policy: Policy) -> dict[str, Any]:
    ranked = sorted(grant.allow & policy.levels.keys(), key=lambda v: (-policy.levels[v].rank, v))
    return {
        "allow": ranked,
        "default": list(grant.default),
        "destinations": grant.destinations.ids() if grant.destinations else None,
    }


def _lines(match: dict[str, Any]) -> Iterator[str]:
    yield f"{match['kind'].capitalize()} {match['id']}  [{match['source']}]"
    for key, label in _LABELS.items():
        value = match.get(key)
        if key == "allow" and not value:
            value = "no value"
        if isinstance(value, list):
            value = ", ".join(value) or None
        if value is not None and value is not False:
            yield f"  {label}: {'yes' if value is True else value}"
