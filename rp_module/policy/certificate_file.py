"""Reads X.509 certificates as carriers issue them.

cryptography refuses an ECDSA algorithm identifier with NULL parameters, which OpenSSL and
asn1crypto accept. Both keep the bytes that were signed.
"""

import base64
import binascii
import re
from collections.abc import Iterable
from typing import Any

from asn1crypto import pem, x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.asymmetric.types import PublicKeyTypes
from cryptography.hazmat.primitives.serialization import load_der_public_key
from OpenSSL import crypto

# asn1crypto parses each part at its first use, and has no exception of its own.
UNREADABLE = (ValueError, TypeError, LookupError, AttributeError, OverflowError, RecursionError)

_BLOCK = re.compile(rb"-----BEGIN (?:X509 )?CERTIFICATE-----([^-]*+)")


class Certificate:
    """One certificate, with the parts that the proxy reads. Raises ValueError."""

    def __init__(self, der: bytes) -> None:
        self.der = der
        try:
            self.openssl = crypto.load_certificate(crypto.FILETYPE_ASN1, der)
            self._parsed = parsed = x509.Certificate.load(der, strict=True)
            self.name: str = parsed.subject.human_friendly
            self.subject, self.issuer = name_key(parsed.subject), name_key(parsed.issuer)
            self.serial: int = parsed.serial_number
            self.not_before: float = parsed.not_valid_before.timestamp()
            self.not_after: float = parsed.not_valid_after.timestamp()
            extensions = parsed["tbs_certificate"]["extensions"]
            self._extensions = {each["extn_id"].dotted: each["extn_value"] for each in extensions}
            if len(self._extensions) < len(extensions):
                raise ValueError("it has an extension twice")
            constraints, usage = self._native("2.5.29.19"), self._native("2.5.29.15")
        except (crypto.Error, *UNREADABLE):
            raise ValueError("it is not a well-formed X.509 certificate") from None
        self.is_ca = bool(constraints and constraints["ca"])
        self._usage: set[str] | None = usage

    def _native(self, oid: str) -> Any:
        return self._extensions[oid].parsed.native if oid in self._extensions else None

    def extension(self, oid: str) -> bytes | None:
        """Its value, in DER."""
        return self._extensions[oid].contents if oid in self._extensions else None

    def may(self, usage: str) -> bool:
        """Whether its key usage, if it has one, allows this: digital_signature, for example."""
        return self._usage is None or usage in self._usage

    @property
    def key(self) -> PublicKeyTypes | None:
        try:
            return load_der_public_key(self._parsed.public_key.dump())
        except (UnsupportedAlgorithm, *UNREADABLE):
            return None

    @property
    def es256_key(self) -> ec.EllipticCurvePublicKey | None:
        key = self.key
        if isinstance(key, ec.EllipticCurvePublicKey) and isinstance(key.curve, ec.SECP256R1):
            return key
        return None

    @property
    def hash_name(self) -> str:
        """Of the signature on it; empty if that is of an unknown kind."""
        try:
            return str(self._parsed.hash_algo)
        except UNREADABLE:
            return ""


def name_key(name: Any) -> str:
    """The same for all names that match by RFC 5280 section 7.1."""
    try:
        return str(name.hashable)
    except ValueError:  # it has a character that cannot be normalized, so only its copy matches
        return str(name.dump().hex())


def read_each(text: bytes) -> list[tuple[int, Certificate | None]]:
    """Each PEM certificate with the line at which it starts. None is one that cannot be read."""
    found: list[tuple[int, Certificate | None]] = []
    line, counted = 1, 0
    for block in _BLOCK.finditer(text):
        line, counted = line + text.count(b"\n", counted, block.start()), block.start()
        try:
            found.append((line, Certificate(base64.b64decode(block[1]))))
        except (ValueError, binascii.Error):
            found.append((line, None))
    return found


def read_all(text: bytes) -> list[Certificate]:
    """Raises ValueError unless there is a PEM certificate, and each can be read."""
    found = read_each(text)
    if not found:
        raise ValueError("it has no BEGIN CERTIFICATE")
    if unreadable := [line for line, certificate in found if certificate is None]:
        raise ValueError(f"the one at line {unreadable[0]} is not a well-formed X.509 certificate")
    return [certificate for _, certificate in found if certificate]


def as_pem(certificates: Iterable[Certificate]) -> bytes:
    return b"".join(pem.armor("CERTIFICATE", certificate.der) for certificate in certificates)
