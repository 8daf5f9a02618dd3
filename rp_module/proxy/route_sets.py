"""Finds out how the script routes a dialog, so that the proxy's own requests go the same way."""

from functools import partial

from msgspec.structs import replace

from rp_module.calls.dialog import Dialog, Party, Path, destination
from rp_module.proxy import call_store
from rp_module.proxy.dialog_token import find_token
from rp_module.proxy.guard import entry_point
from rp_module.proxy.host import Next
from rp_module.proxy.runtime import Runtime
from rp_module.sip.message import Message
from rp_module.sip.uri import address_uri, parse_uri


def with_own_routes(runtime: Runtime, dialog: Dialog) -> Dialog:
    """With the place of this proxy in the Record-Route of the callee's response."""
    record_route = dialog.callee.record_route
    if "," not in record_route and ";rpriority=" in record_route:
        return dialog
    routes = dialog.routes
    own = [at for at, uri in enumerate(routes) if find_token(runtime.secret, dialog.call_id, uri)]
    if own:
        return replace(dialog, own_span=(own[0], own[-1] + 1))
    hops = enumerate(map(parse_uri, routes))
    own = [
        at for at, uri in hops if uri.host and runtime.host.is_myself(uri.host, uri.port or 5060)
    ]
    # A script that hides the topology does not record-route, and all the routes are the callee's.
    span = (own[0], own[-1] + 1) if own else (len(routes), len(routes))
    return replace(dialog, own_span=span, has_token=False)


def alias_check(runtime: Runtime, request: Message) -> partial[None] | None:
    """For an INVITE or UPDATE whose sender the script may have found to be behind NAT.

    It is to follow the request's relay or suspension, since only then can the Contact be read.
    """
    if runtime.whole_proxy or not (contact := request.first("contact")):
        return None
    sender = Party(address="", target=contact, source=runtime.host.flow()[0])
    return None if sender.is_at_its_target else partial(_note_alias, runtime, request)


def _note_alias(runtime: Runtime, request: Message) -> None:
    try:
        _follow_flow_if_edited(runtime, request, runtime.host.edited_contact())
    except Exception as error:  # the request has gone on, and must not be relayed again
        runtime.fail("admission", error)


def follow_contact(runtime: Runtime, invite: Message, as_relayed: Message) -> None:
    """The same for an INVITE that the cfg has relayed by itself."""
    _follow_flow_if_edited(runtime, invite, as_relayed.first("contact"))


@entry_point("admission")
def note_alias(runtime: Runtime, invite: Message) -> Next:
    """The same again, where the backlog had no room for it."""
    runtime.backlog.settle()
    _note_alias(runtime, invite)
    return Next.GO_ON


def _follow_flow_if_edited(runtime: Runtime, request: Message, edited: str) -> None:
    contact = request.first("contact")
    if not edited or address_uri(edited) == address_uri(contact):
        return
    with call_store.held(runtime, request) as found:
        if found and (party := found.call.dialog.party(found.from_caller)).target == contact:
            known_as = address_uri(edited)
            is_rewritten = destination(known_as) == destination(party.flow)
            party = replace(party, path=Path.FLOW, known_as=known_as if is_rewritten else "")
            dialog = found.call.dialog.with_party(found.from_caller, party)
            call_store.save(runtime, found.call, dialog)
