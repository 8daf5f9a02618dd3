"""rpctl hangup: end one call."""

from pathlib import Path

import click

from rp_module.cli.options import running_server_option
from rp_module.cli.terminal import printable
from rp_module.keeper.control import ask

_KINDS = {"emergency": "emergency call", "callback": "callback", None: "call"}


@click.command()
@click.argument("call_id", metavar="CALL-ID")
@running_server_option
def hangup(call_id: str, state_dir: Path) -> None:
    """End a call, on whichever node it is.

    It may be waiting, ringing or answered. rpctl status lists the Call-IDs.
    """
    answer = ask(state_dir, "hangup", call_id)
    for call in answer["calls"]:
        what = f"{call['state']} {_KINDS[call['kind']]} from {call['caller']} to {call['callee']}"
        what = printable(what + (f" on node {call['node']}" if call["node"] else ""))
        if not call["ended"]:
            raise click.ClickException(f"the {what} has not ended yet; run rpctl doctor there")
        click.echo(f"Ended the {what}.")
    if answer["calls"]:
        return
    if problem := answer["cluster_problem"]:
        why = f"this node cannot ask the others ({problem}); run this on the call's own node"
    elif silent := answer["silent_nodes"]:
        why = f"no answer came from node {', '.join(silent)}; run this there"
    else:
        why = "only calls in a pool and emergency calls can be ended, and rpctl status lists them"
    raise click.ClickException(f"found no call with the Call-ID {call_id!r}; {why}")
