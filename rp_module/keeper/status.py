"""What `rpctl status --json` prints."""

from collections.abc import Mapping
from typing import Any

from rp_module.admission.ledger import Holder, PoolView
from rp_module.calls.states import CallState
from rp_module.keeper.calls import Description
from rp_module.telemetry import series
from rp_module.telemetry.counters import Series
from rp_module.telemetry.metrics import Readings

MOST_CALLS_SHOWN = 200  # for each pool
_PARTIES = ("caller", "callee", "peer")


def status_of(
    readings: Readings,
    pools: list[PoolView],
    holders: list[Holder],
    descriptions: Mapping[tuple[str, str], Description],
    now: float,
) -> dict[str, Any]:
    policy, counts = readings.policy, readings.counts
    per = {name: pool.per for name, pool in policy.pools.items()}

    def calls(pool: str, waiting: bool) -> list[dict[str, Any]]:
        in_pool = (holder for holder in sorted(holders, key=order) if holder.pool == pool)
        return [
            _call(h, descriptions.get((h.node, h.key), {}), per.get(pool), now)
            for h in in_pool
            if (h.state is CallState.WAITING) == waiting
        ]

    def order(holder: Holder) -> tuple[int, float]:
        level = policy.levels.get(holder.value)
        return -level.rank if level else 0, holder.since

    def emergency_calls(outcome: str) -> int:
        keys = ((series.EMERGENCY, kind, outcome) for kind in series.EMERGENCY_KINDS)
        return int(sum(counts.get(key, 0) for key in keys))

    shed = sum(n for key, n in counts.items() if key[0] == series.REQUESTS and key[-1] == "shed")
    return {
        "mode": "monitor" if policy.monitor else "enforce",
        "generation": int(counts.get(series.GENERATION, 0)),
        "timer_age": round(readings.timer_age, 3),
        "overload": {
            "level": int(counts.get(series.OVERLOAD_LEVEL, 0)),
            "lowest_rank_served": int(counts.get(series.LOWEST_RANK_SERVED, 1)),
            "shed": int(shed),
        },
        "signalling": [
            _peer(peer.name, counts) for peer in policy.peers.all if peer.overload_control
        ],
        "emergency": {outcome: emergency_calls(outcome) for outcome in series.LOST_OUTCOMES},
        "cluster": readings.cluster._asdict() if readings.cluster else None,
        "table_ages": readings.table_ages,
        "pools": [
            {
                "name": pool.name,
                "capacity": pool.capacity,
                "per_callee": per.get(pool.name) == "callee",
                "per": per.get(pool.name),
                "units": pool.units,
                "sessions": sum(pool.sessions.values()),
                "waiting": sum(pool.waiting.values()),
                "holders": calls(pool.name, waiting=False),
                "queue": calls(pool.name, waiting=True),
            }
            for pool in pools
        ],
    }


def records_status(readings: Readings, problem: str) -> dict[str, Any] | None:
    if not readings.policy.records:
        return None
    counts = readings.counts
    return {
        "file": readings.policy.records,
        "written": int(counts.get((series.RECORDS_WRITTEN,), 0)),
        "lost": int(sum(n for key, n in counts.items() if key[0] == series.RECORDS_LOST)),
        "problem": problem or None,
    }


def _peer(name: str, counts: Mapping[Series, float]) -> dict[str, Any]:
    def count(metric: str, *labels: str) -> int:
        return int(counts.get((metric, name, *labels), 0))

    return {
        "peer": name,
        "allowed_rate": count(series.PEER_RATE) or None,
        "excess": count(series.PEER_EXCESS),
        **{state: count(series.NEXT_HOPS, state) for state in series.NEXT_HOP_STATES},
        **{result: count(series.HELD_BACK, result) for result in series.HELD_BACK_RESULTS},
    }


def _call(holder: Holder, description: Description, per: str | None, now: float) -> dict[str, Any]:
    # The party that picks the call's part of a divided pool is shown as the pool knows it.
    is_pattern = per == "caller" and "*" in holder.party
    parties = description | ({per: holder.party} if per and holder.party and not is_pattern else {})
    return {
        "call_id": holder.call_id,
        "value": holder.value or None,
        "units": holder.units,
        "state": holder.state.name.lower(),
        "seconds": round(max(0.0, now - holder.since), 1),
        **{name: parties.get(name) for name in _PARTIES},
        "counted_as": holder.party if is_pattern else None,
        "node": holder.node or None,
    }
