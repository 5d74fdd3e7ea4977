"""Values over time, from a table: signals, grid frequency, irradiance and load profiles."""

import math
from array import array
from bisect import bisect_right
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from dcn.errors import InputError
from dcn.files.series.extract import read_samples
from dcn.files.series.options import SeriesSettings
from dcn.files.series.samples import GAP_STEPS, Samples, usual_step
from dcn.files.text import count, warn
from dcn.files.toml_file import explain

_LOOKED_AT = 2000
_REGULAR_SHARE = 0.6


@dataclass(frozen=True, slots=True)
class Gap:
    """From the first sample that is missing to the next that is there."""

    start_s: float
    end_s: float
    samples: int
    line: int


@dataclass(frozen=True, slots=True)
class Series:
    """Each value holds until the next. Missing samples are left out, and listed in `gaps`."""

    times_s: Sequence[float]
    values: Sequence[float]
    gaps: tuple[Gap, ...] = ()
    name: str = ""
    """The column's header."""

    def at(self, t_s: float) -> float:
        """Before the first sample it is the first value, and after the last, the last."""
        return self.values[max(bisect_right(self.times_s, t_s) - 1, 0)]

    @property
    def step_s(self) -> float:
        """The usual time between samples; 0 if there is only one."""
        return usual_step(self.times_s)

    @property
    def duration_s(self) -> float:
        """The time of the last sample."""
        return self.times_s[-1]

    @property
    def missing(self) -> int:
        return sum(gap.samples for gap in self.gaps)

    def map(self, change: Callable[[float], float]) -> "Series":
        return replace(self, values=array("d", map(change, self.values)))


def read_series(
    path: Path | str, column: str | int | None = None, start: str | None = None, **options: Any
) -> Series:
    """A column in the file's own unit. `options` are those of SeriesSettings."""
    try:
        settings = SeriesSettings(file=Path(path), column=column, start=start, **options)
    except ValidationError as error:
        raise InputError(explain(error, SeriesSettings)[1]) from None
    return to_series(read_samples(settings))


def to_series(samples: Samples) -> Series:
    """The record, with its first row or `start` at 0 s. Gaps are reported on standard error."""
    series = _assemble(samples)
    if series.gaps:
        _report_gaps(samples.path, series)
    return series


def _is_regular(samples: Samples) -> bool:
    """Only in an evenly spaced record does a longer step mean that rows are absent."""
    steps = [b - a for a, b in pairwise(samples.times[:_LOOKED_AT])]
    even = sum(abs(step - samples.step_s) < samples.step_s / 4 for step in steps)
    return samples.stepped or (len(steps) >= 4 and even > _REGULAR_SHARE * len(steps))


def _assemble(samples: Samples) -> Series:
    """Keep what is from 0 s on, with the sample in force at that time, and find the gaps."""
    times, values, lines = samples.times, samples.values, samples.lines
    zero, step_s = samples.zero_s, samples.step_s
    longest_s = GAP_STEPS * step_s if _is_regular(samples) else math.inf
    kept_times, kept, gaps = array("d"), array("d"), []
    gap_s, gap_line, absent = 0.0, 0, 0
    previous_t = -math.inf
    for index, (t, value) in enumerate(zip(times, values, strict=True)):
        if t - previous_t > longest_s and index:
            if not absent:
                gap_s, gap_line = previous_t + step_s, lines[index]
            absent += round((t - previous_t) / step_s) - 1
        previous_t = t
        if value != value:
            if not absent:
                gap_s, gap_line = t, lines[index]
            absent += 1
            continue
        if absent and t > zero:
            gaps.append(Gap(max(gap_s - zero, 0.0), t - zero, absent, gap_line))
        absent = 0
        if t > zero:
            # Seconds since year 1 are exact to 8 µs, so anything finer is noise.
            kept_times.append(round(t - zero, 4) if (t - zero) % 1 else t - zero)
            kept.append(value)
        else:
            kept_times[:], kept[:] = array("d", [0.0]), array("d", [value])
    if absent:
        gaps.append(Gap(max(gap_s - zero, 0.0), previous_t + step_s - zero, absent, gap_line))
    if not kept:
        raise samples.all_missing()
    return Series(kept_times, kept, tuple(gaps), samples.name)


def _report_gaps(path: Path, series: Series) -> None:
    longest = max(series.gaps, key=lambda gap: gap.end_s - gap.start_s)
    warn(
        path,
        longest.line,
        f"{count(series.missing, 'sample')} missing in {count(len(series.gaps), 'gap')}, "
        f"the longest from {longest.start_s:,.10g} s to {longest.end_s:,.10g} s; "
        + (
            "the value before a gap holds through it"
            if series.times_s[0] == 0
            else f"a gap holds the value before it, and the first comes at {series.times_s[0]:g} s"
        ),
    )
