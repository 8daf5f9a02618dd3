"""Keeps the stored CRLs fresh. It has threads, so it runs in the keeper."""

import logging
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from rp_module.passport.cache import CertificateCache
from rp_module.passport.crl import CrlError
from rp_module.passport.crl_sources import CrlSource, crl_sources
from rp_module.passport.revocation import DIRECTORY, Revocations, file_name, load_stored
from rp_module.policy.model import Passport
from rp_module.policy.private_directory import PrivateDirectory

_log = logging.getLogger(__name__)
_RETRY_SECONDS = 60.0
_FIRST_WAIT_SECONDS = 2.0  # a start or a reload waits no longer for a CRL's server
_CONFIRMED = ".confirmed"  # an empty file, whose time outlives a restart


class CrlState(NamedTuple):
    """How one CRL stands, for the metrics."""

    failing: bool  # the last attempt to get it failed
    age: float | None  # since its source last gave the list in force; None if there is none
    next_update: float | None  # when its issuer has promised another, since 1970


@dataclass
class _Watched:
    """One source, and what has come of it so far."""

    source: CrlSource
    found: Revocations | None
    confirmed: float | None
    problem: str = ""


class CrlRefresher:
    """Has a thread for each CRL, so that a slow server holds up no other."""

    def __init__(self, state_dir: Path) -> None:
        self._directory = PrivateDirectory(state_dir / DIRECTORY)
        self._fetched_chains = CertificateCache(state_dir).chains
        self._watched: dict[str, _Watched] = {}
        self._replaced = threading.Event()
        self._storing = threading.Lock()

    def follow(self, passport: Passport | None) -> list[str]:
        """Get this policy's lists now, and from then on. Returns the problems so far."""
        self.stop()
        self._replaced = threading.Event()
        sources = crl_sources(passport)
        self._watched = {name: self._stored(source) for name, source in sources.items()}
        first_attempts = []
        for watched in self._watched.values():
            first_attempts.append(attempted := threading.Event())
            arguments = watched, attempted.set, self._replaced
            threading.Thread(target=self._keep_fresh, args=arguments, daemon=True).start()
        deadline = time.monotonic() + _FIRST_WAIT_SECONDS
        for attempted in first_attempts:
            attempted.wait(max(0.0, deadline - time.monotonic()))
        return [watched.problem for watched in self._watched.values() if watched.problem]

    def stop(self) -> None:
        """Fetches under way run out by themselves and store nothing."""
        with self._storing:
            self._replaced.set()

    def states(self, now: float) -> dict[str, CrlState]:
        return {
            name: CrlState(
                failing=bool(watched.problem),
                age=None if watched.confirmed is None else max(0.0, now - watched.confirmed),
                next_update=watched.found.crl.next_update if watched.found else None,
            )
            for name, watched in self._watched.items()
        }

    def _path(self, source: CrlSource) -> Path:
        return self._directory.path / file_name(source.crl.source)

    def _stored(self, source: CrlSource) -> _Watched:
        watched = _Watched(source, load_stored(self._path(source)), None)
        if watched.found:
            with suppress(OSError):
                watched.confirmed = self._path(source).with_suffix(_CONFIRMED).stat().st_mtime
        return watched

    def _keep_fresh(
        self, watched: _Watched, attempted: Callable[[], None], replaced: threading.Event
    ) -> None:
        crl = watched.source.crl
        while True:
            problem = ""
            try:
                self._refresh(watched, replaced)
            except Exception as error:  # whatever it is, the next attempt must still be made
                cause = error if isinstance(error, CrlError | OSError) else repr(error)
                effect = "the last good one stays" if watched.found else "it revokes nothing yet"
                problem = f"{crl.origin}: the CRL {crl.source} cannot be used: {cause}; {effect}"
                if problem != watched.problem:
                    _log.error("%s", problem)
            watched.problem = problem
            attempted()
            if replaced.wait(min(crl.refresh, _RETRY_SECONDS) if problem else crl.refresh):
                return

    def _refresh(self, watched: _Watched, replaced: threading.Event) -> None:
        source, last, path = watched.source, watched.found, self._path(watched.source)
        found = source.accept(source.read(), time.time(), last, self._fetched_chains())
        same = last and (last.crl.der, last.verified) == (found.crl.der, found.verified)
        with self._storing:
            if replaced.is_set():
                return
            if not (same and path.exists()):
                with self._directory.locked():
                    self._directory.replace(path.name, [found.dump()])
            watched.found, watched.confirmed = found, time.time()
            path.with_suffix(_CONFIRMED).touch(0o600)
