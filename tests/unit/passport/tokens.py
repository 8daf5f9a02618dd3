"""Tokens made with jwcrypto, a JOSE library that shares no code with ours."""

import json

from jwcrypto import jwk, jws
from jwcrypto.common import base64url_decode, base64url_encode

X5U = "https://certs.example.net/signer.pem"
CALLER = "12155551213"
CALLEE = "12155551212"
P256_ORDER = 0xFFFFFFFF00000000FFFFFFFFFFFFFFFFBCE6FAADA7179E84F3B9CAC2FC632551


def claims(now, *auth, **changes):
    """Claims from CALLER to CALLEE. A change to None leaves that claim out."""
    usual = {
        "dest": {"tn": [CALLEE]},
        "iat": int(now),
        "orig": {"tn": CALLER},
        "rph": {"auth": list(auth or ["ets.0"])},
    }
    return {name: value for name, value in (usual | changes).items() if value is not None}


def jose_header(x5u=X5U, **changes):
    return {"alg": "ES256", "ppt": "rph", "typ": "passport", "x5u": x5u} | changes


def with_parameters(token, x5u=X5U, ppt="rph"):
    return f'{token};info=<{x5u}>;alg=ES256;ppt="{ppt}"'


def signed_token(key, header, payload):
    token = jws.JWS(payload if isinstance(payload, bytes) else json.dumps(payload))
    token.add_signature(key, protected=json.dumps(header))
    return token.serialize(compact=True)


def identity(signer, payload, x5u=X5U, **header_changes):
    """An Identity header's value. The payload is claims, or the very bytes to sign."""
    key = jwk.JWK.from_pem(signer.key_pem)
    return with_parameters(signed_token(key, jose_header(x5u, **header_changes), payload), x5u)


def unsigned(payload, **header_changes):
    header = base64url_encode(json.dumps(jose_header(**header_changes)))
    return with_parameters(f"{header}.{base64url_encode(json.dumps(payload))}.")


def hs256(signer, payload):
    """Keyed with the certificate, which a verifier that obeys `alg` would take as the secret."""
    key = jwk.JWK(kty="oct", k=base64url_encode(signer.chain_pem))
    return with_parameters(signed_token(key, jose_header(alg="HS256"), payload))


def with_signature(header, rewrite):
    """The header with its signature replaced by rewrite(r, s)."""
    token, _, parameters = header.partition(";")
    signed, _, encoded = token.rpartition(".")
    signature = base64url_decode(encoded)
    r, s = int.from_bytes(signature[:32]), int.from_bytes(signature[32:])
    return f"{signed}.{base64url_encode(rewrite(r, s))};{parameters}"


def mirrored(r, s):
    """The other valid signature, which takes no key to compute."""
    return r.to_bytes(32) + (P256_ORDER - s).to_bytes(32)


def verified_claims(header, signer):
    """The claims, once jwcrypto has checked the signature."""
    token = jws.JWS()
    token.deserialize(header.partition(";")[0], jwk.JWK.from_pem(signer.chain_pem), "ES256")
    return json.loads(token.payload)
