"""The pure decision for a known peer, however large the policy."""

from collections.abc import Callable, Iterator
from ipaddress import IPv4Address
from itertools import count, islice
from pathlib import Path
from tempfile import TemporaryDirectory

from bench.figures import Figure, ratios
from bench.machine import BenchError
from bench.options import Options
from bench.publication import publish, user_number, write_users
from bench.stopwatch import FLAT, Batch, in_turns, time_each
from rp_module.decision.judge import Judge
from rp_module.decision.request import Request, Sender
from rp_module.policy.model import Policy

_SIZES = ((10, 10), (1000, 100), (100_000, 10_000))  # users and peers
_BATCH = 500


def _peer_address(index: int) -> str:
    return str(IPv4Address("10.0.0.1") + 256 * index)


def _remembered(number: int, peers: int) -> Request:
    return Request("INVITE", "sip:+12025550100@example.com", Sender(_peer_address(5)), "ets.0")


def _remembered_user(number: int, peers: int) -> Request:
    return _remembered(number, peers)._replace(asserted=f"<tel:{user_number(5)}>")


def _new_callee(number: int, peers: int) -> Request:
    uri = f"sip:+1303{number:07}@example.com"
    return Request("INVITE", uri, Sender(_peer_address(number % peers)), "ets.0")


def _new_parties(number: int, peers: int) -> Request:
    return _new_callee(number, peers)._replace(asserted=f"<tel:+1909{number:07}>")


def _never_seen(number: int, peers: int) -> Request:
    return _new_parties(number, peers)._replace(marks=f"ets.0, x{number}.0")


# Where the callee is new, the requests come from every peer in turn.
_REQUESTS = {
    "remembered": _remembered,
    "remembered-user": _remembered_user,
    "new-callee": _new_callee,
    "new-parties": _new_parties,
    "never-seen": _never_seen,
}
CASES = tuple(_REQUESTS)


def measure(options: Options) -> Iterator[Figure]:
    with TemporaryDirectory(prefix="rp-bench-") as place:
        policies = {peers: _policy(Path(place), users, peers) for users, peers in _SIZES}
    for case in filter(options.wants, CASES):
        batches = [_batch(policy, peers, _REQUESTS[case]) for peers, policy in policies.items()]
        samples = in_turns(batches, options)
        for (users, peers), times in zip(_SIZES, samples, strict=True):
            yield Figure(case, f"{users:,} users and {peers:,} peers", "µs", times, at_most=5)
        growth = ratios(samples[-1], samples[0])
        yield Figure(case, "Largest policy", "times the smallest", growth, at_most=FLAT)


def _policy(directory: Path, users: int, peers: int) -> Policy:
    lines = ["version: 1", "namespaces: [esnet, dsn, ets, wps]", "peers:"]
    terms = "asserts_identity: true, allow: [ets.0]"
    lines += (f"  p{i}: {{addresses: [{_peer_address(i)}], {terms}}}" for i in range(peers))
    lines += ['emergency: {numbers: ["911", "112"]}', write_users(directory, users)]
    return publish(directory / str(peers), "\n".join(lines))


def _batch(policy: Policy, peers: int, request: Callable[[int, int], Request]) -> Batch:
    judge, numbers = Judge(policy), count()
    if (granted := judge.decide(request(0, peers)).granted) != ("ets.0",):
        raise BenchError(f"the peer's call was granted {granted}")
    return lambda: time_each(judge.decide, [request(n, peers) for n in islice(numbers, _BATCH)])
