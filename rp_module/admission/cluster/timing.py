"""How long a cluster's nodes wait for Redis and for one another."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Timing:
    """The waits and intervals of a cluster, in seconds."""

    request: float = 0.075  # a request's wait for Redis, connecting included
    linger: float = 0.002  # the timer's wait for a reply before it returns to its other work
    silence: float = 1.0  # how long the timer keeps coming back for that reply
    notifications: float = 0.025  # between looks for places freed and victims chosen
    heartbeat: float = 0.5
    lease: float = 10.0  # a node that is silent for this long loses its places
    watch: float = 2.0  # how long a name must show no heartbeat before another node may take it
    retry: float = 0.5  # between attempts to reach Redis
    sentinel: float = 3.0  # between checks that the Sentinels still name the same master
    settle: float = 3.0  # the most that a returning node waits for the others to report
    victims: float = 0.5  # the most that a preemptor waits for its victims to be told
