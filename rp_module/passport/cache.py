"""Fetched certificates on disk: written by the fetcher, read by every worker."""

import json
import os
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from hashlib import sha256
from pathlib import Path
from typing import NamedTuple

# Failures have their own allowance, so that made-up URLs cannot push real certificates out.
MOST_CHAINS = 1024
MOST_FAILURES = 256


class Entry(NamedTuple):
    """The outcome of one fetch, and how long it holds."""

    chain: bytes  # PEM; empty for a failure
    error: str
    refresh_at: float  # from then on a use starts a new fetch
    expires_at: float


class CertificateCache:
    """A directory with one file for each fetched URL."""

    def __init__(self, state_dir: Path) -> None:
        self.directory = state_dir / "certificates"
        # A named pipe with one URL on each line. Unlike a socket's, its path may be long.
        self.requests = self.directory / "requests"

    def read(self, url: str, now: float) -> Entry | None:
        """The entry, unless it is absent, damaged or expired."""
        for suffix in (".chain", ".failure"):
            with suppress(OSError, ValueError, TypeError):
                chain, error, refresh_at, expires_at = json.loads(
                    self._path(url, suffix).read_bytes()
                )
                if now < expires_at:
                    return Entry(str(chain).encode(), str(error), float(refresh_at), expires_at)
        return None

    def chains(self) -> Iterator[bytes]:
        """All that are on disk, expired or not."""
        for path in self.directory.glob("*.chain"):
            with suppress(OSError, ValueError, TypeError, LookupError):
                yield str(json.loads(path.read_bytes())[0]).encode()

    def write(self, url: str, entry: Entry) -> None:
        suffix, most = (".chain", MOST_CHAINS) if entry.chain else (".failure", MOST_FAILURES)
        descriptor, draft = tempfile.mkstemp(".draft", dir=self.directory)
        try:
            with os.fdopen(descriptor, "w") as file:
                json.dump([entry.chain.decode(), *entry[1:]], file)
            Path(draft).replace(self._path(url, suffix))
        finally:
            Path(draft).unlink(missing_ok=True)
        paths = list(self.directory.glob(f"*{suffix}"))
        if len(paths) > most:
            for path in sorted(paths, key=lambda path: path.stat().st_mtime_ns)[:-most]:
                path.unlink()

    def _path(self, url: str, suffix: str) -> Path:
        return self.directory / (sha256(url.encode("ascii", "replace")).hexdigest() + suffix)
