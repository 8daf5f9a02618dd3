"""One HTTPS request for a certificate chain. It blocks, so no SIP worker calls it."""

import socket
import ssl
import threading
import time
from contextlib import closing, suppress
from functools import lru_cache
from http import HTTPStatus
from http.client import HTTPException, HTTPSConnection

from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding

from rp_module.passport.chain import MOST_CERTIFICATES, UNREADABLE
from rp_module.passport.credentials import Lookup
from rp_module.passport.failures import quoted
from rp_module.policy.certificate_urls import HttpsUrl, parse_url

LARGEST_CHAIN = 32 * 1024
TIMEOUT_SECONDS = 3.0


class Downloader:
    """A CertificateSource that waits for the server and keeps nothing."""

    def __init__(self, https_ca: bytes | None, timeout: float = TIMEOUT_SECONDS) -> None:
        self._https_ca = https_ca
        self._timeout = timeout

    def lookup(self, url: str, now: float) -> Lookup:
        parsed = parse_url(url)
        if parsed is None:
            return Lookup(error="it is not a plain https URL")
        deadline = time.monotonic() + self._timeout
        try:
            found = self._get(parsed, deadline)
        except ssl.SSLCertVerificationError as error:
            found = Lookup(error=f"the server is not trusted ({error.verify_message.rstrip('.')})")
        except (OSError, HTTPException, ValueError) as error:
            found = Lookup(error=f"the request failed with {quoted(str(error))}")
        if time.monotonic() >= deadline:
            return Lookup(error=f"the server took over {self._timeout:g} s")
        return found

    def _get(self, url: HttpsUrl, deadline: float) -> Lookup:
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
                        return Lookup(error=f"the server answered {response.status}")
                    return _read_chain(response.read(LARGEST_CHAIN + 1))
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


def _read_chain(body: bytes) -> Lookup:
    if len(body) > LARGEST_CHAIN:
        return Lookup(error=f"the answer is over {LARGEST_CHAIN} bytes long")
    try:
        if b"-----BEGIN" in body:
            chain = x509.load_pem_x509_certificates(body)[:MOST_CERTIFICATES]
        else:
            chain = [x509.load_der_x509_certificate(body)]
    except UNREADABLE:
        return Lookup(error="the answer is not a certificate")
    return Lookup(b"".join(certificate.public_bytes(Encoding.PEM) for certificate in chain))
