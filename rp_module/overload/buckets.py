"""Fills a token bucket of the cfg's, from which the workers go on taking."""

from collections.abc import Callable


def refill(read: Callable[[], int], write: Callable[[int], None], left: int, tokens: int) -> int:
    """`tokens` was worked out when `left` were left. Those taken since are not given again.

    Returns how many more than `tokens` have been taken.
    """
    present = read()
    tokens -= max(0, left - max(0, present))
    if not 0 < tokens == present:  # a needless write could still undo a worker's
        write(max(0, tokens))
    return max(0, -tokens)
