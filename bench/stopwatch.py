"""Times Python code in this process."""

import gc
import time
from collections.abc import Callable, Iterable, Sequence
from typing import TypeAlias, TypeVar

from bench.options import Options

FLAT = 1.25  # the most that a cost may grow and still count as the same
T = TypeVar("T")
Batch: TypeAlias = Callable[[], float]  # does some operations, and gives microseconds for each


def time_each(operation: Callable[[T], object], inputs: Sequence[T]) -> float:
    """Microseconds of CPU for each input."""
    started = time.process_time()
    for each in inputs:
        operation(each)
    return (time.process_time() - started) * 1e6 / len(inputs)


def in_turns(batches: Iterable[Batch], options: Options) -> list[list[float]]:
    """The samples of each. They take turns within a run, so that drift spoils no ratio."""
    samples: dict[Batch, list[float]] = {batch: [] for batch in batches}
    gc.collect()
    gc.freeze()  # as a server does before it forks
    for batch in samples:
        batch()
    for _ in range(options.runs):
        totals, turns = dict.fromkeys(samples, 0.0), 0
        end = time.monotonic() + options.seconds / (1 if options.profile else 6)
        while not turns or time.monotonic() < end:
            turns += 1
            for batch in samples:
                totals[batch] += batch()
        for batch, total in totals.items():
            samples[batch].append(total / turns)
    gc.unfreeze()
    return list(samples.values())
