"""A SIP worker's view of fetched certificates. It reads the cache and never waits."""

import os
import time
from pathlib import Path

from rp_module.passport.cache import CertificateCache
from rp_module.passport.credentials import Lookup

_MOST_REMEMBERED = 1024
_REREAD_SECONDS = 1.0


class CertificateStore:
    """A `CertificateSource` over the cache. With no descriptor or thread, it survives a fork."""

    def __init__(self, state_dir: Path) -> None:
        self._cache = CertificateCache(state_dir)
        self._recent: dict[str, tuple[float, Lookup]] = {}

    def lookup(self, url: str, now: float) -> Lookup:
        recent = self._recent.get(url)
        if recent is not None and 0 <= now - recent[0] < _REREAD_SECONDS:
            return recent[1]
        entry = self._cache.read(url, now)
        if entry is None:
            return Lookup() if self._ask(url) else Lookup(error="the fetcher takes no requests")
        if now >= entry.refresh_at:
            self._ask(url)
        if len(self._recent) >= _MOST_REMEMBERED:
            self._recent.clear()
        found = Lookup(entry.chain, entry.error)
        self._recent[url] = now, found
        return found

    def settled(self, url: str) -> bool:
        """Whether the fetch has ended, either way."""
        return self._cache.read(url, time.time()) is not None

    def _ask(self, url: str) -> bool:
        try:
            pipe = os.open(self._cache.requests, os.O_WRONLY | os.O_NONBLOCK)
            try:
                # An allowed URL is shorter than PIPE_BUF, so workers' lines never interleave.
                os.write(pipe, f"{url}\n".encode("ascii", "replace"))
            finally:
                os.close(pipe)
        except OSError:
            return False
        return True
