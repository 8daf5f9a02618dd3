"""The socket in the state directory through which rpctl talks to a running server."""

import json
import os
import socket
import socketserver
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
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


def listen(state_dir: Path, commands: dict[str, Callable[..., Answer]]) -> socketserver.TCPServer:
    class Handler(socketserver.StreamRequestHandler):
        """Answers one command with JSON."""

        def handle(self) -> None:
            name, _, arguments = (
                self.rfile.readline(1 << 20).decode("latin-1").strip().partition(" ")
            )
            if command := commands.get(name):
                answer = json.dumps(command(*json.loads(arguments or "[]")))
                with suppress(ConnectionError):  # rpctl was interrupted
                    self.wfile.write(answer.encode())

    (state_dir / _NAME).unlink(missing_ok=True)
    with _address(state_dir) as address:
        server = socketserver.ThreadingUnixStreamServer(address, Handler)
    server.daemon_threads = True
    return server


def is_listening(state_dir: Path) -> bool:
    try:
        with _address(state_dir) as address, socket.socket(socket.AF_UNIX) as connection:
            return connection.connect_ex(address) == 0
    except OSError:
        return False


def ask(state_dir: Path, command: str, *arguments: str) -> Answer:
    if arguments:
        command += f" {json.dumps(arguments)}"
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
