"""Validation of a signer's certificate chain up to an authority's CA."""

from datetime import UTC, datetime
from typing import NamedTuple

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.verification import (
    Criticality,
    ExtensionPolicy,
    PolicyBuilder,
    Store,
    VerificationError,
)

from rp_module.passport.constraints import ClaimConstraints, read_constraints
from rp_module.passport.failures import PassportError, quoted

MOST_CERTIFICATES = 8

# What cryptography raises for a certificate that it cannot read, at loading or at first use.
UNREADABLE = (
    ValueError,
    UnsupportedAlgorithm,
    x509.InvalidVersion,
    x509.DuplicateExtension,
    x509.UnsupportedGeneralNameType,
)


class Credential(NamedTuple):
    """A signer's key, from a chain that has been validated."""

    key: ec.EllipticCurvePublicKey
    constraints: ClaimConstraints | None
    not_before: float  # of the whole chain
    not_after: float


def _is_ca(_policy: object, _certificate: object, constraints: x509.BasicConstraints) -> None:
    if not constraints.ca:
        raise ValueError("an issuer is not a CA")


def _signs_certificates(_policy: object, _certificate: object, usage: x509.KeyUsage | None) -> None:
    if usage is not None and not usage.key_cert_sign:
        raise ValueError("an issuer's key may not sign certificates")


def _is_no_ca(
    _policy: object, _certificate: object, constraints: x509.BasicConstraints | None
) -> None:
    if constraints is not None and constraints.ca:
        raise ValueError("the signer is a CA")


def _signs_data(_policy: object, _certificate: object, usage: x509.KeyUsage | None) -> None:
    if usage is not None and not usage.digital_signature:
        raise ValueError("the signer's key may not make signatures")


# The defaults are the web's, which want the SAN and EKU that STIR certificates do not have.
_ISSUER = (
    ExtensionPolicy.permit_all()
    .require_present(x509.BasicConstraints, Criticality.AGNOSTIC, _is_ca)
    .may_be_present(x509.KeyUsage, Criticality.AGNOSTIC, _signs_certificates)
)
_SIGNER = (
    ExtensionPolicy.permit_all()
    .may_be_present(x509.BasicConstraints, Criticality.AGNOSTIC, _is_no_ca)
    .may_be_present(x509.KeyUsage, Criticality.AGNOSTIC, _signs_data)
)


def validate_chain(chain_pem: bytes, ca_pem: bytes, now: float) -> Credential:
    """The chain has the signer first. Raises PassportError."""
    try:
        chain = x509.load_pem_x509_certificates(chain_pem)[:MOST_CERTIFICATES]
        path = _build_path(chain, x509.load_pem_x509_certificates(ca_pem), now)
        key = chain[0].public_key()
        constraints = read_constraints(chain[0])
    except UNREADABLE as error:
        raise PassportError(
            "certificate_untrusted", f"The certificate cannot be read: {quoted(str(error))}."
        ) from None
    if not isinstance(key, ec.EllipticCurvePublicKey) or not isinstance(key.curve, ec.SECP256R1):
        raise PassportError("certificate_untrusted", "The signer's key is not on the curve P-256.")
    return Credential(
        key,
        constraints,
        max(certificate.not_valid_before_utc for certificate in path).timestamp(),
        min(certificate.not_valid_after_utc for certificate in path).timestamp(),
    )


def _build_path(
    chain: list[x509.Certificate], roots: list[x509.Certificate], now: float
) -> list[x509.Certificate]:
    moment = datetime.fromtimestamp(now, UTC)
    builder = PolicyBuilder().store(Store(roots)).time(moment)
    builder = builder.extension_policies(ca_policy=_ISSUER, ee_policy=_SIGNER)
    try:
        return builder.build_client_verifier().verify(chain[0], chain[1:]).chain
    except VerificationError as error:
        cause = str(error).removeprefix("validation failed: ").partition(" (encountered")[0]
    issuers = {certificate.issuer for certificate in chain}
    for certificate in chain + [root for root in roots if root.subject in issuers]:
        start, end = certificate.not_valid_before_utc, certificate.not_valid_after_utc
        if not start <= moment <= end:
            raise PassportError(
                "certificate_expired",
                f"The certificate {quoted(certificate.subject.rfc4514_string())} is valid only "
                f"from {start:%Y-%m-%d %H:%M} to {end:%Y-%m-%d %H:%M} UTC.",
            )
    raise PassportError(
        "certificate_untrusted", f"No valid chain leads to the authority's CA: {quoted(cause)}."
    )
