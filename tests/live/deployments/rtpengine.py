"""Debian's rtpengine, forwarding in user space on loopback."""

import secrets
import socket
import subprocess
from contextlib import suppress

from tests.live.phones import PATIENCE, until
from tests.live.servers import free_port

MEDIA_HOST = "127.0.0.9"


class Rtpengine:
    def __init__(self, directory, cleanup):
        self._control = "127.0.0.1", free_port()
        self.address = "{}:{}".format(*self._control)
        command = [
            *("rtpengine", "--config-file=none", "--foreground", "--log-stderr", "--table=-1"),
            *(f"--interface={MEDIA_HOST}", f"--listen-ng={self.address}"),
            *("--delete-delay=0", "--num-threads=1"),
        ]
        with (directory / "rtpengine.log").open("w") as log:
            process = cleanup.enter_context(subprocess.Popen(command, stdout=log, stderr=log))
        cleanup.callback(process.kill)

        def answers():
            assert process.poll() is None, (directory / "rtpengine.log").read_text()
            with suppress(ConnectionRefusedError):
                return b"pong" in self._ask(b"d7:command4:pinge")

        until(answers)

    def has_session(self, call_id):
        return call_id.encode() in self._ask(b"d7:command4:liste")

    def _ask(self, command):
        with socket.socket(type=socket.SOCK_DGRAM) as client:
            client.settimeout(PATIENCE)
            client.connect(self._control)
            client.send(secrets.token_hex(8).encode() + b" " + command)
            return client.recv(65535)
