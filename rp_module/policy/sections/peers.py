"""The key `peers`, and the five treatment keys that a peer may override."""

import re
from dataclasses import replace
from functools import cache
from ipaddress import IPv4Network, IPv6Network, ip_interface

from rp_module.policy.document import EgressKeys, GrantKeys, PeerKeys, TreatmentKeys
from rp_module.policy.faults import BadValueError, shown
from rp_module.policy.model import Egress, Grant, Peer, Treatment
from rp_module.policy.peer_index import PeerIndex
from rp_module.policy.place import Place
from rp_module.policy.sections.names import plain_name
from rp_module.policy.user_index import GrantTerms
from rp_module.policy.vocabulary import Vocabulary, well_formed
from rp_module.sip.rvalue import R_VALUE, TOKEN_NODOT

_HOST_NAME = re.compile(r"[A-Za-z0-9_-]{1,63}(?:\.[A-Za-z0-9_-]{1,63})*")
_TREATMENT_KEYS = tuple(TreatmentKeys.model_fields)


def compile_treatment(keys: TreatmentKeys, inherited: Treatment, place: Place) -> Treatment:
    given = {key: value for key in _TREATMENT_KEYS if (value := getattr(keys, key)) is not None}
    if not given:
        return inherited
    origins = {**inherited.origins, **{key: place.at(key).origin for key in given}}
    return replace(inherited, **given, origins=origins)


def grant_terms(
    keys: GrantKeys, destinations: list[str], vocabulary: Vocabulary, place: Place
) -> GrantTerms | None:
    ceilings = place.at("allow").all_parsed(vocabulary.listed, keys.allow)
    defaults = place.at("default").all_parsed(vocabulary.understood, keys.default)
    return place.at("default").parsed(
        lambda values: vocabulary.terms(ceilings, values, destinations), defaults
    )


def compile_peers(
    entries: dict[str, PeerKeys], treatment: Treatment, vocabulary: Vocabulary, place: Place
) -> PeerIndex:
    peers = []
    by_network: dict[IPv4Network | IPv6Network, Peer] = {}
    by_name: dict[str, Peer] = {}
    shared_grant = cache(GrantTerms.grant)
    for name, keys in entries.items():
        here = place.at(name)
        here.parsed(plain_name, name)
        terms = grant_terms(keys, [], vocabulary, here)
        peer = Peer(
            name=name,
            grant=shared_grant(terms) if terms else Grant(),
            treatment=compile_treatment(keys, treatment, here),
            asserts_identity=keys.asserts_identity,
            require_passport=keys.require_passport,
            rate=keys.rate,
            egress=_egress(keys.egress, vocabulary, here.at("egress")) if keys.egress else None,
            origin=here.origin,
            forwards_identity=keys.forwards_identity,
            emergency_only=keys.emergency_only,
            capacity=keys.capacity,
            overload_control=keys.overload_control,
            overload_loss_only=keys.overload_loss_only,
        )
        peers.append(peer)
        if not (keys.addresses or keys.tls_names or here.pruned):
            here.fault(f"nothing identifies the peer {shown(name)}", "add addresses or tls_names")
        for text, item in here.at("addresses").each(keys.addresses):
            if network := item.parsed(_network, text):
                _claim(text, by_network.setdefault(network, peer), peer, item)
        for text, item in here.at("tls_names").each(keys.tls_names):
            if tls_name := item.parsed(_tls_name, text):
                _claim(text, by_name.setdefault(tls_name, peer), peer, item)
    return PeerIndex(peers, by_network, by_name)


def _claim(text: str, owner: Peer, peer: Peer, place: Place) -> None:
    if owner is not peer:
        cause = f"{shown(text)} already belongs to the peer {shown(owner.name)} ({owner.origin})"
        place.fault(cause, "give it to one peer only")


def _network(text: str) -> IPv4Network | IPv6Network:
    try:
        interface = ip_interface(re.sub(r"^\[([^\]]*)\](?=/|$)", r"\1", text))
    except ValueError:
        raise BadValueError(
            f"{shown(text)} is not an IP address or network",
            "write it like 192.0.2.7, 192.0.2.0/24 or 2001:db8::/32, without a port or host name",
        ) from None
    network = interface.network
    if int(interface.ip) != int(network.network_address):
        raise BadValueError(
            f"{shown(text)} has host bits set",
            f"write {network} for the network or {interface.ip} for the one host",
        )
    if isinstance(network, IPv6Network) and (mapped := network.network_address.ipv4_mapped):
        return IPv4Network((mapped, network.prefixlen - 96))
    return network


def _tls_name(text: str) -> str:
    if not _HOST_NAME.fullmatch(text):
        raise BadValueError(f"{shown(text)} is not a host name", "write it in full, without a *")
    return text.lower()


def _egress(keys: EgressKeys, vocabulary: Vocabulary, place: Place) -> Egress:
    def outgoing(text: str) -> str:
        # The neighbour may know namespaces that this proxy does not; a listed one is checked.
        value = well_formed(text)
        listed = value.partition(".")[0] in vocabulary.namespaces
        return vocabulary.listed(value) if listed else value

    strip = frozenset(place.at("strip").all_parsed(_strippable, keys.strip))
    mapping: dict[str, str] = {}
    for old, new in keys.map.items():
        here = place.at("map").at(old)
        source, target = here.parsed(outgoing, old), here.parsed(outgoing, new)
        if source and target and mapping.setdefault(source, target) != target:
            here.fault(f"{shown(old)} is mapped twice", "keep one of them")
    return Egress("all" in strip, strip - {"all"}, mapping, place.origin)


def _strippable(text: str) -> str:
    if not (TOKEN_NODOT.fullmatch(text) or R_VALUE.fullmatch(text)):
        raise BadValueError(f"cannot strip {shown(text)}", "name a namespace, an r-value or all")
    return text.lower()
