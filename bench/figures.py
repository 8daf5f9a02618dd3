"""Measured figures: their targets, their Markdown table and their file."""

import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from statistics import median
from typing import Any


@dataclass(frozen=True)
class Figure:
    """`ours` and `baseline` hold one sample for each run."""

    case: str
    name: str
    unit: str
    ours: Sequence[float]
    baseline: Sequence[float] = ()
    at_least: float | None = None
    at_most: float | None = None
    doubts: Sequence[str] = ()  # any of them voids the figure
    details: dict[str, Any] = field(default_factory=dict)  # for the file alone

    @property
    def target(self) -> str:
        bounds = (("≥", self.at_least), ("≤", self.at_most))
        return ", ".join(f"{sign} {bound:g}" for sign, bound in bounds if bound is not None)

    @property
    def verdict(self) -> str:
        if self.doubts:
            return "void"
        if not self.target:
            return ""
        value = median(self.ours)
        too_low = self.at_least is not None and value < self.at_least
        too_high = self.at_most is not None and value > self.at_most
        return "**missed**" if too_low or too_high else "met"


def ratios(numerators: Sequence[float], denominators: Sequence[float]) -> list[float]:
    return [one / other for one, other in zip(numerators, denominators, strict=True)]


def markdown(figures: Sequence[Figure]) -> str:
    lines = [
        "| Case | Figure | Ours: median (range) | Baseline | Target | Result |",
        "|---|---|---|---|---|---|",
    ]
    for figure in figures:
        name = f"{figure.name}, {figure.unit}" if figure.unit else figure.name
        cells = (figure.case, name, _spread(figure.ours), _spread(figure.baseline))
        lines.append(f"| {' | '.join((*cells, figure.target, figure.verdict))} |")
    doubts = dict.fromkeys(f"- Void, {f.case}: {doubt}." for f in figures for doubt in f.doubts)
    return "\n".join([*lines, "", *doubts] if doubts else lines)


def merge_into(path: Path, scenario: str, figures: Sequence[Figure], run: dict[str, Any]) -> None:
    """Replaces the cases that were measured, and keeps the others."""
    results = json.loads(path.read_text()) if path.exists() else {}
    cases: dict[str, Any] = {}
    for figure in figures:
        fields = asdict(figure) | {"verdict": figure.verdict.strip("*")}
        cases.setdefault(fields.pop("case"), {"run": run, "figures": []})["figures"].append(fields)
    results.setdefault(scenario, {}).update(cases)
    path.write_text(json.dumps(results, ensure_ascii=False) + "\n")


def _spread(samples: Sequence[float]) -> str:
    if not samples:
        return ""
    if min(samples) == max(samples):
        return _number(samples[0])
    return f"{_number(median(samples))} ({_number(min(samples))} to {_number(max(samples))})"


def _number(value: float) -> str:
    if abs(value) >= 100 or value % 1 == 0:
        return f"{value:,.0f}"
    return f"{value:.2f}" if abs(value) >= 2 else f"{value:.3f}"
