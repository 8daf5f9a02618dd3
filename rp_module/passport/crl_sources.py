"""Gets a CRL from its file or URL, and decides whether to believe it. It may block."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import lru_cache
from itertools import chain
from pathlib import Path
from typing import NamedTuple

from rp_module.passport.cache import MOST_CHAINS
from rp_module.passport.chain import trust_anchors, validate_chain
from rp_module.passport.crl import CrlError, RevocationList
from rp_module.passport.download import Downloader, DownloadError
from rp_module.passport.failures import PassportError, quoted
from rp_module.passport.revocation import Revocations
from rp_module.policy.certificate_file import Certificate, read_all
from rp_module.policy.faults import BadValueError
from rp_module.policy.model import Authority, Crl, Passport
from rp_module.policy.text_file import MEGABYTE, read_bytes

LARGEST_CRL = 8 * MEGABYTE
_TIMEOUT_SECONDS = 15.0
_CLOCK_SKEW = 3600.0


class CrlSource(NamedTuple):
    """A file or URL, with all that the policy says of it. Authorities may share one."""

    crl: Crl  # the entry with the shortest `refresh`
    signers: tuple[bytes, ...]  # PEM
    authorities: tuple[Authority, ...]  # those for which it is an ordinary CRL
    https_ca: bytes | None

    def read(self) -> bytes:
        try:
            if self.crl.is_url:
                return Downloader(self.https_ca, _TIMEOUT_SECONDS).get(self.crl.source, LARGEST_CRL)
            return read_bytes(Path(self.crl.source), LARGEST_CRL)
        except DownloadError as error:
            raise CrlError(str(error)) from None
        except BadValueError as error:
            raise CrlError(error.cause) from None

    def accept(
        self,
        data: bytes,
        now: float,
        last: Revocations | None = None,
        fetched: Iterable[bytes] = (),
    ) -> Revocations:
        """Raises CrlError. `last` is the list in force, and `fetched` the chains in the cache."""
        crl = RevocationList(data)
        known = last if last and last.crl.der == crl.der else None
        signers = (signer for pem in self.signers for signer in read_all(pem))
        indirect = any(map(crl.is_signed_by, signers))
        verified = indirect or self._is_from_its_ca(crl, now, fetched)
        if last and last.verified and not known:
            if not verified:
                raise CrlError(f"its issuer {quoted(crl.issuer_name)} is in no chain seen so far")
            # Or whoever kept an old list could undo a revocation with it.
            if crl.is_older_than(last.crl) and last.crl.this_update < now + _CLOCK_SKEW:
                raise CrlError("it is older than the one in force")
        serials = known.serials if known else crl.serials()
        if not indirect and serials.keys() - {crl.issuer}:
            raise CrlError("it revokes other CAs' certificates, so it needs a 'signer'")
        return Revocations(crl, serials, verified or bool(known and known.verified))

    def _is_from_its_ca(self, crl: RevocationList, now: float, fetched: Iterable[bytes]) -> bool:
        """False if that CA may yet come in a fetched chain. Raises CrlError if it is not so."""
        name, seen = quoted(crl.issuer_name), False
        if not self.authorities:
            raise CrlError(f"it is not signed by its 'signer'; it names {name} as its issuer")
        for issuer in self._cas_named(crl.issuer, now, fetched):
            if crl.is_signed_by(issuer):
                return True
            seen = True
        if seen:
            raise CrlError(f"it has no valid signature of {name}, or that CA may not sign CRLs")
        if not any(authority.x5u for authority in self.authorities):
            raise CrlError(f"its issuer {name} is no CA of the authority, so it needs a 'signer'")
        return False

    def _cas_named(self, name: str, now: float, fetched: Iterable[bytes]) -> Iterator[Certificate]:
        for authority in self.authorities:
            yield from (root for root in trust_anchors(authority.ca) if root.subject == name)
        preloaded = (pem for each in self.authorities for pem in each.certificates.values())
        for pem in chain(preloaded, fetched):
            issuers, signer_expires = _outline(pem)
            for authority in self.authorities if name in issuers else ():
                with suppress(PassportError):
                    # A signer that has expired still shows who its issuer is.
                    path = validate_chain(pem, authority.ca, min(now, signer_expires)).path
                    yield from (issuer for issuer in path[1:] if issuer.subject == name)


@lru_cache(2 * MOST_CHAINS)  # each refresh may go through the whole cache
def _outline(chain_pem: bytes) -> tuple[frozenset[str], float]:
    """The names of the CAs in a chain, and the end of its signer's validity."""
    try:
        signer, *issuers = read_all(chain_pem)
    except ValueError:
        return frozenset(), 0.0
    return frozenset(issuer.subject for issuer in issuers), signer.not_after


def crl_sources(passport: Passport | None) -> dict[str, CrlSource]:
    """By file or URL."""
    entries: dict[str, list[tuple[Crl, Authority]]] = {}
    for authority in passport.authorities if passport else ():
        for crl in authority.crls:
            entries.setdefault(crl.source, []).append((crl, authority))
    return {
        source: CrlSource(
            crl=min((crl for crl, _ in uses), key=lambda crl: crl.refresh),
            signers=tuple(crl.signer for crl, _ in uses if crl.signer),
            authorities=tuple(authority for crl, authority in uses if not crl.signer),
            https_ca=passport.https_ca if passport else None,
        )
        for source, uses in entries.items()
    }


class ListsReadOnce:
    """A `ListSource` for rpctl, which has no keeper. It reads each list when it is made."""

    def __init__(self, passport: Passport | None, now: float, with_urls: bool) -> None:
        self._lists: dict[str, Revocations] = {}
        self.problems: list[str] = []
        for name, source in crl_sources(passport).items():
            if source.crl.is_url and not with_urls:
                continue
            try:
                self._lists[name] = source.accept(source.read(), now)
            except CrlError as error:
                cause = f"the CRL {name} cannot be used: {error}"
                self.problems.append(f"{source.crl.origin}: warning: {cause}")

    def __call__(self, crl: Crl, now: float) -> Revocations | None:
        return self._lists.get(crl.source)
