"""Saturates Redis with admissions.

A ledger costs more than Redis does, so one core of ledgers could not. The commands of a few real
calls are recorded instead, and sent again and again from a connection each.
"""

import codecs
import re
import select
import socket
import time
from contextlib import ExitStack
from itertools import cycle

from bench.admissions import admit_and_release, new_claim
from bench.machine import BenchError
from bench.redis_server import Redis
from rp_module.admission.ledger import Ledger

_CONNECTIONS = 50
_QUOTED = re.compile(rb'"((?:[^"\\]|\\.)*)"')
_REPLIES = {b"admit": b"$8\r\nADMITTED\r\n", b"release": b":1\r\n"}


def record(redis: Redis, ledger: Ledger) -> list[tuple[bytes, bytes]]:
    """Commands and their replies: an admission, its release, and so on."""
    recorded: list[tuple[bytes, bytes]] = []
    with (
        socket.create_connection(("127.0.0.1", redis.port), timeout=5) as monitor,
        monitor.makefile("rb") as lines,
    ):
        monitor.sendall(b"MONITOR\r\n")
        lines.readline()
        for number in range(_CONNECTIONS):
            admit_and_release(ledger, new_claim(number))
        while len(recorded) < 2 * _CONNECTIONS:
            words = [codecs.escape_decode(word)[0] for word in _QUOTED.findall(lines.readline())]
            if words[0] == b"EVALSHA":
                command = b"".join(b"$%d\r\n%s\r\n" % (len(word), word) for word in words)
                (operation,) = _REPLIES.keys() & words
                recorded.append((b"*%d\r\n%s" % (len(words), command), _REPLIES[operation]))
    return recorded


def replay(redis: Redis, ledger: Ledger, seconds: float) -> tuple[float, float]:
    """Admissions a second, each with its release, and the share of the time that Redis worked."""
    recorded = record(redis, ledger)
    with ExitStack() as stack:
        poller = stack.enter_context(select.epoll())
        clients, awaited = {}, {}
        for pair in zip(recorded[::2], recorded[1::2], strict=True):
            client = stack.enter_context(socket.create_connection(("127.0.0.1", redis.port)))
            clients[client.fileno()] = client, cycle(pair)
            poller.register(client, select.EPOLLIN)
        started, cpu_before, admitted = time.monotonic(), redis.cpu_seconds(), 0

        def send_next(descriptor: int) -> None:
            client, commands = clients[descriptor]
            command, awaited[descriptor] = next(commands)
            client.sendall(command)

        for descriptor in clients:
            send_next(descriptor)
        while awaited:
            ledger.poll(time.time())  # keeps the node's lease
            going_on = time.monotonic() < started + seconds
            for descriptor, _ in poller.poll(1):
                if (reply := clients[descriptor][0].recv(4096)) != awaited.pop(descriptor):
                    raise BenchError(f"Redis answered {reply!r}")
                admitted += (holds_a_place := reply == _REPLIES[b"admit"])
                if going_on or holds_a_place:
                    send_next(descriptor)
        elapsed = time.monotonic() - started
    return admitted / elapsed, (redis.cpu_seconds() - cpu_before) / elapsed
