from dataclasses import replace

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec

from rp_module.passport import credentials
from rp_module.passport.authority import DAY, Holder, issue, key_usage, make_ca, make_signer
from rp_module.passport.constraints import JWT_CLAIM_CONSTRAINTS
from tests.unit.passport.look_alikes import (
    CRITICAL_POLICIES,
    Reissued,
    ca_with,
    with_null_parameters,
)
from tests.unit.passport.tokens import X5U, claims, identity
from tests.unit.passport.trust import CA, NOW, SIGNER, authority, call, verifier

IS_CA = (x509.BasicConstraints(ca=True, path_length=None), True)
PAST = {"start": NOW - 2 * DAY, "days": 1}


def failure(signer, ca=CA, **changes):
    header = identity(signer, claims(NOW, **changes))
    return verifier(authority(signer, ca)).verify(header, call(), NOW).failure


def test_a_stir_certificate_has_no_san_or_eku_and_is_accepted():
    extensions = {extension.oid.dotted_string for extension in SIGNER.certificate.extensions}
    assert "1.3.6.1.5.5.7.1.26" in extensions
    assert not extensions & {"2.5.29.17", "2.5.29.37"}
    assert failure(SIGNER) == ""


def test_a_signer_needs_no_extensions():
    assert failure(issue("Plain", CA, [])) == ""


def test_a_chain_may_pass_through_intermediates():
    assert failure(make_signer(make_ca("Second", make_ca("First", CA)))) == ""


UNTRUSTED = {
    "foreign CA": make_signer(make_ca("Foreign")),
    "foreign CA of the same name": make_signer(make_ca()),
    "foreign root sent along": make_signer(
        replace(root := make_ca("F"), issuers=(root.certificate,))
    ),
    "self-signed": issue("Self", None, []),
    "missing intermediate": replace(make_signer(make_ca("Middle", CA)), issuers=()),
    "issued by a signer": make_signer(SIGNER, "Below"),
    "issuer without basic constraints": make_signer(issue("Middle", CA, [])),
    "issuer that is no CA": make_signer(
        issue("Middle", CA, [(x509.BasicConstraints(ca=False, path_length=None), True)])
    ),
    "issuer without keyCertSign": make_signer(
        issue("Middle", CA, [IS_CA, (key_usage(signs_certificates=False), True)])
    ),
    "path too long": make_signer(make_ca("Second", make_ca("First", CA, path_length=0))),
    "signer is a CA": issue("Signer", CA, [IS_CA]),
    "signer without digitalSignature": issue(
        "Signer", CA, [(key_usage(signs_certificates=True), True)]
    ),
    "unknown critical extension": issue(
        "Signer",
        CA,
        [(x509.UnrecognizedExtension(x509.ObjectIdentifier("2.999.1"), b"\5\0"), True)],
    ),
}


@pytest.mark.parametrize("signer", UNTRUSTED.values(), ids=UNTRUSTED)
def test_a_chain_that_breaks_a_rule_is_untrusted(signer):
    assert failure(signer) == "certificate_untrusted"


def test_the_roots_own_path_length_holds():
    root = make_ca(path_length=0)
    assert failure(make_signer(root), root) == ""
    assert failure(make_signer(make_ca("Middle", root)), root) == "certificate_untrusted"


def test_every_certificate_must_be_within_its_dates():
    old_root = make_ca(**PAST)
    assert failure(make_signer(CA, **PAST)) == "certificate_expired"
    assert failure(make_signer(CA, start=NOW + DAY)) == "certificate_expired"
    assert failure(make_signer(make_ca("Middle", CA, **PAST))) == "certificate_expired"
    assert failure(make_signer(old_root), old_root) == "certificate_expired"


def test_a_remembered_chain_follows_its_dates():
    signer = make_signer(make_ca("Middle", CA, start=NOW + DAY, days=1))
    remembering = verifier(authority(signer))
    outcomes = [
        remembering.verify(identity(signer, claims(now)), call(), now).failure
        for now in (NOW, NOW + DAY, NOW + 2 * DAY, NOW + 2 * DAY + 1)
    ]
    assert outcomes == ["certificate_expired", "", "", "certificate_expired"]


@pytest.mark.parametrize("signer", [SIGNER, UNTRUSTED["foreign CA"]], ids=["good", "foreign"])
def test_a_chain_is_validated_once(signer, monkeypatch):
    validations = []
    validate = credentials.validate_chain
    monkeypatch.setattr(
        credentials, "validate_chain", lambda *given: validations.append(1) or validate(*given)
    )
    remembering = verifier(authority(signer))
    for second in range(3):
        remembering.verify(identity(signer, claims(NOW)), call(), NOW + second)
    assert len(validations) == 1


def test_a_key_on_another_curve_or_no_certificate_at_all_is_untrusted():
    key = ec.generate_private_key(ec.SECP384R1())
    model = SIGNER.certificate
    certificate = (
        x509.CertificateBuilder(model.issuer, model.subject, key.public_key(), 1)
        .not_valid_before(model.not_valid_before_utc)
        .not_valid_after(model.not_valid_after_utc)
        .sign(CA.key, hashes.SHA256())
    )
    for chain, cause in [(Holder(key, certificate).chain_pem, "P-256"), (b"junk", "be read")]:
        trusting = verifier(authority(certificates={X5U: chain}))
        result = trusting.verify(identity(SIGNER, claims(NOW)), call(), NOW)
        assert result.failure == "certificate_untrusted"
        assert cause in result.detail


def der(tag, *contents):
    content = b"".join(contents)
    length = [len(content)] if len(content) < 128 else [0x81, len(content)]
    return bytes([tag, *length]) + content


def constrained(extension):
    return issue(
        "Signer", CA, [(x509.UnrecognizedExtension(JWT_CLAIM_CONSTRAINTS, extension), False)]
    )


def test_the_certificate_may_require_a_claim():
    signer = constrained(der(0x30, der(0xA0, der(0x30, der(0x16, b"origid")))))
    assert failure(signer, origid="1") == ""
    assert failure(signer) == "not_allowed"


@pytest.mark.parametrize(("value", "reason"), [(b"ets.0", ""), (b"ets.1", "not_allowed")])
def test_the_certificate_may_limit_a_claims_values(value, reason):
    texts = der(0x30, der(0x0C, b"x" * 130), der(0x0C, b'{"auth":["%s"]}' % value))
    entry = der(0x30, der(0x16, b"rph"), texts)
    assert failure(constrained(der(0x30, der(0xA1, der(0x30, entry))))) == reason


@pytest.mark.parametrize("extension", [b"\x30", b"\x30\x05\xa0", b"\x30\x02\xa0\x00"])
def test_claim_constraints_that_cannot_be_read_are_not_ignored(extension):
    assert failure(constrained(extension)) == "certificate_untrusted"


def test_critical_certificate_policies_are_understood_at_every_level():
    root = ca_with("Root", None, CRITICAL_POLICIES)
    signer = issue("Signer", ca_with("Middle", root, CRITICAL_POLICIES), [CRITICAL_POLICIES])
    assert failure(signer, root) == ""


def test_null_parameters_are_accepted_with_the_signature_over_the_bytes_received():
    middle = make_ca("Middle", CA)
    signer, root = make_signer(middle), Reissued(CA.key_pem, with_null_parameters(CA, CA))

    def reissued(signer_signed=True, middle_signed=True):
        pem = with_null_parameters(signer, middle, signer_signed)
        return Reissued(signer.key_pem, pem + with_null_parameters(middle, CA, middle_signed))

    assert failure(reissued(), root) == failure(reissued()) == failure(signer, root) == ""
    assert failure(reissued(signer_signed=False), root) == "certificate_untrusted"
    assert failure(reissued(middle_signed=False), root) == "certificate_untrusted"


def test_a_signature_with_sha_1_is_untrusted():
    def signed_with(digest):
        return Reissued(SIGNER.key_pem, with_null_parameters(SIGNER, CA, digest=digest))

    assert failure(signed_with(hashes.SHA384())) == ""
    assert failure(signed_with(hashes.SHA1())) == "certificate_untrusted"


def test_an_intermediate_may_be_the_trust_anchor_but_a_root_must_be_a_ca():
    middle, plain = make_ca("Middle", CA), issue("Plain", None, [])
    assert failure(make_signer(middle), middle) == ""
    assert failure(make_signer(plain), plain) == "certificate_untrusted"
