"""From an x5u to the authorities that vouch for its key, remembered between calls."""

from typing import NamedTuple, Protocol

from rp_module.passport.chain import Credential, validate_chain
from rp_module.passport.failures import Failure, PassportError, quoted
from rp_module.policy.certificate_urls import is_under
from rp_module.policy.model import Authority

_MOST_REMEMBERED = 1024
# A refused chain is looked at again this often, since it may only be not yet valid.
_REFUSAL_SECONDS = 5.0


class Lookup(NamedTuple):
    """A chain, or the reason why there is none, or neither while it is being fetched."""

    chain: bytes = b""  # PEM
    error: str = ""


class CertificateSource(Protocol):
    """Where chains come from that the policy does not preload."""

    def lookup(self, url: str, now: float) -> Lookup:
        """Called only for a URL under an authority's prefixes."""


class CertificatePendingError(PassportError):
    """The chain is still being fetched, so the request may wait for it."""

    def __init__(self, url: str) -> None:
        super().__init__("certificate_unavailable", f"{quoted(url)} is still being fetched.")
        self.url = url


class _Refusal(NamedTuple):
    """Why a chain was refused, remembered for a short while."""

    failure: Failure
    detail: str
    not_before: float
    not_after: float


class Credentials:
    """Validates signers' chains against the authorities, and remembers the results."""

    def __init__(self, authorities: tuple[Authority, ...], source: CertificateSource) -> None:
        self._authorities = authorities
        self._source = source
        self._validated: dict[tuple[Authority, bytes], Credential | _Refusal] = {}

    def authorities_for(self, url: str) -> list[Authority]:
        """Those that have the URL preloaded or under a prefix."""
        eligible = [
            authority
            for authority in self._authorities
            if url in authority.certificates or is_under(url, authority.x5u)
        ]
        if not eligible:
            raise PassportError("x5u", f"No authority has certificates at {quoted(url)}.")
        return eligible

    def credential(self, authority: Authority, url: str, now: float) -> Credential:
        chain = authority.certificates.get(url) or self._fetched(url, now)
        known = self._validated.get((authority, chain))
        if known is None or not known.not_before <= now <= known.not_after:
            try:
                known = validate_chain(chain, authority.ca, now)
            except PassportError as error:
                known = _Refusal(error.failure, error.detail, now, now + _REFUSAL_SECONDS)
            if len(self._validated) >= _MOST_REMEMBERED:
                del self._validated[next(iter(self._validated))]
            self._validated[authority, chain] = known
        if isinstance(known, _Refusal):
            raise PassportError(known.failure, known.detail)
        return known

    def _fetched(self, url: str, now: float) -> bytes:
        chain, error = self._source.lookup(url, now)
        if chain:
            return chain
        if error:
            raise PassportError(
                "certificate_unavailable", f"{quoted(url)} could not be fetched: {error}."
            )
        raise CertificatePendingError(url)
