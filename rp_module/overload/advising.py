"""The timer's part in overload signalling: the clients' shares and advice, and the metrics."""

from collections import Counter
from functools import partial
from typing import Protocol

from rp_module.overload import throttle
from rp_module.overload.buckets import refill
from rp_module.overload.controller import Limits
from rp_module.overload.shares import OTHERS, ShareCounts, Shares
from rp_module.overload.signalling import Signalling, signalling_peers
from rp_module.policy.model import Policy
from rp_module.telemetry import series
from rp_module.telemetry.counters import Counters, Series

_ADVICE_SECONDS = 1.0  # so that none outlasts a timer that has stopped


class ShareHost(Protocol):
    """The timer process's access to the shares, which the cfg keeps in shared memory."""

    def write_signalling(self, generation: int) -> None:
        """The policy's generation, or 0 if no peer signals under it."""

    def take_share_counts(self, number: int) -> ShareCounts: ...

    def share_left(self, number: int) -> int: ...

    def write_share(self, number: int, tokens: int) -> None: ...


class Advising:
    """Stands between the controller and the cfg while a peer has `overload_control`."""

    def __init__(self, host: ShareHost, signalling: Signalling, counters: Counters) -> None:
        self._host = host
        self._clients, self._servers = signalling.clients, signalling.servers
        self._counters = counters
        self._peers: dict[int, str] = {}
        self._shares: Shares | None = None  # while there is a budget
        self._gauges: set[Series] = set()

    def follow(self, policy: Policy) -> None:
        self._peers = signalling_peers(policy)
        with self._clients.lock():
            for client in map(self._clients.__getitem__, self._clients.in_use(0.0)):
                if client.peer not in self._peers:
                    client.peer = 0
        self._host.write_signalling(policy.generation if self._peers else 0)

    @property
    def is_any_held_back(self) -> bool:
        return bool(self._shares and self._shares.is_any_held_back)

    def divide(self, limits: Limits, now: float) -> Limits:
        """The limits with the budget that is left for all, once the shares have had theirs."""
        if limits.budget is None or not self._peers:
            if self._shares:
                self._shares = None
                for number in self._clients.in_use(now):
                    self._clients[number].limited_until = 0.0
            return limits
        numbers = [n for n in self._clients.in_use(now) if self._clients[n].peer in self._peers]
        counts = {number: self._host.take_share_counts(number) for number in (OTHERS, *numbers)}
        if not self._shares:  # what was counted under an earlier budget is void
            self._shares, counts = Shares(now), dict.fromkeys(counts, ShareCounts())
        buckets, common = self._shares.step(now, counts, limits.budget, limits.rate)
        for number, tokens in buckets.items():
            read, write = self._host.share_left, self._host.write_share
            refill(partial(read, number), partial(write, number), counts[number].left, tokens)
        for number in numbers:
            client, count = self._clients[number], counts[number]
            if advice := self._shares.advise(number, limits.share_read):
                client.rate, client.loss = advice
            client.limited_until = now + _ADVICE_SECONDS if advice else 0.0
            if (excess := -count.left - count.claims) > 0 and (
                peer := self._peers.get(client.peer)
            ):
                self._counters.add((series.PEER_EXCESS, peer), excess)
        return limits._replace(budget=common)

    def take_back(self, tokens: int, now: float) -> None:
        """From the shares: so many were spent in the common budget while they were being moved."""
        if not (tokens and self._shares):
            return
        for number in (OTHERS, *self._clients.in_use(now)):
            if (taken := min(tokens, left := self._host.share_left(number))) > 0:
                self._host.write_share(number, left - taken)
                tokens -= taken

    def report(self, now: float) -> None:
        """Set the gauges."""
        if not (self._peers or self._gauges):
            return
        gauges: Counter[Series] = Counter()
        for client in map(self._clients.__getitem__, self._clients.in_use(now)):
            if now < client.limited_until and (peer := self._peers.get(client.peer)):
                gauges[series.PEER_RATE, peer] += client.rate
        for server in map(self._servers.__getitem__, self._servers.in_use(now)):
            if peer := self._peers.get(server.peer):
                gauges[series.NEXT_HOPS, peer, "limited"] += throttle.is_limited(server, now)
                gauges[series.NEXT_HOPS, peer, "silent"] += throttle.is_silent(server, now)
        for gauge in self._gauges | gauges.keys():
            self._counters.set(gauge, gauges[gauge])
        self._gauges = set(gauges)

    def withdraw_gauges(self) -> None:
        """For a timer that moves to another process."""
        for gauge in self._gauges:
            self._counters.set(gauge, 0)
