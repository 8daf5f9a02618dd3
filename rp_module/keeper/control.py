"""The socket in the state directory through which rpctl talks to a running server."""

import json
import os
import socket
import socketserver
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from rp_module.errors import OperatorError

Answer = dict[str, Any]
_NAME = "control"
_PATIENCE_SECONDS = 300  # a reload may compile millions of users


@contextmanager
def _address(state_dir: Path) -> Iterator[str]:
    # A socket's path may hold only 107 bytes, and the directory's may be longer.
    directory = os.open(state_dir, os.O_RDONLY | os.O_DIRECTORY)
    try:
        yield f"/proc/self/fd/{directory}/{_NAME}"
    finally:
        os.close(directory)


def listen(state_dir: Path, commands: dict[str, Callable[[], Answer]]) -> socketserver.BaseServer:
    class Handler(socketserver.StreamRequestHandler):
        """Answers one command with JSON."""

        def handle(self) -> None:
            if command := commands.get(self.rfile.readline(100).decode("latin-1").strip()):
                self.wfile.write(json.dumps(command()).encode())

    (state_dir / _NAME).unlink(missing_ok=True)
    with _address(state_dir) as address:
        server = socketserver.ThreadingUnixStreamServer(address, Handler)
    server.daemon_threads = True
    return server


def ask(state_dir: Path, command: str) -> Answer:
    try:
        with _address(state_dir) as address, socket.socket(socket.AF_UNIX) as connection:
            connection.settimeout(_PATIENCE_SECONDS)
            connection.connect(address)
            connection.sendall(f"{command}\n".encode())
            answer: Answer = json.load(connection.makefile("rb"))
            return answer
    except PermissionError:
        problem = f"{state_dir} belongs to another user; run this as that user or as root"
    except (FileNotFoundError, NotADirectoryError, ConnectionRefusedError):
        problem = (
            f"no server is running with the state directory {state_dir}; "
            "start one, or give the --state-dir that it was started with"
        )
    except (OSError, ValueError):
        problem = "the server gave no answer; look at its log"
    raise OperatorError(problem)
