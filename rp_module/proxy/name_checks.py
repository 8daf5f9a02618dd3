"""Keeps DNS out of the timer. A caller chooses the names in a call, and a look-up can take long."""

import ipaddress
import socket
import time
from collections.abc import Callable
from functools import partial

from rp_module.calls.dialog import destination
from rp_module.processes.forked import Forked

_PATIENCE_SECONDS = 0.5
_REMEMBERED_SECONDS, _MOST_REMEMBERED = 30.0, 4096
_MOST_AT_ONCE, _SECONDS_BETWEEN = 8, 0.03  # each look-up is a fork
_LONGEST_LOOK_UP = 2


def is_named(uri: str) -> bool:
    try:
        ipaddress.ip_address(destination(uri)[0].strip("[]"))
    except ValueError:
        return True
    return False


class NameChecks:
    """Finds out, in child processes, whether names resolve promptly."""

    def __init__(self) -> None:
        self._known: dict[str, tuple[float, str]] = {}
        self._running: dict[str, Forked] = {}
        self._waiting: list[tuple[float, str, Callable[[str], None]]] = []
        self._next_start = 0.0

    def check(self, uri: str, then: Callable[[str], None]) -> None:
        """`then` is given an address, or "", by a later `step` within half a second."""
        self._waiting.append((time.monotonic() + _PATIENCE_SECONDS, destination(uri)[0], then))

    def step(self) -> None:
        now = time.monotonic()
        for name in [name for name, child in self._running.items() if child.is_done()]:
            if len(self._known) >= _MOST_REMEMBERED:
                self._known.clear()
            self._known[name] = now + _REMEMBERED_SECONDS, self._running.pop(name).result() or ""
        waiting, self._waiting = self._waiting, []
        for deadline, name, then in waiting:
            until, address = self._known.get(name, (0.0, ""))
            if now < until or now >= deadline:
                then(address)
            else:
                self._waiting.append((deadline, name, then))
        unasked = (name for _, name, _ in self._waiting if name not in self._running)
        if now >= self._next_start and len(self._running) < _MOST_AT_ONCE:
            for name in unasked:
                self._next_start = now + _SECONDS_BETWEEN
                self._running[name] = Forked(partial(_look_up, name), _LONGEST_LOOK_UP)
                break

    @property
    def is_busy(self) -> bool:
        return bool(self._waiting or self._running)


def _look_up(name: str) -> str:
    """As a URI would have it. IPv4 comes first, as it does on both hosts."""
    address = min(
        (str(entry[4][0]) for entry in socket.getaddrinfo(name, None)), key=lambda a: ":" in a
    )
    return f"[{address}]" if ":" in address else address
