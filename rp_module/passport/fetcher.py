"""Fetches the certificates that workers ask for. It has threads, so it runs outside them."""

import logging
import os
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from rp_module.passport.cache import CertificateCache, Entry
from rp_module.passport.credentials import Lookup
from rp_module.passport.download import TIMEOUT_SECONDS, Downloader
from rp_module.policy.certificate_urls import is_under, parse_url
from rp_module.policy.model import Passport

_log = logging.getLogger(__name__)
_WARNING_INTERVAL = 10.0


class Limits(NamedTuple):
    """The times, in seconds, and the numbers that bound fetching."""

    timeout: float = TIMEOUT_SECONDS
    refresh: float = 3600.0  # a chain older than this is used, and fetched again meanwhile
    keep: float = 86400.0  # how long a chain outlasts its server
    retry: float = 10.0  # how long a failure is remembered
    per_server: int = 8  # fetches at once, so that a slow server cannot hold up the others
    total: int = 64


class CertificateFetcher:
    """Reads URLs from the workers, and fills the cache from a thread for each."""

    def __init__(
        self,
        state_dir: Path,
        current: Callable[[], Passport | None],
        limits: Limits,
    ) -> None:
        self._cache = CertificateCache(state_dir)
        self._current = current
        self._limits = limits
        self._lock = threading.Lock()
        self._fetching: dict[str, tuple[str, int]] = {}  # URL to server
        self._stopping = threading.Event()
        self._listener: tuple[threading.Thread, int] | None = None
        self._next_warning = 0.0

    def start(self) -> None:
        self._cache.directory.mkdir(mode=0o700, parents=True, exist_ok=True)
        self._cache.requests.unlink(missing_ok=True)
        os.mkfifo(self._cache.requests, 0o600)
        # Open for writing too, or the pipe would end whenever the last worker closes it.
        pipe = os.open(self._cache.requests, os.O_RDWR)
        thread = threading.Thread(target=self._listen, args=[pipe], daemon=True)
        self._listener = thread, pipe
        thread.start()

    def stop(self) -> None:
        """Fetches under way run out by themselves and store nothing."""
        if self._listener is None:
            return
        thread, pipe = self._listener
        self._listener = None
        with self._lock:
            self._stopping.set()
        os.write(pipe, b"\n")
        thread.join()
        os.close(pipe)

    def _listen(self, pipe: int) -> None:
        with os.fdopen(pipe, "rb", closefd=False) as lines:
            for line in lines:
                if self._stopping.is_set():
                    return
                try:
                    self._begin(line.decode("ascii", "replace").rstrip("\n"))
                except Exception as error:  # one bad request must not end all fetching
                    self._warn(f"A certificate fetch could not start: {error!r}.")

    def _begin(self, url: str) -> None:
        passport, parsed = self._current(), parse_url(url)
        if passport is None or parsed is None:
            return
        if not any(is_under(url, authority.x5u) for authority in passport.authorities):
            return
        server = parsed.host, parsed.port
        with self._lock:
            servers = list(self._fetching.values())
            if (
                url in self._fetching
                or len(servers) >= self._limits.total
                or servers.count(server) >= self._limits.per_server
            ):
                return
            now = time.time()
            cached = self._cache.read(url, now)
            if cached is None or now >= cached.refresh_at:
                threading.Thread(target=self._fetch, args=[url, passport], daemon=True).start()
                self._fetching[url] = server

    def _fetch(self, url: str, passport: Passport) -> None:
        try:
            found = Downloader(passport.https_ca, self._limits.timeout).lookup(url, time.time())
            if found.error:
                self._warn(f"The certificate at {url} could not be fetched: {found.error}.")
            with self._lock:
                if not self._stopping.is_set():
                    self._cache.write(url, self._entry(url, found))
        except OSError as error:
            self._warn(f"The certificate at {url} could not be stored: {error}.")
        finally:
            with self._lock:
                del self._fetching[url]

    def _entry(self, url: str, found: Lookup) -> Entry:
        now = time.time()
        if found.chain:
            return Entry(found.chain, "", now + self._limits.refresh, now + self._limits.keep)
        retry_at = now + self._limits.retry
        earlier = self._cache.read(url, now)
        if earlier is not None and earlier.chain:
            return earlier._replace(refresh_at=retry_at)
        return Entry(b"", found.error, retry_at, retry_at)

    def _warn(self, message: str) -> None:
        if time.monotonic() >= self._next_warning:
            self._next_warning = time.monotonic() + _WARNING_INTERVAL
            _log.warning("%s", message)
