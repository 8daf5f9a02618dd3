"""Somebody else's proxy on the call's path: a Kamailio without the module, whatever the host."""

import os
import signal
import socket
import subprocess
from pathlib import Path

from rp_module.cli.proxy_setup import find_server
from tests.live.phones import until
from tests.live.servers import free_port

_SCRIPTS = Path(__file__).with_name("neighbours")


class Neighbour:
    def __init__(self, site, script, host, **defines):
        self.address = host, free_port()
        self.uri = "sip:{}:{}".format(*self.address)
        directory = site.directory / f"neighbour{self.address[1]}"
        directory.mkdir()
        command = [
            *(find_server("kamailio"), "-DD", "-E", "-T", "-n", "1", "-Y", directory),
            *("-f", _SCRIPTS / script, "-l", "udp:{}:{}".format(*self.address)),
            *(word for name, value in defines.items() for word in ("-A", f'{name}="{value}"')),
        ]
        self._log = directory / "log"
        with self._log.open("w") as log:
            process = subprocess.Popen(command, stdout=log, stderr=log, start_new_session=True)
        site.cleanup.enter_context(process)
        site.cleanup.callback(os.killpg, process.pid, signal.SIGKILL)
        site.neighbours.append(self)

        def is_listening():
            assert process.poll() is None, self.log
            with socket.socket(type=socket.SOCK_DGRAM) as client:
                client.connect(self.address)
                client.settimeout(0.01)
                client.send(b"\r\n\r\n")  # a keep-alive, which only a closed port objects to
                try:
                    client.recv(1)
                except ConnectionRefusedError:
                    return False
                except TimeoutError:
                    pass
            return True

        until(is_listening)

    @property
    def log(self):
        return self._log.read_text(errors="replace")
