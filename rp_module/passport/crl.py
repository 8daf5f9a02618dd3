"""A certificate revocation list, ordinary or indirect (RFC 5280 section 5)."""

import base64
import re
from typing import Any

from asn1crypto import crl
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, padding, rsa

from rp_module.passport.chain import STRONG_HASHES
from rp_module.passport.failures import quoted
from rp_module.policy.certificate_file import UNREADABLE, Certificate, name_key
from rp_module.policy.text_file import as_text

_BLOCK = re.compile(r"-----BEGIN X509 CRL-----([^-]*+)")
# These only narrow what a list covers, and a certificate that it names is revoked all the same.
_HARMLESS = {"issuing_distribution_point", "authority_key_identifier", "crl_number"}
_KNOWN_IN_AN_ENTRY = {"certificate_issuer", "crl_reason", "invalidity_date"}

Serials = dict[str, set[int]]  # by the `name_key` of their issuer


class CrlError(Exception):
    """Why a list cannot be used, in words that follow a colon."""


class RevocationList:
    """A CRL, from PEM or DER, whose signature is yet to be checked. Raises CrlError."""

    def __init__(self, data: bytes) -> None:
        try:
            self.der = _as_der(data)
            self._parsed = crl.CertificateList.load(self.der, strict=True)
            content = self._parsed["tbs_cert_list"]
            self.issuer = name_key(content["issuer"])
            self.issuer_name: str = content["issuer"].human_friendly
            self.this_update: float = content["this_update"].native.timestamp()
            next_update = content["next_update"].native
            self.next_update: float | None = next_update.timestamp() if next_update else None
            extensions = _extensions(content["crl_extensions"], _HARMLESS)
            number = extensions.get("crl_number")
            self.number: int | None = None if number is None else number.parsed.native
        except UNREADABLE:
            raise CrlError("it is not a CRL in PEM or DER form") from None

    def is_signed_by(self, signer: Certificate) -> bool:
        if signer.subject != self.issuer or not signer.may("crl_sign"):
            return False
        try:
            algorithm, key = self._parsed["signature_algorithm"], signer.key
            if algorithm.hash_algo not in STRONG_HASHES:
                return False
            digest = getattr(hashes, algorithm.hash_algo.upper())()
            signed = self._parsed.signature, self._parsed["tbs_cert_list"].dump()
            if isinstance(key, ec.EllipticCurvePublicKey):
                key.verify(*signed, ec.ECDSA(digest))
            elif not isinstance(key, rsa.RSAPublicKey):
                return False
            elif algorithm.signature_algo == "rsassa_pss":
                key.verify(*signed, padding.PSS(padding.MGF1(digest), padding.PSS.AUTO), digest)
            else:
                key.verify(*signed, padding.PKCS1v15(), digest)
        except (InvalidSignature, UnsupportedAlgorithm, *UNREADABLE):
            return False
        return True

    def is_older_than(self, other: "RevocationList") -> bool:
        if self.this_update != other.this_update or self.number is None or other.number is None:
            return self.this_update < other.this_update
        return self.number < other.number

    def serials(self) -> Serials:
        """An entry without a Certificate Issuer has that of the one before (section 5.3.3)."""
        found: Serials = {}
        issuers = [self.issuer]
        try:
            for entry in self._parsed["tbs_cert_list"]["revoked_certificates"]:
                extensions = _extensions(entry["crl_entry_extensions"], _KNOWN_IN_AN_ENTRY)
                if "certificate_issuer" in extensions:
                    names = extensions["certificate_issuer"].parsed
                    issuers = [name_key(n.chosen) for n in names if n.name == "directory_name"]
                for issuer in issuers:
                    found.setdefault(issuer, set()).add(entry["user_certificate"].native)
        except UNREADABLE:
            raise CrlError("one of its entries cannot be read") from None
        return found


def _as_der(data: bytes) -> bytes:
    if data[:1] == b"\x30" and data[1:2] >= b"\x80":  # a SEQUENCE too long to be the digit 0
        return data
    blocks = _BLOCK.findall(as_text(data, "CRL"))
    if len(blocks) > 1:
        raise CrlError(f"it holds {len(blocks)} CRLs; give each an entry of its own under 'crl'")
    return base64.b64decode(blocks[0])


def _extensions(extensions: Any, known: set[str]) -> dict[str, Any]:
    found = {}
    for extension in extensions:
        name = extension["extn_id"].native
        if name == "delta_crl_indicator":
            raise CrlError("it is a delta CRL, and only a complete one can be used")
        if extension["critical"].native and name not in known:
            raise CrlError(f"it has the unknown critical extension {quoted(name)}")
        found[name] = extension["extn_value"]
    return found
