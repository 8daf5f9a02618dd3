"""ECDSA with P-256 and SHA-256, in the JWS form: r and s side by side, not DER."""

from typing import cast

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.asymmetric.utils import (
    decode_dss_signature,
    encode_dss_signature,
)

INTEGER_SIZE = 32
SIGNATURE_SIZE = 2 * INTEGER_SIZE

_ECDSA = ec.ECDSA(hashes.SHA256())


def load_key(pem: bytes) -> ec.EllipticCurvePrivateKey:
    """Of a policy, whose loader has checked it."""
    return cast(ec.EllipticCurvePrivateKey, serialization.load_pem_private_key(pem, None))


def sign(key: ec.EllipticCurvePrivateKey, data: bytes) -> bytes:
    # Not deterministic: a redial within the second would get the same token, a seeming replay.
    r, s = decode_dss_signature(key.sign(data, _ECDSA))
    return r.to_bytes(INTEGER_SIZE) + s.to_bytes(INTEGER_SIZE)


def is_valid(key: ec.EllipticCurvePublicKey, signature: bytes, data: bytes) -> bool:
    r, s = int.from_bytes(signature[:INTEGER_SIZE]), int.from_bytes(signature[INTEGER_SIZE:])
    try:
        key.verify(encode_dss_signature(r, s), data, _ECDSA)
    except InvalidSignature:
        return False
    return True
