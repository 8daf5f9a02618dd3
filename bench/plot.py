"""Priority success against offered load, for both servers."""

from collections.abc import Mapping
from pathlib import Path
from statistics import median

import matplotlib
from matplotlib.figure import Figure as Canvas

from bench.figures import Figure


def plot_storm(sweep: Mapping[float, Figure], capacity: float, path: Path) -> None:
    canvas = Canvas(figsize=(7, 4), layout="constrained")
    axes = canvas.subplots()
    loads = list(sweep)
    for label, colour, style, runs in (
        ("Kamailio with the module", "#0072b2", "o-", [f.ours for f in sweep.values()]),
        ("Kamailio alone", "#d55e00", "x--", [f.baseline for f in sweep.values()]),
    ):
        axes.plot(loads, list(map(median, runs)), style, color=colour, label=label)
        lowest, highest = list(map(min, runs)), list(map(max, runs))
        axes.fill_between(loads, lowest, highest, color=colour, alpha=0.15, linewidth=0)
    axes.set_xscale("log")
    axes.minorticks_off()
    axes.set_xticks(loads, [f"{x:g}" + "\n(void)" * bool(f.doubts) for x, f in sweep.items()])
    axes.set_ylim(0, 104)
    axes.set_xlabel(f"Offered load, in multiples of capacity ({capacity:,.0f} calls a second)")
    axes.set_ylabel("Priority calls answered within 1 s (%)")
    axes.grid(alpha=0.3)
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(loc="lower left", frameon=False, title="Median and range", alignment="left")
    # The same figures give the same file.
    with matplotlib.rc_context({"svg.hashsalt": "storm", "svg.fonttype": "none"}):
        canvas.savefig(path, metadata={"Date": None})
