"""Validation of a signer's certificate chain up to an authority's CA. OpenSSL builds the path."""

from datetime import UTC, datetime
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

from cryptography.hazmat.primitives.asymmetric import ec, rsa
from OpenSSL import crypto

from rp_module.passport.constraints import ClaimConstraints, read_constraints
from rp_module.passport.failures import PassportError, quoted
from rp_module.policy.certificate_file import Certificate, read_all

MOST_CERTIFICATES = 8
STRONG_HASHES = ("sha256", "sha384", "sha512")

# A trust anchor need not be self-signed. Any certificate policy will do (RFC 5280 section 6.1.1).
_FLAGS = crypto.X509StoreFlags.PARTIAL_CHAIN | crypto.X509StoreFlags.POLICY_CHECK
_OUTSIDE_ITS_DATES = (9, 10)  # X509_V_ERR_CERT_NOT_YET_VALID and X509_V_ERR_CERT_HAS_EXPIRED


class Credential(NamedTuple):
    """A signer's key, from a chain that has been validated."""

    key: ec.EllipticCurvePublicKey
    constraints: ClaimConstraints | None
    not_before: float  # of the whole chain
    not_after: float
    path: tuple[Certificate, ...]  # from the signer to the trust anchor


def validate_chain(chain_pem: bytes, ca_pem: bytes, now: float) -> Credential:
    """The chain has the signer first. Raises PassportError."""
    try:
        chain = read_all(chain_pem)[:MOST_CERTIFICATES]
        path = _build_path(chain, trust_anchors(ca_pem), now)
        constraints = read_constraints(chain[0])
    except ValueError as error:
        raise _untrusted(f"The certificate cannot be read: {quoted(str(error))}.") from None
    signer = chain[0]
    if signer.is_ca:
        raise _untrusted("The signer is a CA.")
    if not signer.may("digital_signature"):
        raise _untrusted("The signer's key may not make signatures.")
    if (key := signer.es256_key) is None:
        raise _untrusted("The signer's key is not on the curve P-256.")
    for certificate, issuer in pairwise(path):
        _check_link(certificate, issuer)
    not_before = max(certificate.not_before for certificate in path)
    return Credential(key, constraints, not_before, min(each.not_after for each in path), path)


@lru_cache(maxsize=32)
def trust_anchors(ca_pem: bytes) -> tuple[Certificate, ...]:
    return tuple(read_all(ca_pem))


def _untrusted(detail: str) -> PassportError:
    return PassportError("certificate_untrusted", detail)


def _build_path(
    chain: list[Certificate], roots: tuple[Certificate, ...], now: float
) -> tuple[Certificate, ...]:
    store = crypto.X509Store()
    for root in roots:
        store.add_cert(root.openssl)
    store.set_flags(_FLAGS)
    # For OpenSSL a certificate has expired in its last second, which RFC 5280 still allows.
    last_second = any(each.not_after == int(now) for each in (*chain, *roots))
    store.set_time(datetime.fromtimestamp(int(now) - last_second, UTC))
    context = crypto.X509StoreContext(store, chain[0].openssl, [each.openssl for each in chain[1:]])
    by_der = {certificate.der: certificate for certificate in (*chain, *roots)}

    def ours(certificate: crypto.X509) -> Certificate:
        der = crypto.dump_certificate(crypto.FILETYPE_ASN1, certificate)
        return by_der.get(der) or Certificate(der)

    try:
        return tuple(map(ours, context.get_verified_chain()))
    except crypto.X509StoreContextError as error:
        if error.errors[0] not in _OUTSIDE_ITS_DATES:
            cause = quoted(str(error))
            raise _untrusted(f"No valid chain leads to the authority's CA: {cause}.") from None
        certificate = ours(error.certificate)
    start, end = (
        f"{datetime.fromtimestamp(moment, UTC):%Y-%m-%d %H:%M}"
        for moment in (certificate.not_before, certificate.not_after)
    )
    raise PassportError(
        "certificate_expired",
        f"The certificate {quoted(certificate.name)} is valid only from {start} to {end} UTC.",
    )


def _check_link(certificate: Certificate, issuer: Certificate) -> None:
    """What OpenSSL lets pass: a root without basic constraints, and weak signatures."""
    if not issuer.is_ca:
        raise _untrusted(f"The issuer {quoted(issuer.name)} is not a CA.")
    key = issuer.key
    strong = (isinstance(key, ec.EllipticCurvePublicKey) and key.key_size >= 256) or (
        isinstance(key, rsa.RSAPublicKey) and key.key_size >= 2048
    )
    if not strong or certificate.hash_name not in STRONG_HASHES:
        raise _untrusted(f"The signature on {quoted(certificate.name)} is too weak.")
