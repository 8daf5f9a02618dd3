"""The CRLs in force: stored by the keeper, and consulted by every worker for every PASSporT."""

import json
from collections.abc import Callable
from hashlib import sha256
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from rp_module.passport.crl import CrlError, RevocationList, Serials
from rp_module.passport.failures import PassportError, quoted
from rp_module.policy.certificate_file import Certificate
from rp_module.policy.model import Authority, Crl

DIRECTORY = "crls"
_FORMAT = 1
_REREAD_SECONDS = 0.25


class Revocations(NamedTuple):
    """An accepted CRL, with its entries read out."""

    crl: RevocationList
    serials: Serials
    verified: bool  # False: its issuer is a CA that has been in no chain so far

    def dump(self) -> bytes:
        serials = {issuer: list(map(hex, numbers)) for issuer, numbers in self.serials.items()}
        return json.dumps([_FORMAT, self.crl.der.hex(), serials, self.verified]).encode()


ListSource = Callable[[Crl, float], Revocations | None]  # given the time


def file_name(source: str) -> str:
    return sha256(source.encode(errors="replace")).hexdigest()


def load_stored(path: Path) -> Revocations | None:
    """None if it is absent or damaged."""
    try:
        version, der, stored, verified = json.loads(path.read_bytes())
        serials = {issuer: {int(text, 16) for text in texts} for issuer, texts in stored.items()}
        crl = RevocationList(bytes.fromhex(der))
    except (OSError, ValueError, TypeError, AttributeError, CrlError):
        return None
    return Revocations(crl, serials, verified) if version == _FORMAT else None


class StoredLists:
    """A worker's `ListSource`. It reads a list again only when the keeper has replaced it."""

    def __init__(self, state_dir: Path) -> None:
        self._directory = state_dir / DIRECTORY
        self._known: dict[str, tuple[float, object, Revocations | None]] = {}

    def __call__(self, crl: Crl, now: float) -> Revocations | None:
        checked, version, found = self._known.get(crl.source, (0.0, None, None))
        if 0 <= now - checked < _REREAD_SECONDS:
            return found
        path = self._directory / file_name(crl.source)
        try:
            status = path.stat()
        except OSError:
            return found
        if (latest := (status.st_ino, status.st_mtime_ns, status.st_size)) != version:
            found = load_stored(path) or found
        self._known[crl.source] = now, latest, found
        return found


def no_lists(crl: Crl, now: float) -> None:
    return None


def check_path(
    path: tuple[Certificate, ...], authority: Authority, lists: ListSource, now: float
) -> None:
    """Raises PassportError if a list names a certificate of the path."""
    for crl in authority.crls:
        if (found := lists(crl, now)) is None:
            continue
        # An anchor that is no root has an issuer, who may revoke it too.
        for certificate, issuer in pairwise((*path, path[-1])):
            if certificate.serial in found.serials.get(certificate.issuer, ()) and (
                found.verified or found.crl.is_signed_by(issuer)
            ):
                raise PassportError(
                    "certificate_revoked",
                    f"The certificate {quoted(certificate.name)} is revoked by {crl.source}.",
                )
