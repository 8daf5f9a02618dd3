"""The IANA registry of Resource-Priority namespaces."""

from dataclasses import dataclass
from typing import Literal

Algorithm = Literal["preemption", "queue"]


@dataclass(frozen=True, slots=True)
class Namespace:
    """A set of priority levels, and whether its calls preempt or queue."""

    name: str
    levels: tuple[str, ...]  # lowest first
    algorithm: Algorithm

    @property
    def values(self) -> tuple[str, ...]:
        """Its r-values, lowest first."""
        return tuple(f"{self.name}.{level}" for level in self.levels)


def _rising(count: int) -> tuple[str, ...]:
    return tuple(str(level) for level in range(count))


_DSN = ("routine", "priority", "immediate", "flash", "flash-override")
_ZERO_HIGHEST = _rising(5)[::-1]

REGISTERED: dict[str, Namespace] = {
    namespace.name: namespace
    for namespace in (
        # RFC 4412
        Namespace("dsn", _DSN, "preemption"),
        Namespace("drsn", (*_DSN, "flash-override-override"), "preemption"),
        Namespace("q735", _ZERO_HIGHEST, "preemption"),
        Namespace("ets", _ZERO_HIGHEST, "queue"),
        Namespace("wps", _ZERO_HIGHEST, "queue"),
        # RFC 5478
        *(
            Namespace(f"{network}-{domain:06}", _rising(10), "preemption")
            for network in ("dsn", "drsn", "rts", "crts")
            for domain in range(10)
        ),
        # RFC 7135
        Namespace("esnet", _rising(5), "queue"),
        # RFC 8101
        Namespace("mcpttp", _rising(16), "preemption"),
        Namespace("mcpttq", _rising(16), "queue"),
    )
}

# The one value that displaces its equal (RFC 4412 section 10.3).
PREEMPTS_ITS_EQUAL = "drsn.flash-override-override"
