"""One row of the benchmark's output."""

from collections.abc import Iterable
from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Figure:
    name: str
    measured: str
    baseline: str = ""
    target: str = ""
    met: bool | None = None
    """None for a figure that is only reported."""


def show(figures: Iterable[Figure]) -> None:
    """Print a Markdown table."""
    print("| Figure | Measured | Baseline | Target | |\n|---|---|---|---|---|")
    for row in figures:
        verdict = {True: "met", False: "MISSED", None: ""}[row.met]
        print(f"| {row.name} | {row.measured} | {row.baseline} | {row.target} | {verdict} |")
    print(flush=True)


def spread(ratios: Iterable[float]) -> str:
    """The least and the most of several turns."""
    ordered = sorted(ratios)
    return f"{ordered[0]:.2f} to {ordered[-1]:.2f} in {len(ordered)} turns"
