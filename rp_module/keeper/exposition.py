"""The HTTP server for the metrics.

prometheus-client's own keeps a thread for ever for each client that connects and says nothing,
and asks DNS for its own name before it starts.
"""

import socket
import socketserver
from contextlib import suppress

from prometheus_client import CollectorRegistry, MetricsHandler
from prometheus_client.registry import Collector

_PATIENCE_SECONDS = 10.0


def listen(host: str, port: int, collector: Collector) -> socketserver.TCPServer:
    family, *_, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]

    class Handler(MetricsHandler):
        """Answers one scrape."""

        registry = CollectorRegistry()
        timeout = _PATIENCE_SECONDS

        def handle(self) -> None:
            with suppress(ConnectionError):  # the scraper has given up
                super().handle()

    class Server(socketserver.ThreadingTCPServer):
        """Gives each scrape a thread."""

        address_family = family
        allow_reuse_address = True
        daemon_threads = True

    Handler.registry.register(collector)
    return Server(address, Handler)  # type: ignore[arg-type]
