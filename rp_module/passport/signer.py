"""The authentication service for rph PASSporTs (RFC 8443 section 4.1, RFC 9027)."""

from collections.abc import Sequence

from rp_module.passport import es256
from rp_module.passport.identity import encode_bytes, encode_object
from rp_module.passport.parties import Call, dest_of, has_esnet, party_of
from rp_module.policy.model import Signing
from rp_module.sip.rvalue import namespace_of


class Signer:
    """Signs a call's r-values with the policy's key."""

    def __init__(self, signing: Signing) -> None:
        self._key = es256.load_key(signing.key)
        self._namespaces = signing.namespaces
        self._header = encode_object(
            {"alg": "ES256", "ppt": "rph", "typ": "passport", "x5u": signing.x5u}
        )
        self._parameters = f';info=<{signing.x5u}>;alg=ES256;ppt="rph"'

    def sign(self, values: Sequence[str], call: Call, callback: bool, now: float) -> str | None:
        """An Identity header's value; None without a value to sign, a caller or a callee."""
        auth = [
            value
            for value in dict.fromkeys(map(str.lower, values))
            if namespace_of(value) in self._namespaces
        ]
        if not auth or not call.origins:
            return None
        orig, dest = party_of(call.origins[0]), dest_of(call)
        if orig is None or dest is None:
            return None
        claims: dict[str, object] = {
            "dest": {dest[0]: [dest[1]]},
            "iat": int(now),
            "orig": {orig[0]: orig[1]},
            "rph": {"auth": auth},
        }
        if callback and has_esnet(auth):
            claims["sph"] = "psap-callback"
        signed = f"{self._header}.{encode_object(claims)}"
        return f"{signed}.{encode_bytes(es256.sign(self._key, signed.encode()))}{self._parameters}"
