"""What a host cannot do of a peer's `overload_control`."""

from collections.abc import Iterator

from rp_module.policy.model import Policy

_KAMAILIOS_RESPONSES = (
    "of its own responses, Kamailio can give feedback only in 503s for overload and answers to "
    "OPTIONS",
    "in a drop-in, load textopsx before the include for those",
)
_OPENSIPS_VIAS = (
    "OpenSIPS gives feedback only in relayed responses, and a next hop is neither offered "
    "overload control nor obeyed",
    "use Kamailio where a next hop must be obeyed",
)
_LIST_IS_UNREADABLE = (
    'OpenSIPS, and Kamailio before 6.0, drop a message with oc-algo="loss,rate" in a Via, '
    "so they do not offer rate either",
    "have the peer offer one algorithm only",
)
_LIST_IS_OFFERED = (
    'a next hop is offered oc-algo="loss,rate", and OpenSIPS and Kamailio 5.6 drop a message '
    "with that in a Via",
    "set overload_loss_only if one of them is that peer, or is behind it",
)


def signalling_gaps(
    policy: Policy, host: str, version: tuple[int, ...]
) -> Iterator[tuple[str, str, str]]:
    """The origin, cause and remedy of each, at the first peer that it concerns.

    `version` is empty if it is not known.
    """
    peers = [peer for peer in policy.peers.all if peer.overload_control]
    is_kamailio = host == "kamailio"
    gaps = [(peers, _KAMAILIOS_RESPONSES if is_kamailio else _OPENSIPS_VIAS)]
    if not is_kamailio or version < (6,):
        gaps.append((peers, _LIST_IS_UNREADABLE))
    if is_kamailio and (not version or version >= (6,)):
        gaps.append(([peer for peer in peers if not peer.overload_loss_only], _LIST_IS_OFFERED))
    for concerned, (cause, remedy) in gaps:
        if concerned:
            yield concerned[0].origin, f"overload_control: {cause}", remedy
