"""The storms: who floods the proxy, and who must get through."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from bench import forgeries
from bench.capacity import LEAD_IN, lead_in, storm_setup
from bench.load import Stream
from bench.servers import Setup
from bench.subscriber import HTDIGEST
from bench.traffic import (
    CARRIER_URIS,
    PEER,
    POLICY,
    PRIORITY_MARK,
    USERS_MARK,
    ordinary_calls,
    pooled_policy,
    priority_calls,
)

SWEEP = {"0.6x": 0.6, "0.8x": 0.8, "1x": 1.0, "2x": 2.0, "5x": 5.0, "10x": 10.0}
AFTERMATH = 3.0  # seconds
_PRIORITY_SHARE, _EMERGENCY_SHARE = 0.05, 0.02  # of capacity
_STRANGERS = 50_000
_LINES, _PREEMPTING_SHARE = 500, 0.01


def _unmarked(flood: Stream, port: int) -> Stream:
    return flood


def _forged_marks(flood: Stream, port: int) -> Stream:
    return replace(flood, name="flood", sources=_STRANGERS, headers=PRIORITY_MARK)


def _forged_through_peer(flood: Stream, port: int) -> Stream:
    """The peer that brings the real priority calls passes on its callers' false claims."""
    claim = "Resource-Priority: dsn.flash\r\nP-Asserted-Identity: <sip:+1303555#@example.com>\r\n"
    return replace(flood, name="flood", source=PEER, sources=1, headers=claim)


def _forged_tags(flood: Stream, port: int) -> Stream:
    route = f"Route: <sip:127.0.0.1:{port};lr;rpriority={'0' * 20}>\r\n"
    return replace(flood, name="flood", sources=_STRANGERS, forged_route=route)


def _bad_credentials(flood: Stream, port: int) -> Stream:
    headers = PRIORITY_MARK + forgeries.FALSE_CREDENTIALS
    return replace(_forged_marks(flood, port), headers=headers)


def _bad_passports(flood: Stream, port: int) -> Stream:
    headers = PRIORITY_MARK + forgeries.false_passport()
    return replace(_forged_marks(flood, port), user=forgeries.CALLEE, uris=(), headers=headers)


def _one_source_dials_911(flood: Stream, port: int) -> Stream:
    return replace(flood, name="flood", sources=1, user="911", uris=())


def _through_peer(flood: Stream, port: int) -> Stream:
    """Ordinary calls, from the peer that brings the priority and the emergency calls."""
    return replace(flood, source=PEER, sources=1)


def watched_seconds(seconds: float) -> float:
    """The last watched call has its whole second in the storm."""
    return max(seconds - 1, seconds / 2)


class Storm(NamedTuple):
    multiple: float  # of capacity, priority calls included
    disguise: Callable[[Stream, int], Stream] = _unmarked  # is given the proxy's port
    retransmits: bool = False
    aftermath: bool = False
    priority_target: float | None = 99.9
    ordinary_target: float | None = None
    subscriber: bool = False  # who calls too, so ours is the whole proxy
    full_pool: bool = False  # every call stays up, so each priority call must preempt one

    def setup(self, host: str) -> Setup:
        signers = forgeries.passport_policy() if self.disguise is _bad_passports else ""
        ours = storm_setup(pooled_policy(_LINES) if self.full_pool else POLICY + signers, host)
        if self.subscriber:
            return Setup(ours.policy, host, whole_proxy=True, htdigest=HTDIGEST)
        return ours

    def streams(self, capacity: float, seconds: float, port: int) -> list[Stream]:
        watched = watched_seconds(seconds)
        streams = [priority_calls(capacity * _PRIORITY_SHARE, watched, LEAD_IN)]
        flood = ordinary_calls(capacity * (self.multiple - _PRIORITY_SHARE), seconds, LEAD_IN)
        streams += [lead_in(capacity), self.disguise(replace(flood, uris=CARRIER_URIS), port)]
        rate = capacity * _EMERGENCY_SHARE
        if self.disguise is _through_peer:
            streams.append(Stream("emergency", rate, watched, LEAD_IN, PEER, user="911"))
        if self.disguise is _one_source_dials_911:
            streams.append(Stream("emergency", rate, watched, LEAD_IN, "127.2.0.1", 1000, "911"))
        if self.aftermath:
            calm = ordinary_calls(capacity / 2, AFTERMATH, LEAD_IN + seconds)
            streams.append(replace(calm, name="aftermath"))
        if self.full_pool:
            streams[0] = replace(streams[0], rate=capacity * _PREEMPTING_SHARE, headers=USERS_MARK)
            streams = [replace(stream, hold=2 * (LEAD_IN + seconds)) for stream in streams]
        return [replace(stream, retransmits=self.retransmits) for stream in streams]


STORMS = {
    "0.6x": Storm(0.6),
    "0.8x": Storm(0.8),
    "1x": Storm(1),
    "2x": Storm(2, ordinary_target=70),
    "5x": Storm(5, aftermath=True, ordinary_target=35),
    "10x": Storm(10, priority_target=None),
    "2x-retransmitting": Storm(2, retransmits=True),
    "5x-retransmitting": Storm(5, retransmits=True),
    "2x-full-pool": Storm(2, full_pool=True),
    "5x-full-pool": Storm(5, full_pool=True),
    "forged-marks": Storm(3, _forged_marks),
    "forged-through-peer": Storm(3, _forged_through_peer),
    "forged-tags": Storm(3, _forged_tags),
    "bad-credentials": Storm(3, _bad_credentials, subscriber=True),
    "bad-passports": Storm(3, _bad_passports),
    "5x-subscriber": Storm(5, subscriber=True),
    "5x-through-peer": Storm(5, _through_peer),
    "911-flood": Storm(3, _one_source_dials_911),
}
