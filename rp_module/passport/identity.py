"""The Identity header field (RFC 8224 section 4) and the encoding of the token in it."""

import base64
import binascii
import json
import re
from collections.abc import Mapping
from typing import Any, NoReturn

from rp_module.passport.failures import PassportError, quoted

LONGEST_HEADER = 8192
# Counting brackets bounds the depth before the JSON parser recurses on a worker's stack.
_MOST_BRACKETS = 64

_SPACE = "[ \t\r\n]*+"
# SEMI token [ EQUAL ( LAQUOT absoluteURI RAQUOT / quoted-string / token ) ]
_PARAMETER = re.compile(
    rf';{_SPACE}([^;=\s]++){_SPACE}(?:={_SPACE}(<[^<>]*+>|"(?:[^"\\]|\\.)*+"|[^;\s]*+){_SPACE})?',
    re.ASCII,
)
_FROM_URL_ALPHABET = bytes.maketrans(b"-_+/=", b"+/!!!")

JsonObject = dict[str, Any]


def is_rph(identity_header: str) -> bool:
    """Whether the header's `ppt` parameter is rph, quoted or not."""
    parameters = identity_header.partition(";")[2]
    return any(
        name.lower() == "ppt" and value.strip('"').lower() == "rph"
        for name, value in _PARAMETER.findall(f";{parameters}")
    )


def split_header(identity_header: str) -> tuple[list[bytes], str]:
    """The token's dot-separated parts, still encoded, and the text of the parameters."""
    if len(identity_header) > LONGEST_HEADER:
        raise PassportError("malformed", f"The header is over {LONGEST_HEADER} characters long.")
    token, semicolon, parameters = identity_header.partition(";")
    parts = token.encode("ascii", "replace").translate(None, b" \t\r\n").split(b".")
    if len(parts) < 2:
        raise PassportError("malformed", "The token does not have three parts.")
    if not parts[0] and not parts[1]:
        raise PassportError("malformed", "The token is in compact form, and rph needs the full.")
    return parts, semicolon + parameters


def parse_parameters(text: str) -> dict[str, str]:
    """Values by lower-case name, without their quotes or angle brackets."""
    parameters: dict[str, str] = {}
    position = 0
    while position < len(text):
        match = _PARAMETER.match(text, position)
        if match is None:
            raise PassportError("malformed", f"{quoted(text[position:])} is not a parameter.")
        name, value = match[1].lower(), match[2] or ""
        if name in parameters:
            raise PassportError("malformed", f"The parameter {quoted(name)} is given twice.")
        parameters[name] = value[1:-1] if value[:1] + value[-1:] in ("<>", '""') else value
        position = match.end()
    return parameters


def decode_bytes(part: bytes, name: str) -> bytes:
    padded = part.translate(_FROM_URL_ALPHABET) + b"=" * (-len(part) % 4)
    try:
        return binascii.a2b_base64(padded, strict_mode=True)
    except binascii.Error:
        raise PassportError("malformed", f"The token's {name} is not base64url.") from None


def _without_repeats(pairs: list[tuple[str, Any]]) -> JsonObject:
    members = dict(pairs)
    if len(members) != len(pairs):
        # Parsers disagree on which of the two counts, so the next hop could read another claim.
        raise ValueError("a key is repeated")
    return members


def _refuse_constant(name: str) -> NoReturn:
    raise ValueError(f"{name} is not a number")


_JSON = json.JSONDecoder(object_pairs_hook=_without_repeats, parse_constant=_refuse_constant)


def decode_object(part: bytes, name: str) -> JsonObject:
    data = decode_bytes(part, name)
    if data.count(b"[") + data.count(b"{") > _MOST_BRACKETS:
        raise PassportError("malformed", f"The token's {name} has too many arrays and objects.")
    try:
        value = _JSON.decode(data.decode())
    except ValueError as error:
        raise PassportError("malformed", f"The token's {name} is not JSON: {error}.") from None
    if not isinstance(value, dict):
        raise PassportError("malformed", f"The token's {name} is not a JSON object.")
    return value


def claims_sph(identity_header: str) -> bool:
    """Whether the token has an sph claim, valid or not."""
    try:
        return "sph" in decode_object(split_header(identity_header)[0][1], "payload")
    except PassportError:
        return False


def encode_bytes(data: bytes) -> str:
    return base64.urlsafe_b64encode(data).rstrip(b"=").decode()


def encode_object(members: Mapping[str, object]) -> str:
    """In the deterministic form of RFC 8225 section 9."""
    return encode_bytes(json.dumps(members, sort_keys=True, separators=(",", ":")).encode())
