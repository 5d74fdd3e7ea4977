"""A record's samples in the order of time, before the missing ones are left out."""

import math
from array import array
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice, pairwise
from pathlib import Path
from statistics import median_low

from dcn.errors import InputError
from dcn.files.tables.units import Unit
from dcn.files.text import count, fault, quote, warn

GAP_STEPS = 1.75
"""Rows further apart than this many steps have a row missing between them, and not mere jitter."""

_LOOKED_AT = 2000
_STRAY_SHARE = 0.01


def usual_step(times: Sequence[float]) -> float:
    steps = list(islice((b - a for a, b in pairwise(times) if b > a), _LOOKED_AT))
    return round(median_low(steps), 6) if steps else 0.0


@dataclass
class Samples:
    path: Path
    times: "array[float]"
    values: "array[float]"
    """NaN where one is missing."""
    lines: "array[int]"
    zero_s: float
    """The time that becomes 0 s."""
    step_s: float
    own_step_s: float
    """By the file's own times, which step_s may play at another pace."""
    stepped: bool
    """The user has said that the rows are evenly spaced."""
    name: str = ""
    unit: Unit | None = None
    """What the file says that the values are in."""

    def present(self) -> list[float]:
        values = [value for value in self.values if value == value]
        if not values:
            raise self.all_missing()
        return values

    def all_missing(self) -> InputError:
        cause = f"every value of {quote(self.name or 'the column')} is missing"
        return fault(self.path, self.lines[0], cause)

    def scale(self, factor: float) -> None:
        if factor != 1:
            # Rounding undoes the binary error of the product, so that 7% is 0.07 exactly.
            self.values = array("d", [float(f"{value * factor:.15g}") for value in self.values])

    def drop_strays(self, low: float, high: float, what: str) -> bool:
        """Make gaps of values outside these bounds. False if they are too many to be strays.

        A logger's faults are rare, or all the same code. The wrong unit gives many of every size.
        """
        rows = [n for n, value in enumerate(self.values) if value < low or value > high]
        if not rows:
            return True
        total, codes = len(self.present()), {self.values[n] for n in rows}
        if 2 * len(rows) >= total or len(codes) > max(1, _STRAY_SHARE * total):
            return False
        first = min(rows, key=self.lines.__getitem__)
        more = f", as {count(len(rows) - 1, 'other')} like it" if len(rows) > 1 else ""
        what = f"{self.values[first]:g} is no {what}, so it counts as missing{more}"
        warn(self.path, self.lines[first], what)
        for n in rows:
            self.values[n] = math.nan
        return True

    def span(self) -> str:
        values = self.present()
        return f"the values run from {min(values):g} to {max(values):g}"

    def line_outside(self, low: float, high: float) -> int | None:
        pairs = zip(self.lines, self.values, strict=True)
        return min((line for line, value in pairs if value < low or value > high), default=None)

    def unit_fault(self, cause: str) -> InputError:
        return fault(self.path, None, f"{self.unit_text()}{cause}")

    def unit_text(self) -> str:
        column = f"column {quote(self.name)}" if self.name else "the record"
        return f"{column} is in {quote(self.unit.text if self.unit else '')}"

    def interval_h(self) -> float:
        """The time over which each row's energy was gathered."""
        steps = [b - a for a, b in pairwise(self.times)]
        short = any(step < self.step_s / GAP_STEPS for step in steps)
        long = sum(step > self.step_s * GAP_STEPS for step in steps)
        if not self.step_s or short or long > max(1, len(steps) / 5):
            raise self.unit_fault(
                ", an energy for each interval, but the rows are not evenly spaced"
            )
        return self.own_step_s / 3600
