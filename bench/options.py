"""What the command line asked for."""

from typing import NamedTuple


class Options(NamedTuple):
    seconds: float
    runs: int
    rate: float
    calls: int
    users: int
    only: tuple[str, ...]
    capacity: float | None
    profile: bool

    def wants(self, case: str) -> bool:
        return not self.only or case in self.only
