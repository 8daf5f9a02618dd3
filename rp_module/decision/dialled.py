"""What the Request-URI says about a call."""

import re
from typing import NamedTuple

from rp_module.policy.model import AccessNumber, Peer, Policy
from rp_module.sip.uri import has_sos_user, is_sos_urn, parse_uri, with_number

SOS = "urn:service:sos"
EMERGENCY_METHODS = frozenset({"INVITE", "MESSAGE"})
# A name, or a number that is spelled without separators, escapes or a context.
_PLAIN_USER = re.compile(r"sip:(?:[a-z][^%:@]*|\+?[0-9]+)@")


class Dialled(NamedTuple):
    """What a Request-URI means to the policy."""

    emergency: bool
    access: AccessNumber | None
    route_prefix: str  # the longest prefix in any route that it starts with


_ORDINARY = Dialled(False, None, "")


def emergency_numbers(policy: Policy) -> frozenset[str]:
    """Each also with a plus before it, which Microsoft Teams adds to whatever is dialled."""
    listed = policy.emergency.numbers
    return listed | {f"+{number}" for number in listed if number.isdigit()}


def is_emergency_by_peer(peer: Peer | None, method: str) -> bool:
    """For an initial request, whatever it dials."""
    return bool(peer and peer.emergency_only and method in EMERGENCY_METHODS)


def becomes_sos(peer: Peer | None, method: str, request_uri: str) -> bool:
    """Whether an initial request leaves as urn:service:sos, unless its route retargets it."""
    return is_emergency_by_peer(peer, method) and not is_sos_urn(request_uri)


class DialPlan:
    """Matches Request-URIs against a policy's numbers and prefixes."""

    def __init__(self, policy: Policy) -> None:
        self._policy = policy
        self._route_prefixes = frozenset(
            prefix for route in policy.routes for prefix in route.match.prefixes or ()
        )
        self._lengths = sorted({len(prefix) for prefix in self._route_prefixes}, reverse=True)
        self._emergency_numbers = emergency_numbers(policy)
        special = self._route_prefixes | self._emergency_numbers
        self._special = (*special, *(entry.prefix for entry in policy.access_numbers))

    def classify(self, request_uri: str) -> Dialled:
        if _PLAIN_USER.match(request_uri) and not request_uri.startswith(self._special, 4):
            return _ORDINARY  # most calls; parsing the URI would double the cost of a decision
        uri = parse_uri(request_uri)
        number = uri.global_number
        if uri.number:
            emergency = uri.number in self._emergency_numbers
        else:
            emergency = is_sos_urn(request_uri) or has_sos_user(request_uri)
        access = next(
            (
                entry
                for entry in self._policy.access_numbers
                if number.startswith(entry.prefix) or uri.number.startswith(entry.prefix)
            ),
            None,
        )
        if access and emergency and (access.authorize or access.strip):
            access = None  # 911 is not the precedence 91 before the number 1
        target = (number or uri.user) if uri.scheme else request_uri.lower()
        prefixes = (target[:length] for length in self._lengths)
        prefix = next((prefix for prefix in prefixes if prefix in self._route_prefixes), "")
        return Dialled(emergency, access, prefix)

    def without_prefix(self, request_uri: str) -> str:
        """Empty unless it has an access number's prefix that is to be taken off."""
        access = self.classify(request_uri).access
        if not (access and access.strip):
            return ""
        number = parse_uri(request_uri).number
        rest = number.removeprefix(access.prefix)
        return with_number(request_uri, rest) if rest not in ("", number) else ""
