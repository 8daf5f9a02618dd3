"""The names under which workers count. No label value comes from the wire."""

from rp_module.policy.model import Level
from rp_module.telemetry.counters import Series

REQUESTS = "rp_requests_total"
EMERGENCY = "rp_emergency_calls_total"
EMERGENCY_KINDS = ("emergency", "callback")
LOST_OUTCOMES = ("shed", "blocked", "timeout")
PREEMPTIONS = "rp_preemptions_total"
CALLBACKS = "rp_callbacks_total"
PASSPORTS = "rp_passports_total"
ERRORS = "rp_errors_total"
HELD_BACK = "rp_peer_held_back_total"
HELD_BACK_RESULTS = ("diverted", "refused")
NEXT_HOPS = "rp_peer_next_hops"
NEXT_HOP_STATES = ("limited", "silent")
PEER_RATE = "rp_peer_allowed_rate"
PEER_EXCESS = "rp_peer_excess_total"
RECORDS_WRITTEN = "rp_records_written_total"
RECORDS_LOST = "rp_records_lost_total"
RECORDS_LOST_CAUSES = ("queue", "file")
QUEUE_WAIT = "rp_queue_wait_seconds"
QUEUE_WAIT_BOUNDS = (0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 120, 300, float("inf"))
ERROR_STAGES = (
    "request",
    "response",
    "branch",
    "failure",
    "admission",
    "timer",
    "policy",
    "signalling",
    "records",
)

# Set by the timer process alone.
HEARTBEAT: Series = ("heartbeat",)
GENERATION: Series = ("generation",)
OVERLOAD_LEVEL: Series = ("overload_level",)
LOWEST_RANK_SERVED: Series = ("lowest_rank_served",)


def level_labels(level: Level | None) -> tuple[str, str]:
    return (level.namespace, level.priority) if level else ("none", "none")


def value_labels(value: str) -> tuple[str, str]:
    """For a granted r-value, or the empty one of an unmarked call."""
    namespace, _, priority = value.partition(".")
    return namespace or "none", priority or "none"


def queue_wait_bucket(pool: str, seconds: float) -> Series:
    return QUEUE_WAIT, pool, str(next(bound for bound in QUEUE_WAIT_BOUNDS if seconds <= bound))
