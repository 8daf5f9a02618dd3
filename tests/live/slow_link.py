"""A TCP relay in front of a Redis, which can hold each reply back."""

import select
import socket
import socketserver
import threading
import time
from contextlib import suppress


class _Relay(socketserver.BaseRequestHandler):
    def handle(self):
        client, link = self.request, self.server
        with suppress(OSError), socket.create_connection(("127.0.0.1", link.redis_port)) as redis:
            for end in (client, redis):
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while True:
                source = select.select([client, redis], [], [])[0][0]
                if not (data := source.recv(1 << 16)):
                    return
                if source is redis:
                    time.sleep(link.delay)
                (client if source is redis else redis).sendall(data)


class SlowLink(socketserver.ThreadingTCPServer):
    """A context manager."""

    daemon_threads = True

    def __init__(self, redis):
        super().__init__(("127.0.0.1", 0), _Relay)
        self.redis_port, self.delay = redis.port, 0.0
        self.url = f"redis://127.0.0.1:{self.server_address[1]}/0"
        threading.Thread(target=self.serve_forever, args=[0.05], daemon=True).start()

    def __exit__(self, *exception):
        self.shutdown()
        self.server_close()
