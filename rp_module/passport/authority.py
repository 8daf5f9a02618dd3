"""A certificate authority and signers for trials and tests, shaped like STIR's (RFC 8226)."""

import ipaddress
import time
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

DAY = 86400
# Valid from a little earlier, for verifiers whose clocks are behind.
_BACKDATING = 3600

# A TN Authorization List with one entry, the service provider code "TEST".
_TN_AUTH_LIST = x509.UnrecognizedExtension(
    x509.ObjectIdentifier("1.3.6.1.5.5.7.1.26"), b"\x30\x08\xa0\x06\x16\x04TEST"
)

Extensions = Sequence[tuple[x509.ExtensionType, bool]]  # each with whether it is critical


@dataclass(frozen=True, slots=True)
class Holder:
    """A CA or a signer: a key, its certificate, and the certificates up to the root."""

    key: ec.EllipticCurvePrivateKey
    certificate: x509.Certificate
    issuers: tuple[x509.Certificate, ...] = ()

    @property
    def key_pem(self) -> bytes:
        return self.key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption())

    @property
    def chain_pem(self) -> bytes:
        """Its certificate and the intermediates: what an x5u serves, or a root's `ca` file."""
        chain = (self.certificate, *self.issuers[:-1])
        return b"".join(certificate.public_bytes(Encoding.PEM) for certificate in chain)


def key_usage(*, signs_certificates: bool) -> x509.KeyUsage:
    return x509.KeyUsage(
        digital_signature=not signs_certificates,
        content_commitment=False,
        key_encipherment=False,
        data_encipherment=False,
        key_agreement=False,
        key_cert_sign=signs_certificates,
        crl_sign=signs_certificates,
        encipher_only=False,
        decipher_only=False,
    )


def issue(
    name: str,
    issuer: Holder | None,
    extensions: Extensions,
    days: float = 365,
    start: float | None = None,
) -> Holder:
    """A new P-256 key and its certificate, self-signed if there is no issuer."""
    key = ec.generate_private_key(ec.SECP256R1())
    subject = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, name)])
    signing_key = issuer.key if issuer else key
    start = time.time() - _BACKDATING if start is None else start
    builder = (
        x509.CertificateBuilder()
        .subject_name(subject)
        .issuer_name(issuer.certificate.subject if issuer else subject)
        .public_key(key.public_key())
        .serial_number(x509.random_serial_number())
        .not_valid_before(datetime.fromtimestamp(start, UTC))
        .not_valid_after(datetime.fromtimestamp(start + days * DAY, UTC))
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), False)
        .add_extension(
            x509.AuthorityKeyIdentifier.from_issuer_public_key(signing_key.public_key()), False
        )
    )
    for extension, critical in extensions:
        builder = builder.add_extension(extension, critical)
    issuers = (issuer.certificate, *issuer.issuers) if issuer else ()
    return Holder(key, builder.sign(signing_key, hashes.SHA256()), issuers)


def make_ca(
    name: str = "Test CA",
    issuer: Holder | None = None,
    days: float = 365,
    start: float | None = None,
    path_length: int | None = None,
) -> Holder:
    extensions: Extensions = [
        (x509.BasicConstraints(ca=True, path_length=path_length), True),
        (key_usage(signs_certificates=True), True),
    ]
    return issue(name, issuer, extensions, days, start)


def make_signer(
    ca: Holder, name: str = "Test signer", days: float = 365, start: float | None = None
) -> Holder:
    extensions: Extensions = [
        (x509.BasicConstraints(ca=False, path_length=None), True),
        (key_usage(signs_certificates=False), True),
        (_TN_AUTH_LIST, False),
    ]
    return issue(name, ca, extensions, days, start)


def make_self_signed(addresses: Sequence[str]) -> Holder:
    """For trying TLS without having a certificate."""
    names = [x509.IPAddress(ipaddress.ip_address(address)) for address in addresses]
    return issue("resource-priority", None, [(x509.SubjectAlternativeName(names), False)])
