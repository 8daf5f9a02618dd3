"""A SIP worker's view of the published policy."""

from pathlib import Path

from rp_module.policy.generation import COUNTER, CURRENT, DIRECTORY, map_file, open_generation
from rp_module.policy.model import Policy


class Subscription:
    """Follows the published policy, across forks. Raises `GenerationError` if there is none."""

    def __init__(self, state_dir: Path) -> None:
        directory = state_dir.absolute() / DIRECTORY
        self._path = directory / CURRENT
        self._counter = map_file(directory / COUNTER).cast("Q")
        self._seen = self._counter[0]
        self._policy = open_generation(self._path)

    def current(self) -> Policy:
        """Raises `GenerationError` once for an unusable generation, then keeps to the old one."""
        if self._counter[0] != self._seen:
            self._seen = self._counter[0]
            policy = open_generation(self._path)
            # The file is replaced before the counter moves, so this one may be known already.
            if policy.generation != self._policy.generation:
                self._policy = policy
        return self._policy
