"""The verification service for rph PASSporTs (RFC 8443 section 4.2, RFC 9027)."""

from functools import lru_cache
from hashlib import sha256
from typing import NamedTuple

from rp_module.passport import es256
from rp_module.passport.chain import trust_anchors
from rp_module.passport.credentials import CertificatePendingError, CertificateSource, Credentials
from rp_module.passport.failures import FAILURES, PassportError, quoted
from rp_module.passport.identity import (
    JsonObject,
    decode_bytes,
    decode_object,
    parse_parameters,
    split_header,
)
from rp_module.passport.parties import (
    Call,
    check_dest,
    check_orig,
    has_esnet,
    read_dest,
    read_orig,
)
from rp_module.passport.revocation import ListSource, check_path, no_lists
from rp_module.policy.model import Authority, Passport
from rp_module.sip.rvalue import R_VALUE


class Verification(NamedTuple):
    """The result of checking one PASSporT."""

    failure: str  # one of FAILURES; empty if the token is valid
    detail: str  # a sentence for people
    values: frozenset[str] = frozenset()  # what `auth` claims, where it can be read, valid or not
    callback: bool = False  # valid, and vouches for psap-callback
    digest: bytes = b""  # the same for every copy of a valid token
    awaits: str = ""  # the x5u that is being fetched


class _Token(NamedTuple):
    """A well-formed PASSporT whose signature is yet to be checked."""

    x5u: str
    claims: JsonObject
    values: frozenset[str]
    signed: bytes
    signature: bytes


class Verifier:
    """Checks PASSporTs against their call and the policy's authorities."""

    def __init__(
        self, passport: Passport, certificates: CertificateSource, crls: ListSource = no_lists
    ) -> None:
        self._crls = crls
        self._freshness = passport.freshness
        self._credentials = Credentials(passport.authorities, certificates)
        # By root, so that an authority without a list cannot undo another's revocation.
        self._revokers: dict[bytes, list[Authority]] = {}
        for authority in passport.authorities:
            for root in trust_anchors(authority.ca) if authority.crls else ():
                self._revokers.setdefault(root.der, []).append(authority)

    def verify(self, identity_header: str, call: Call, now: float) -> Verification:
        """Whatever the header holds, the answer is a Verification. Replays are not detected."""
        values: frozenset[str] = frozenset()
        try:
            parts, parameters = split_header(identity_header)
            claims = decode_object(parts[1], "payload")
            values = _read_auth(claims)
            token = _read_token(parts, parameters, claims, values)
            self._check_time(claims, now)
            _check_against_call(token, call)
            self._check_signer(token, now)
        except CertificatePendingError as pending:
            return Verification(pending.failure, pending.detail, values, awaits=pending.url)
        except PassportError as error:
            return Verification(error.failure, error.detail, values)
        # Anyone can turn s into another valid s, but not r, which tells two signings of the
        # same claims apart: a redial within one second is no replay.
        digest = sha256(token.signed + token.signature[: es256.INTEGER_SIZE]).digest()
        return Verification("", "The PASSporT is valid.", values, "sph" in claims, digest)

    def _check_time(self, claims: JsonObject, now: float) -> None:
        issued = claims.get("iat")
        if not isinstance(issued, int | float) or isinstance(issued, bool):
            raise PassportError("malformed", f"The claim iat is {quoted(issued)}, not a number.")
        if not now - self._freshness <= issued <= now + self._freshness:
            raise PassportError(
                "stale",
                f"The claim iat is {quoted(issued)}, over {self._freshness:g} s from {now:.0f}.",
            )

    def _check_signer(self, token: _Token, now: float) -> None:
        """Several authorities may share a certificate server, and any one of them will do."""
        errors: list[PassportError] = []
        for authority in self._credentials.authorities_for(token.x5u):
            try:
                credential = self._credentials.credential(authority, token.x5u, now)
                for revoker in {authority, *self._revokers.get(credential.path[-1].der, ())}:
                    check_path(credential.path, revoker, self._crls, now)
                _check_allowed(token, authority)
                if credential.constraints is not None:
                    credential.constraints.check(token.claims)
                if not es256.is_valid(credential.key, token.signature, token.signed):
                    raise PassportError("signature", "The signature does not match the token.")
            except PassportError as error:
                errors.append(error)
            else:
                return
        raise max(errors, key=_progress)


def _progress(error: PassportError) -> tuple[bool, int]:
    """FAILURES is in the order of the checks, and the latest says the most."""
    return isinstance(error, CertificatePendingError), FAILURES.index(error.failure)


def _read_auth(claims: JsonObject) -> frozenset[str]:
    rph = claims.get("rph")
    auth = rph.get("auth") if isinstance(rph, dict) else None
    if not isinstance(auth, list) or not auth:
        raise PassportError("malformed", "The token has no rph claim with an auth array.")
    for value in auth:
        if not isinstance(value, str) or not R_VALUE.fullmatch(value):
            raise PassportError("malformed", f"{quoted(value)} in auth is not an r-value.")
    return frozenset(map(str.lower, auth))


def _read_token(
    parts: list[bytes], parameters: str, claims: JsonObject, values: frozenset[str]
) -> _Token:
    if len(parts) != 3:
        raise PassportError("malformed", "The token does not have three parts.")
    x5u = _read_x5u(parts[0], parameters)
    signature = decode_bytes(parts[2], "signature")
    if len(signature) != es256.SIGNATURE_SIZE:
        raise PassportError(
            "signature", f"The signature has {len(signature)} bytes, not the 64 of r and s."
        )
    return _Token(x5u, claims, values, parts[0] + b"." + parts[1], signature)


@lru_cache(maxsize=256)  # every token of one signer has the same header and parameters
def _read_x5u(encoded_header: bytes, parameter_text: str) -> str:
    """Check the JOSE header, and the parameters that mirror it (RFC 8224 section 4.1)."""
    header = decode_object(encoded_header, "header")
    parameters = parse_parameters(parameter_text)
    for algorithm in (header.get("alg"), parameters.get("alg", "ES256").upper()):
        if algorithm != "ES256":
            raise PassportError("algorithm", f"The algorithm is {quoted(algorithm)}, not ES256.")
    if header.get("typ") != "passport":
        raise PassportError("malformed", "The token's typ is not passport.")
    if header.get("ppt") != "rph" or parameters.get("ppt", "").lower() != "rph":
        raise PassportError("malformed", "The token's ppt and the ppt parameter are not both rph.")
    if "crit" in header:
        raise PassportError("malformed", "The token needs JOSE extensions that are not supported.")
    x5u = header.get("x5u")
    if not isinstance(x5u, str) or x5u != parameters.get("info"):
        raise PassportError("malformed", "The token's x5u and the info parameter differ.")
    return x5u


def _check_against_call(token: _Token, call: Call) -> None:
    esnet = has_esnet(token.values)
    check_orig(read_orig(token.claims.get("orig")), call)
    check_dest(read_dest(token.claims.get("dest")), call, esnet)
    if not token.values <= call.values:
        missing = quoted(sorted(token.values - call.values))
        raise PassportError("values", f"The token claims {missing}, which the request lacks.")
    if "sph" not in token.claims:
        return
    if token.claims["sph"] != "psap-callback":
        raise PassportError("sph", f"The claim sph is {quoted(token.claims['sph'])}.")
    if not esnet:
        raise PassportError("sph", "The claim sph comes without an esnet value.")
    if not call.callback_mark:
        raise PassportError("sph", "The claim sph comes without Priority: psap-callback.")


def _check_allowed(token: _Token, authority: Authority) -> None:
    if not token.values <= authority.allow:
        beyond = quoted(sorted(token.values - authority.allow))
        raise PassportError("not_allowed", f"The signer's authority may not grant {beyond}.")
    if "sph" in token.claims and not authority.callbacks:
        raise PassportError("not_allowed", "The signer's authority may not vouch for callbacks.")
