"""The `orig` and `dest` claims, and the parties of a request that they must name."""

from collections.abc import Iterable
from typing import NamedTuple
from urllib.parse import quote

from rp_module.passport.failures import PassportError, quoted
from rp_module.sip.uri import Uri, is_sos_urn, parse_number, parse_uri, uri_parameter

_SOS = "urn:service:sos"
# A shorter string of digits that nothing labels as a number is an extension within its domain.
_SHORTEST_UNLABELLED_NUMBER = 7


class Call(NamedTuple):
    """What a PASSporT is checked against, or made from."""

    origins: tuple[Uri, ...]  # From and P-Asserted-Identity; the first is the one to sign
    to: Uri
    to_text: str
    request_uri: str
    emergency: bool
    values: frozenset[str]  # the request's well-formed r-values, in lower case
    callback_mark: bool
    dial_strings: frozenset[str] = frozenset()  # the policy's emergency numbers


# A party in canonical form (RFC 8224 section 8): ("tn", digits) or ("uri", URI).
Party = tuple[str, str]


def _number(uri: Uri) -> str:
    return uri.global_number.lstrip("+")


def _address(uri: Uri) -> str:
    user = quote(uri.user.lower(), safe="!$&'()*+,;=?/", errors="surrogateescape")
    return f"{uri.scheme}:{user}@{uri.host}" if user else f"{uri.scheme}:{uri.host}"


def party_of(uri: Uri, text: str = "") -> Party | None:
    """The form to sign. `text` is the URI as written, which only a service URN needs."""
    if uri.number and (
        not uri.host
        or uri.global_number[0] == "+"
        or uri_parameter(uri.parameters, "user") == "phone"
        or len(uri.number) >= _SHORTEST_UNLABELLED_NUMBER
    ):
        return "tn", _number(uri)
    if uri.host:
        return "uri", _address(uri)
    if text.isascii() and text.lower().startswith("urn:service:"):
        return "uri", text.lower()
    return None


def _is_named(parties: list[Party], uri: Uri, text: str = "") -> bool:
    # Signers differ on whether digits in a SIP URI are a number, so either form names it.
    if uri.number and ("tn", _number(uri)) in parties:
        return True
    if uri.host:
        return ("uri", _address(uri)) in parties
    return not uri.scheme and bool(text) and ("uri", text.lower()) in parties


def _claimed_party(kind: str, text: object) -> Party:
    if not isinstance(text, str):
        raise PassportError("malformed", f"The identity {quoted(text)} is not a string.")
    if kind == "tn":
        return "tn", text if text.isdigit() else parse_number(text).lstrip("+")
    if kind != "uri" or not text.isascii():
        return "", ""
    uri = parse_uri(text)
    if uri.host:
        return "uri", _address(uri)
    return ("tn", _number(uri)) if uri.number else ("uri", text.lower())


def read_orig(claim: object) -> Party:
    if not isinstance(claim, dict) or len(claim) != 1:
        raise PassportError("malformed", "The claim orig does not hold exactly one identity.")
    [(kind, text)] = claim.items()
    return _claimed_party(kind, text)


def read_dest(claim: object) -> list[Party]:
    if not isinstance(claim, dict) or not claim:
        raise PassportError("malformed", "The claim dest does not hold any identity.")
    parties = []
    for kind, texts in claim.items():
        if not isinstance(texts, list):
            raise PassportError("malformed", "The identities in the claim dest are not an array.")
        parties += [_claimed_party(kind, text) for text in texts]
    return parties


def check_orig(orig: Party, call: Call) -> None:
    for origin in call.origins:
        if _is_named([orig], origin):
            return
    raise PassportError("orig", f"The token is from {quoted(orig[1])}, and the request is not.")


def _is_emergency_service(party: Party, call: Call) -> bool:
    kind, text = party
    if kind == "uri":
        return is_sos_urn(text)
    return text in call.dial_strings or f"+{text}" in call.dial_strings


def _goes_to_its_callee(call: Call) -> bool:
    """Whether the Request-URI still has the user of To. Hosts change from hop to hop."""
    if call.request_uri == call.to_text:
        return True
    target = parse_uri(call.request_uri)
    if target.number:
        return _number(target) == _number(call.to)
    if target.user:
        return target.user.lower() == call.to.user.lower()
    return call.request_uri.lower() == call.to_text.lower()


def has_esnet(values: Iterable[str]) -> bool:
    return any(value.startswith("esnet.") for value in values)


def check_dest(dest: list[Party], call: Call, esnet: bool) -> None:
    if call.emergency:
        # Dial strings and service URNs are translated into each other on the way.
        if any(_is_emergency_service(party, call) for party in dest):
            return
        target = parse_uri(call.request_uri)
        if ("tn", target.number) in dest and target.number:
            return
        if _is_named(dest, target, call.request_uri):
            return
    if not _is_named(dest, call.to, call.to_text):
        names = quoted([text for _, text in dest])
        raise PassportError("dest", f"The token is for {names}, and the request is not.")
    # Other calls may be retargeted (RFC 8224 section 12.1.1). An esnet token names where the
    # call ends (RFC 9027 section 3), or one for 911 would buy priority to any number.
    if esnet and not _goes_to_its_callee(call):
        raise PassportError(
            "dest", f"The esnet token matches To, but the call goes to {quoted(call.request_uri)}."
        )


def dest_of(call: Call) -> Party | None:
    """The callee to sign."""
    if not call.emergency:
        return party_of(call.to, call.to_text)
    # Other verifiers compare with To, but it is the caller's to choose and may name anybody.
    if is_sos_urn(call.to_text):
        return "uri", _SOS
    number = call.to.number
    if number not in call.dial_strings:
        number = parse_uri(call.request_uri).number
    return ("tn", number.lstrip("+")) if number else ("uri", _SOS)
