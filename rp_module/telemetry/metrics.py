"""The Prometheus metrics, put together for each scrape from the workers' counts and the ledger."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple, get_args

from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    HistogramMetricFamily,
    Metric,
)

from rp_module.admission.ledger import ClusterState, PoolView
from rp_module.decision.decision import Outcome
from rp_module.passport.crl_refresh import CrlState
from rp_module.passport.failures import FAILURES
from rp_module.policy.model import Policy
from rp_module.telemetry import series
from rp_module.telemetry.counters import Series

RELOADS = "rp_policy_reloads_total"
_VALUE = ("namespace", "priority")


class Readings(NamedTuple):
    """All that one scrape or status report is made from."""

    policy: Policy
    cluster: ClusterState | None
    counts: Mapping[Series, float] = {}
    pools: Sequence[PoolView] = ()
    table_ages: Mapping[str, float] = {}
    timer_age: float = 0.0
    reload_failing: bool = False
    crls: Mapping[str, CrlState] = {}


def families(readings: Readings) -> Iterator[Metric]:
    policy, counts = readings.policy, readings.counts
    values = [series.level_labels(level) for level in (None, *policy.levels.values())]

    def counter(name: str, text: str, labels: Series, zeros: Iterable[Series]) -> Metric:
        samples = dict.fromkeys(zeros, 0.0)
        samples.update({key[1:]: count for key, count in counts.items() if key[0] == name})
        family = CounterMetricFamily(name, text, labels=labels)
        for label_values, count in samples.items():
            family.add_metric(label_values, count)
        return family

    yield counter(
        series.REQUESTS,
        "Initial requests, under the highest understood value asked for or given.",
        (*_VALUE, "outcome"),
        ((*value, outcome) for value in values for outcome in get_args(Outcome)),
    )
    yield counter(
        series.EMERGENCY,
        "Emergency calls and honoured callbacks, whether or not esnet is listed.",
        ("kind", "outcome"),
        ((kind, outcome) for kind in series.EMERGENCY_KINDS for outcome in get_args(Outcome)),
    )
    yield counter(
        series.PREEMPTIONS,
        "Preempted calls, under the victim's value.",
        ("pool", *_VALUE),
        ((name, *value) for name, pool in policy.pools.items() for value in values
         if pool.preempt != "never"),
    )  # fmt: skip
    for name, text, label, zeros in (
        (series.CALLBACKS, "Requests marked psap-callback.", "result", ("honoured", "removed")),
        (
            series.PASSPORTS,
            "PASSporTs verified, signed, or signed here and reported as failed.",
            "result",
            ("valid", "signed", "reported", *FAILURES),
        ),
        (RELOADS, "Attempts to reload the policy.", "result", ("ok", "failed")),
        (series.ERRORS, "Failures of this module itself.", "stage", series.ERROR_STAGES),
        (series.RECORDS_LOST, "Call records that were lost.", "cause", series.RECORDS_LOST_CAUSES),
    ):
        yield counter(name, text, (label,), ((zero,) for zero in zeros))
    yield counter(series.RECORDS_WRITTEN, "Call records that were written.", (), [()])
    peers = [peer.name for peer in policy.peers.all if peer.overload_control]
    yield counter(
        series.HELD_BACK,
        "Initial requests not sent to a next hop that is overloaded or silent.",
        ("peer", "result"),
        ((peer, result) for peer in peers for result in series.HELD_BACK_RESULTS),
    )
    yield counter(
        series.PEER_EXCESS,
        "Initial requests of a peer that were shed for being beyond its share.",
        ("peer",),
        ((peer,) for peer in peers),
    )
    yield from _signalling_gauges(peers, counts)
    yield from _pool_gauges(readings.pools, values)
    yield _queue_wait(policy, counts)
    yield from _health(readings)
    yield from _crl_gauges(readings.crls)


def _signalling_gauges(peers: Sequence[str], counts: Mapping[Series, float]) -> Iterator[Metric]:
    rates = GaugeMetricFamily(
        series.PEER_RATE, "Requests a second that a peer may send; 0: no limit.", labels=("peer",)
    )
    hops = GaugeMetricFamily(
        series.NEXT_HOPS, "A peer's next hops that are not sent all.", labels=("peer", "state")
    )
    for peer in peers:
        rates.add_metric([peer], counts.get((series.PEER_RATE, peer), 0))
        for state in series.NEXT_HOP_STATES:
            hops.add_metric([peer, state], counts.get((series.NEXT_HOPS, peer, state), 0))
    yield from (rates, hops)


def _pool_gauges(pools: Sequence[PoolView], values: list[tuple[str, str]]) -> Iterator[Metric]:
    labels = ("pool", *_VALUE)
    sessions = GaugeMetricFamily("rp_sessions", "Calls that hold a place.", labels=labels)
    waiting = GaugeMetricFamily("rp_queue_length", "Calls that wait for a place.", labels=labels)
    capacity = GaugeMetricFamily("rp_pool_capacity", "Units in the pool.", labels=("pool",))
    units = GaugeMetricFamily("rp_pool_units", "Units held by this node's calls.", labels=("pool",))
    for pool in pools:
        capacity.add_metric([pool.name], pool.capacity)
        units.add_metric([pool.name], pool.units)
        for family, calls in ((sessions, pool.sessions), (waiting, pool.waiting)):
            samples = dict.fromkeys(values, 0)
            samples.update({series.value_labels(value): count for value, count in calls.items()})
            for value, count in samples.items():
                family.add_metric([pool.name, *value], count)
    yield from (sessions, waiting, capacity, units)


def _queue_wait(policy: Policy, counts: Mapping[Series, float]) -> Metric:
    family = HistogramMetricFamily(
        series.QUEUE_WAIT, "Time in a queue, until a place or a timeout.", labels=("pool",)
    )
    for pool in (name for name, pool in policy.pools.items() if pool.queue):
        total, buckets = 0.0, []
        for bound in series.QUEUE_WAIT_BOUNDS:
            total += counts.get(series.queue_wait_bucket(pool, bound), 0)
            buckets.append(("+Inf" if bound == float("inf") else str(float(bound)), total))
        family.add_metric([pool], buckets, counts.get((series.QUEUE_WAIT, pool, "sum"), 0))
    return family


def _crl_gauges(crls: Mapping[str, CrlState]) -> Iterator[Metric]:
    for name, text, field in (
        ("rp_crl_failing", "1 if the last attempt to get a CRL failed.", "failing"),
        ("rp_crl_age_seconds", "Since its source last gave the CRL in force.", "age"),
        ("rp_crl_next_update_timestamp_seconds", "When the next CRL is due.", "next_update"),
    ):
        family = GaugeMetricFamily(name, text, labels=("source",))
        for source, state in crls.items():
            if (value := getattr(state, field)) is not None:
                family.add_metric([source], float(value))
        yield family


def _health(readings: Readings) -> Iterator[Metric]:
    counts, cluster = readings.counts, readings.cluster
    gauges = [
        ("rp_overload_level", "0 calm, 1 refusing, 2 dropping, 3 shedding the lowest ranks too.",
         counts.get(series.OVERLOAD_LEVEL, 0)),
        ("rp_policy_generation", "Of the policy in force.", counts.get(series.GENERATION, 0)),
        ("rp_policy_reload_failing", "1 if the last reload failed.", readings.reload_failing),
        ("rp_monitor_mode", "1 while the policy changes nothing.", readings.policy.monitor),
        ("rp_timer_age_seconds", "Since the timer process last ran.", readings.timer_age),
    ]  # fmt: skip
    if cluster:
        gauges.append(("rp_cluster_connected", "1 while Redis is in use.", cluster.connected))
        gauges.append(
            ("rp_cluster_nodes", "Live nodes, as this one sees them.", len(cluster.nodes))
        )
    for name, text, value in gauges:
        yield GaugeMetricFamily(name, text, value=float(value))
    ages = GaugeMetricFamily(
        "rp_table_age_seconds", "Since an SQL table was last read whole.", labels=("table",)
    )
    for table, age in readings.table_ages.items():
        ages.add_metric([table], age)
    yield ages
