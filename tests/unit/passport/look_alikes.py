"""Certificates and CRLs with the oddities of those that carriers and the STI-PA publish."""

import time
from datetime import UTC, datetime
from typing import NamedTuple

import asn1crypto.algos
import asn1crypto.pem
import asn1crypto.x509
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding

from rp_module.passport.authority import DAY, issue, key_usage

_SHAKEN = x509.PolicyInformation(x509.ObjectIdentifier("2.16.840.1.114569.1.1.1"), None)
CRITICAL_POLICIES = x509.CertificatePolicies([_SHAKEN]), True
_ECDSA_SHA256_WITH_NULL = bytes.fromhex("300c06082a8648ce3d0403020500")
UNREADABLE = b"-----BEGIN CERTIFICATE-----\nMIIBAAAA\n-----END CERTIFICATE-----\n"


class Reissued(NamedTuple):
    """Stands in for a Holder whose certificates cryptography cannot load."""

    key_pem: bytes
    chain_pem: bytes


def ca_with(name, issuer, *extensions):
    usual = [(x509.BasicConstraints(True, None), True), (key_usage(signs_certificates=True), True)]
    return issue(name, issuer, [*usual, *extensions])


def with_null_parameters(holder, issuer, signed_again=True, digest=None):
    """Its certificate in PEM. Unless it is `signed_again`, the signature is of the old bytes."""
    parsed = asn1crypto.x509.Certificate.load(holder.certificate.public_bytes(Encoding.DER))
    content, signature = parsed["tbs_certificate"], parsed["signature_value"].native
    algorithm = asn1crypto.algos.SignedDigestAlgorithm.load(_ECDSA_SHA256_WITH_NULL)
    if digest:
        algorithm = asn1crypto.algos.SignedDigestAlgorithm({"algorithm": f"{digest.name}_ecdsa"})
    content["signature"] = algorithm
    if signed_again:
        signature = issuer.key.sign(content.dump(), ec.ECDSA(digest or hashes.SHA256()))
    der = asn1crypto.x509.Certificate(
        {"tbs_certificate": content, "signature_algorithm": algorithm, "signature_value": signature}
    ).dump()
    assert digest or der.count(_ECDSA_SHA256_WITH_NULL) == 2
    return asn1crypto.pem.armor("CERTIFICATE", der)


def crl_signer(name="STI-PA CRL"):
    return issue(name, None, [(x509.KeyUsage(*[False] * 6, True, False, False), True)])


def crl(signer, *revoked, age=0, extensions=(), encoding=Encoding.PEM):
    """Indirect if another has issued any of `revoked`. An issuer is named only where it changes."""
    issued = datetime.fromtimestamp(time.time() - age, UTC)
    builder = (
        x509.CertificateRevocationListBuilder()
        .issuer_name(signer.certificate.subject)
        .last_update(issued)
        .next_update(datetime.fromtimestamp(issued.timestamp() + DAY, UTC))
    )
    issuer, indirect = signer.certificate.subject, False
    for holder in revoked:
        entry = x509.RevokedCertificateBuilder(holder.certificate.serial_number, issued)
        if holder.certificate.issuer != issuer:
            issuer, indirect = holder.certificate.issuer, True
            entry = entry.add_extension(x509.CertificateIssuer([x509.DirectoryName(issuer)]), True)
        builder = builder.add_revoked_certificate(entry.build())
    if indirect:
        scope = x509.IssuingDistributionPoint(None, None, False, False, None, True, False)
        builder = builder.add_extension(scope, True)
    for extension in extensions:
        builder = builder.add_extension(*extension)
    return builder.sign(signer.key, hashes.SHA256()).public_bytes(encoding)
