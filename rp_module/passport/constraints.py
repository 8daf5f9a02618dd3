"""The JWT Claim Constraints of a signer's certificate (RFC 8226 section 8)."""

import json
from typing import NamedTuple

from cryptography import x509

from rp_module.passport.failures import PassportError, quoted
from rp_module.passport.identity import JsonObject
from rp_module.policy.certificate_file import Certificate

JWT_CLAIM_CONSTRAINTS = x509.ObjectIdentifier("1.3.6.1.5.5.7.1.27")
_MUST_INCLUDE = 0xA0
_PERMITTED_VALUES = 0xA1


class ClaimConstraints(NamedTuple):
    """The claims that a signer's certificate requires, and the values that it permits."""

    required: list[str]
    permitted: dict[str, list[str]]

    def check(self, claims: JsonObject) -> None:
        for name in self.required:
            if name not in claims:
                raise PassportError(
                    "not_allowed", f"The signer's certificate requires the claim {quoted(name)}."
                )
        for name, texts in self.permitted.items():
            if name in claims and _as_text(claims[name]) not in texts:
                raise PassportError(
                    "not_allowed", f"The signer's certificate forbids this {quoted(name)} claim."
                )


def _as_text(claim: object) -> str:
    if isinstance(claim, str):
        return claim
    return json.dumps(claim, sort_keys=True, separators=(",", ":"))


def _elements(der: bytes) -> list[tuple[int, bytes]]:
    """The tag and content of each DER element in a row."""
    elements = []
    end = 0
    while end < len(der):
        tag, length = der[end : end + 2]
        start = end + 2
        if length > 0x7F:
            start += length & 0x7F
            length = int.from_bytes(der[end + 2 : start])
        end = start + length
        if end > len(der):
            raise ValueError("its claim constraints are cut short")
        elements.append((tag, der[start:end]))
    return elements


def _contents(der: bytes) -> list[bytes]:
    return [content for _, content in _elements(der)]


def read_constraints(certificate: Certificate) -> ClaimConstraints | None:
    """Raises ValueError if the extension is there and cannot be read."""
    if (extension := certificate.extension(JWT_CLAIM_CONSTRAINTS.dotted_string)) is None:
        return None
    constraints = ClaimConstraints([], {})
    [fields] = _contents(extension)
    for tag, field in _elements(fields):
        [entries] = _contents(field)
        for entry in _contents(entries):
            if tag == _MUST_INCLUDE:
                constraints.required.append(entry.decode())
            elif tag == _PERMITTED_VALUES:
                name, texts = _contents(entry)
                constraints.permitted[name.decode()] = [text.decode() for text in _contents(texts)]
            else:
                raise ValueError("its claim constraints are of an unknown kind")
    return constraints
