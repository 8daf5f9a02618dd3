"""One HTTPS request for a certificate chain or a CRL. It blocks, so no SIP worker calls it."""

import socket
import ssl
import threading
import time
from contextlib import closing, suppress
from functools import lru_cache
from http import HTTPStatus
from http.client import HTTPException, HTTPSConnection

from rp_module.passport.chain import MOST_CERTIFICATES
from rp_module.passport.credentials import Lookup
from rp_module.passport.failures import quoted
from rp_module.policy.certificate_file import Certificate, as_pem, read_all
from rp_module.policy.certificate_urls import HttpsUrl, parse_url

LARGEST_CHAIN = 32 * 1024
TIMEOUT_SECONDS = 3.0


class DownloadError(Exception):
    """Says why, in words that follow a colon."""


class Downloader:
    """A CertificateSource that waits for the server and keeps nothing."""

    def __init__(self, https_ca: bytes | None, timeout: float = TIMEOUT_SECONDS) -> None:
        self._https_ca = https_ca
        self._timeout = timeout

    def lookup(self, url: str, now: float) -> Lookup:
        try:
            body = self.get(url, LARGEST_CHAIN)
            chain = read_all(body) if b"-----BEGIN" in body else [Certificate(body)]
        except DownloadError as error:
            return Lookup(error=str(error))
        except ValueError:
            return Lookup(error="the answer is not a certificate")
        return Lookup(as_pem(chain[:MOST_CERTIFICATES]))

    def get(self, url: str, most_bytes: int) -> bytes:
        parsed = parse_url(url)
        if parsed is None:
            raise DownloadError("it is not a plain https URL")
        deadline, body, problem = time.monotonic() + self._timeout, b"", ""
        try:
            body = self._get(parsed, deadline, most_bytes + 1)
        except ssl.SSLCertVerificationError as error:
            problem = f"the server is not trusted ({error.verify_message.rstrip('.')})"
        except (OSError, HTTPException, ValueError) as error:
            problem = f"the request failed with {quoted(str(error))}"
        if time.monotonic() >= deadline:
            problem = f"the server took over {self._timeout:g} s"
        elif len(body) > most_bytes:
            problem = f"the answer is over {most_bytes} bytes long"
        if problem:
            raise DownloadError(problem)
        return body

    def _get(self, url: HttpsUrl, deadline: float, most_bytes: int) -> bytes:
        # http.client follows no redirect and takes no proxy from the environment.
        context = _tls_context(self._https_ca)
        with (
            socket.create_connection((url.host, url.port), self._timeout) as plain,
            plain.dup() as handle,
            closing(HTTPSConnection(url.host, url.port, context=context)) as connection,
        ):
            # A socket's timeout is for each read, which a trickling server never reaches.
            watchdog = threading.Timer(deadline - time.monotonic(), _cut, [handle])
            watchdog.daemon = True
            watchdog.start()
            try:
                connection.sock = context.wrap_socket(plain, server_hostname=url.host)
                connection.request("GET", url.path, headers={"Connection": "close"})
                with connection.getresponse() as response:
                    if response.status != HTTPStatus.OK:
                        raise DownloadError(f"the server answered {response.status}")
                    return response.read(most_bytes)
            finally:
                watchdog.cancel()
                watchdog.join()


@lru_cache(maxsize=2)  # reading the system's roots takes longer than a nearby server does
def _tls_context(https_ca: bytes | None) -> ssl.SSLContext:
    return ssl.create_default_context(
        cadata=https_ca.decode("ascii", "ignore") if https_ca else None
    )


def _cut(connection: socket.socket) -> None:
    with suppress(OSError):
        connection.shutdown(socket.SHUT_RDWR)
