"""An HTTPS server for certificates on a free loopback port, which can also misbehave."""

import ssl
import tempfile
import threading
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from ipaddress import ip_address
from pathlib import Path

from cryptography import x509

from rp_module.passport.authority import issue, make_ca


class _Handler(BaseHTTPRequestHandler):
    def handle(self):
        with suppress(OSError):  # clients hang up on purpose
            self.request.do_handshake()
            super().handle()

    def do_GET(self):
        self.server.requests.append(self.path)
        self.server.answers.get(self.path, lambda request: request.answer(404))(self)

    def answer(self, status, body=b"", **headers):
        self.send_response(status)
        for name, value in {"Content-Length": len(body), **headers}.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *arguments):
        """Tests read `requests` instead."""


class CertificateServer(ThreadingHTTPServer):
    """Each way of answering takes a path and returns its URL. `https_ca` is the root to trust."""

    request_queue_size = 128

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.prefix = f"https://127.0.0.1:{self.server_port}/"
        self.requests = []
        self.answers = {}
        self._released = threading.Event()
        ca = make_ca("Test HTTPS CA")
        self.https_ca = ca.chain_pem
        names = x509.SubjectAlternativeName([x509.IPAddress(ip_address("127.0.0.1"))])
        holder = issue("Test HTTPS server", ca, [(names, False)])
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        with tempfile.TemporaryDirectory() as directory:
            path = Path(directory, "server.pem")
            path.write_bytes(holder.key_pem + holder.chain_pem)
            context.load_cert_chain(path)
        self.socket = context.wrap_socket(
            self.socket, server_side=True, do_handshake_on_connect=False
        )

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=[0.01], daemon=True).start()
        return self

    def __exit__(self, *exception):
        self.die()

    def die(self):
        """From now on connections are refused."""
        self.release()
        self.shutdown()
        self.server_close()

    def release(self):
        """Let the stalled answers go."""
        self._released.set()

    def serve(self, path, body):
        return self._add(path, lambda request: request.answer(200, body))

    def redirect(self, path, location):
        return self._add(path, lambda request: request.answer(302, Location=location))

    def stall(self, path, body):
        """Say nothing until `release`."""

        def answer(request):
            self._released.wait()
            request.answer(200, body)

        return self._add(path, answer)

    def trickle(self, path):
        """Never finish the head of the answer, and never be silent for long."""

        def answer(request):
            request.wfile.write(b"HTTP/1.1 200 OK\r\nPadding: ")
            while not self._released.wait(0.02):
                request.wfile.write(b"x")

        return self._add(path, answer)

    def flood(self, path, body):
        """Send the body over and over, with no length announced."""

        def answer(request):
            request.wfile.write(b"HTTP/1.1 200 OK\r\n\r\n")
            while not self._released.is_set():
                request.wfile.write(body)

        return self._add(path, answer)

    def _add(self, path, answer):
        self.answers[f"/{path}"] = answer
        return self.prefix + path
