"""CPU per whole call, beside the same relay without the module."""

from collections.abc import Iterator

from bench.figures import Figure, ratios
from bench.options import Options
from bench.servers import Setup
from bench.side_by_side import RATE, compare
from bench.traffic import POLICY, ordinary_calls, pooled_policy, priority_calls

CASES = ("control", "unmarked", "marked", "pool", "serve")


def measure(options: Options, host: str = "kamailio") -> Iterator[Figure]:
    plain, ours = Setup(host=host), Setup(POLICY, host)
    unmarked, marked = ordinary_calls(RATE, options.seconds), priority_calls(RATE, options.seconds)
    for case, setup, baseline, calls, least, most in (
        ("control", plain, plain, unmarked, 0.98, 1.02),
        ("unmarked", ours, plain, unmarked, None, 1.10),
        ("marked", ours, plain, marked, None, 1.25),
        ("pool", Setup(pooled_policy(), host), plain._replace(dialogs=True), marked, None, 1.35),
        ("serve", ours._replace(whole_proxy=True), plain, unmarked, None, None),
    ):
        if not options.wants(case):
            continue
        cost, base = compare(setup, baseline, calls, options)
        doubts = cost.doubts + base.doubts
        yield Figure(case, "CPU per call", "µs", cost.cpu_us, base.cpu_us, doubts=doubts)
        ratio = ratios(cost.cpu_us, base.cpu_us)
        yield Figure(case, "CPU", "times the baseline", ratio, (), least, most, doubts)
