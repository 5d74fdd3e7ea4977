"""Values over time, from a table: signals, grid frequency, irradiance and load profiles."""

import datetime
import math
from array import array
from bisect import bisect_right
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from operator import itemgetter
from pathlib import Path
from statistics import median
from typing import Annotated, Any

from pydantic import BeforeValidator, Field, PlainValidator, ValidationError

from dcn.errors import InputError
from dcn.files.series.layout import Layout, find_layout, is_comment
from dcn.files.series.timeline import read_elapsed, start_time
from dcn.files.series.times import DAY_S, DateOrder, order_dates, read_stamps, split_stamp
from dcn.files.tables.numbers import NO_READING, SENTINELS, decimal_mark, is_number, parse_number
from dcn.files.tables.table import HEAD_ROWS, Row, Table, TableFile, read_table
from dcn.files.text import count, fault, listing, quote, warn
from dcn.files.toml_file import explain

MAX_VALUE = 1e12
_MAX_FOOTER_ROWS = 50


def _column(given: object) -> object:
    if isinstance(given, bool) or not isinstance(given, str | int | datetime.date):
        raise ValueError("give the column's name, or its number from 1")
    return given if isinstance(given, int) else str(given)


Column = Annotated[str | int, PlainValidator(_column)]


class SeriesSettings(TableFile):
    column: Column | None = None
    time_column: Column | None = None
    step_s: float | None = Field(default=None, ge=1e-3, le=DAY_S)
    """The time between rows. It replaces any times in the file."""
    start: Annotated[str, BeforeValidator(str)] | None = None
    """What becomes 0 s: a time of day, a date and time, or seconds after the first row."""
    date_order: DateOrder | None = None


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
        return _usual_step(self.times_s)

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
    """`load_series` for callers with no settings file. `options` are those of SeriesSettings."""
    try:
        settings = SeriesSettings(file=Path(path), column=column, start=start, **options)
    except ValidationError as error:
        raise InputError(explain(error, SeriesSettings)[1]) from None
    return load_series(settings)


def load_series(settings: SeriesSettings) -> Series:
    """The record, with its first row or `start` at 0 s. Gaps are reported on standard error."""
    table, layout = read_table(
        settings, lambda table: find_layout(table, settings.column, settings.time_column)
    )
    lines, stamps, cells = _collect(table, layout)
    times = _times(table, layout, settings, stamps, lines)
    del stamps
    if len(layout.values) > 1:
        times, cells, lines = _join_days(table, layout, settings, times, cells, lines)
    values = _numbers(table, cells, lines)
    del cells
    if len(times) > 2 and times[0] > times[1] > times[-1]:
        for newest_first in (times, values, lines):
            newest_first.reverse()
    step_s = _usual_step(times)
    zero = times[0]
    if settings.start is not None:
        zero = start_time(table.path, times, step_s, settings.start, bool(layout.stamp))
    name = layout.name(layout.values[0]) if len(layout.values) == 1 else ""
    series = _assemble(table.path, times, values, lines, zero, step_s, name)
    if series.gaps:
        _report_gaps(table.path, series)
    return series


def _collect(table: Table, layout: Layout) -> tuple["array[int]", list[str], list[str]]:
    """Each data row's line, its time as text, and its value or values."""
    lines, stamps, values = array("i"), [], []
    tail: deque[Row] = deque(maxlen=_MAX_FOOTER_ROWS)
    needed = max(layout.values + layout.time_columns) + 1
    stamp_of = _stamp_reader(layout)
    columns, column = layout.values, layout.values[0]
    first_line, width, several = layout.first_line, layout.width, len(columns) > 1
    for row in table.rows():
        line, cells = row
        if line < first_line:
            continue
        if not cells[0][:1].isdigit() and (is_comment(cells) or _is_header(cells, layout)):
            continue
        if len(cells) < needed:
            cells = cells + [""] * needed
        elif len(cells) > width and layout.holds_data(cells):
            table.refuse_overflow(row, width)
        tail.append(row)
        lines.append(line)
        stamps.append(stamp_of(cells).strip())
        if several:
            values.extend([cells[each] for each in columns])
        else:
            values.append(cells[column])
    footer: Row | None = None
    while len(tail) > 1 and not layout.holds_data(tail[-1][1]):
        footer = tail.pop()
        del lines[-1], stamps[-1], values[-len(columns) :]
    if footer:
        table.warn_of_footer(footer)
    if not lines:
        raise fault(table.path, None, "there are no rows of data")
    return lines, stamps, values


def _is_header(cells: list[str], layout: Layout) -> bool:
    """Files that were joined end to end repeat it."""
    header = layout.header
    return bool(header) and cells[-1].strip() == header[-1] and [c.strip() for c in cells] == header


def _stamp_reader(layout: Layout) -> Callable[[list[str]], str]:
    def from_calendar(cells: list[str]) -> str:
        parts = [cells[column].strip().zfill(2) for column in layout.calendar] + ["00", "00"]
        return "{}-{}-{} {}:{}:{}".format(*parts)

    if layout.calendar:
        return from_calendar
    if len(layout.stamp) == 2:
        date, clock = layout.stamp
        return lambda cells: f"{cells[date]} {cells[clock].strip()}"
    if layout.time_columns:
        return itemgetter(layout.time_columns[0])
    return lambda cells: ""


def _times(
    table: Table, layout: Layout, settings: SeriesSettings, stamps: list[str], lines: Sequence[int]
) -> "array[float]":
    order = settings.date_order or layout.date_order
    stamped = bool(layout.stamp or layout.calendar)
    if settings.step_s is not None:
        if not layout.time_columns and (skipped := lines[-1] - lines[0] + 1 - len(lines)):
            line = next(a + 1 for a, b in pairwise(lines) if b > a + 1)
            what = f"skipped {count(skipped, 'blank row')}; if a sample is missing, write N/A there"
            warn(table.path, line, what)
        # The file's clock matters only for finding `start`.
        anchored = stamped and settings.start is not None
        first = read_stamps(table.path, stamps[:1], lines, order)[0] if anchored else 0.0
        return array("d", [first + index * settings.step_s for index in range(len(lines))])
    if stamped:
        return read_stamps(table.path, stamps, lines, order)
    if layout.elapsed is not None:
        numbers = _numbers(table, stamps, lines, sentinels=frozenset())
        return read_elapsed(table.path, numbers, lines, layout.elapsed_unit)
    other = ", or time_column to the column of seconds" if layout.kinds.count("number") > 1 else ""
    raise fault(
        table.path, None, f"there are no times: set step_s, the seconds between rows{other}"
    )


def _join_days(
    table: Table,
    layout: Layout,
    settings: SeriesSettings,
    clock: Sequence[float],
    cells: list[str],
    lines: "array[int]",
) -> tuple["array[float]", list[str], "array[int]"]:
    """A column a day as one record, if each day runs into the next."""
    names = [layout.name(column) for column in layout.values]
    dates = [split_stamp(name)[0] for name in names]
    ordinals = order_dates(table.path, dict.fromkeys(dates, 0), settings.date_order)
    if clock[-1] - clock[0] + _usual_step(clock) < DAY_S - 1e-3:
        cause = f"each column is a part of a day: set column to one of {listing(names)}"
        raise fault(table.path, None, cause)
    # A last row at 24:00 is the next column's first.
    rows = bisect_right(clock, clock[0] + DAY_S - 1e-3)
    times, joined = array("d"), []
    for day, index in sorted((ordinals[date], index) for index, date in enumerate(dates)):
        times.extend([day * DAY_S + t for t in clock[:rows]])
        joined += cells[index :: len(names)][:rows]
    return times, joined, lines[:rows] * len(names)


def _numbers(
    table: Table, cells: list[str], lines: Sequence[int], sentinels: frozenset[float] = SENTINELS
) -> "array[float]":
    """The cells as numbers, with NaN for those that are marked as missing."""
    sample = cells[:: len(cells) // 2000 + 1]
    mark = decimal_mark(table, sample)
    if mark is None:
        mark = decimal_mark(
            table, (cell for _, row in table.head[-HEAD_ROWS // 2 :] for cell in row)
        )
    quick = mark or ("," if table.delimiter == ";" else ".")
    numbers = array("d")
    for cell in cells:
        # float() does for nearly every cell, at a tenth of the cost of the full rules.
        try:
            number = float(cell if quick == "." else cell.replace(".", "x").replace(",", "."))
        except ValueError:
            number = math.nan
        if not -MAX_VALUE * 10 <= number <= MAX_VALUE * 10 or "_" in cell:
            try:
                number = _careful_number(table, cell.strip(), mark)
            except ValueError as error:
                raise fault(table.path, lines[len(numbers)], str(error)) from None
        numbers.append(math.nan if number in sentinels else number)
    return numbers


def _careful_number(table: Table, cell: str, mark: str | None) -> float:
    if cell.lower() in NO_READING:
        return math.nan
    if cell.endswith("%") and is_number(cell):
        return parse_number(table, cell[:-1], mark) / 100
    number = parse_number(table, cell, mark)
    if abs(number) > MAX_VALUE * 10:
        raise ValueError(f"{quote(cell)} is too large to be a reading")
    return number


def _usual_step(times: Sequence[float]) -> float:
    steps = [b - a for a, b in pairwise(times[:2000]) if b > a]
    return round(median(steps), 6) if steps else 0.0


def _assemble(
    path: Path,
    times: Sequence[float],
    values: Sequence[float],
    lines: Sequence[int],
    zero: float,
    step_s: float,
    name: str,
) -> Series:
    """Keep what is from `zero` on, with the sample in force at that time, and find the gaps."""
    steps = [b - a for a, b in pairwise(times[:2000])]
    regular = len(steps) >= 4 and sum(abs(s - step_s) < step_s / 4 for s in steps) > 0.6 * len(
        steps
    )
    longest_s = 1.75 * step_s if regular else math.inf
    kept_times, kept, gaps = array("d"), array("d"), []
    gap_s, gap_line, absent = 0.0, 0, 0
    previous_t, previous_value = -math.inf, math.nan
    for index, (t, value) in enumerate(zip(times, values, strict=True)):
        if t <= previous_t:
            if t == previous_t and str(value) == str(previous_value):
                continue
            raise fault(
                path,
                lines[index],
                f"the time {'repeats' if t == previous_t else 'goes back'}: sort the rows, "
                "or if they are evenly spaced, set step_s, the seconds between them",
            )
        if t - previous_t > longest_s and index:
            if not absent:
                gap_s, gap_line = previous_t + step_s, lines[index]
            absent += round((t - previous_t) / step_s) - 1
        previous_t, previous_value = t, value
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
            kept_times.append((t - zero) if t.is_integer() else round(t - zero, 4))
            kept.append(value)
        else:
            kept_times[:], kept[:] = array("d", [0.0]), array("d", [value])
    if absent:
        gaps.append(Gap(max(gap_s - zero, 0.0), previous_t + step_s - zero, absent, gap_line))
    if not kept:
        raise fault(path, lines[0], f"every value of {quote(name or 'the column')} is missing")
    return Series(kept_times, kept, tuple(gaps), name)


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
