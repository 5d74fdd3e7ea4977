"""The samples of a table: each row's time and value, read from the columns of its layout."""

import math
from array import array
from collections import deque
from collections.abc import Sequence
from functools import partial
from itertools import pairwise
from typing import NamedTuple

from dcn.files.series import elapsed
from dcn.files.series.days import join_days
from dcn.files.series.layout.columns import Layout, find_layout, is_selected
from dcn.files.series.layout.kinds import is_comment
from dcn.files.series.layout.several import refuse_several, warn_of_turns
from dcn.files.series.options import SeriesSettings
from dcn.files.series.samples import Samples, usual_step
from dcn.files.series.spellings import as_minutes
from dcn.files.series.timeline import Times, arrange
from dcn.files.series.times import (
    DAY_S,
    is_dated,
    is_past_the_night,
    read_stamps,
)
from dcn.files.tables.numbers import SENTINELS, read_numbers
from dcn.files.tables.table import Row, Table, read_table
from dcn.files.tables.units import Unit, parse_unit
from dcn.files.text import count, fault, listing, quote, warn

_MAX_FOOTER_ROWS = 50
_MAX_LISTED = 50


class _Cells(NamedTuple):
    lines: "array[int]"
    stamps: list[str]
    elapsed: list[str]
    values: list[str]
    """Row by row, if there are several columns."""
    units: dict[str, int]
    """What a column of units holds, each with its first line."""


def read_samples(settings: SeriesSettings) -> Samples:
    table, layout = read_table(settings, lambda table: find_layout(table, settings))
    cells = _collect(table, layout)
    _refuse_uncalculated(table, layout, settings, cells.lines)
    times = _times(table, layout, settings, cells)
    lines, texts, unit = cells.lines, cells.values, _unit(table, layout, cells.units)
    del cells
    if times is not None and len(layout.values) > 1:
        times, texts, lines = join_days(settings, layout, times, texts, lines)
    in_percent = unit is not None and unit.quantity == "fraction" and unit.factor == 0.01
    values = read_numbers(table, texts, lines, missing=SENTINELS, percent=1 if in_percent else 0.01)
    del texts
    samples = arrange(settings, times, values, lines, partial(refuse_several, table, layout))
    warn_of_turns(table, layout)
    samples.name, samples.unit = layout.name, unit
    return samples


def _collect(table: Table, layout: Layout) -> _Cells:
    found = _Cells(array("i"), [], [], [], {})
    lines, stamps, numbers, values, units = found
    tail: deque[Row] = deque(maxlen=_MAX_FOOTER_ROWS)
    stamp_of, timed, select = layout.times.stamp_of, layout.times.elapsed, layout.select
    columns, column, headers = layout.values, layout.values[0], layout.body.header_rows
    first_line, width, several = layout.first_line, layout.body.width, len(columns) > 1
    needed, passed = len(layout.body.kinds), dict[str, None]()
    unit_column = layout.unit_column
    for row in table.rows():
        line, cells = row
        if line < first_line:
            continue
        # Files that were joined end to end repeat their header.
        if not cells[0][:1].isdigit() and (is_comment(cells) or _is_among(cells, headers)):
            continue
        if len(cells) < needed:
            cells = cells + [""] * (needed - len(cells))
        if select and not is_selected(cells, select):
            if len(passed) < _MAX_LISTED:
                passed[", ".join(cells[n].strip() for n, _ in select)] = None
            continue
        if len(cells) > width and layout.holds_data(cells):
            table.refuse_overflow(row, width)
        tail.append(row)
        lines.append(line)
        if stamp_of:
            stamps.append(stamp_of(cells))
        if timed is not None:
            numbers.append(cells[timed])
        if unit_column is not None:
            units.setdefault(cells[unit_column].strip(), line)
        if several:
            values.extend([cells[each] for each in columns])
        else:
            values.append(cells[column])
    footer: Row | None = None
    while len(tail) > 1 and not layout.holds_data(tail[-1][1]):
        footer = tail.pop()
        # A last row whose time is a formula with no result is no footer.
        table.refuse_uncalculated(footer[0], layout.times.columns)
        del lines[-1], stamps[-1:], numbers[-1:], values[-len(columns) :]
    if footer:
        table.warn_of_footer(footer)
    if not lines:
        wanted = quote(", ".join(value for _, value in select))
        cause = f"select finds no row with {wanted}, only {listing(passed, 12)}"
        raise fault(table.path, None, cause if select else "there are no rows of data")
    return found


def _unit(table: Table, layout: Layout, cells: dict[str, int]) -> Unit | None:
    found = layout.unit
    for cell, line in cells.items():
        unit = parse_unit(cell)
        if unit and found and not unit.equals(found):
            cause = f"this row is in {quote(cell)}, and the record in {quote(found.text)}"
            raise fault(table.path, line, f"{cause}: give all of it in one unit")
        found = found or unit
    return found


def _is_among(cells: list[str], headers: list[list[str]]) -> bool:
    last = cells[-1].strip()
    return any(last == each[-1] and [c.strip() for c in cells] == each for each in headers)


def _refuse_uncalculated(
    table: Table, layout: Layout, settings: SeriesSettings, lines: Sequence[int]
) -> None:
    """Where it was left to find the times or the values, any column might have been them."""
    if table.sheet is not None and table.sheet.uncalculated:
        sure = settings.column is not None and layout.times.has_clock
        used = layout.values + layout.times.columns if sure else None
        skipped = [line for line, _ in layout.body.rows if line < layout.first_line]
        for line in [*skipped, *lines]:
            table.refuse_uncalculated(line, used)


def _times(table: Table, layout: Layout, settings: SeriesSettings, cells: _Cells) -> Times | None:
    columns, path, stepped = layout.times, table.path, settings.step_s is not None
    if columns.order and settings.date_order not in (None, columns.order):
        cause = f"date_order is {settings.date_order}, but the header says {columns.order}"
        raise fault(path, None, f"{cause}: leave it out, or correct the header")
    times = None
    if columns.stamp_of:
        stamps = cells.stamps
        if stepped and not columns.has_date and any(map(is_past_the_night, set(stamps))):
            stamps = [as_minutes(stamp) for stamp in stamps]
        clock, zones = read_stamps(path, stamps, cells.lines, settings.date_order or columns.order)
        times = Times(clock, "clock" if columns.has_clock else "date", zones, columns.has_year)
    if columns.elapsed is not None:
        return _from_numbers(table, layout, cells, times, stepped)
    if not columns.has_clock:
        _check_untimed(table, layout, cells.lines, stepped, dated=times is not None)
    return times


def _from_numbers(
    table: Table, layout: Layout, cells: _Cells, dates: Times | None, stepped: bool
) -> Times:
    path, lines, unit = table.path, cells.lines, layout.times.unit
    numbers = read_numbers(table, cells.elapsed, lines, largest=math.inf)
    elapsed.refuse_missing_times(path, numbers, lines)
    name = layout.body.name(layout.times.elapsed or 0)
    if dates is not None:
        if clock := elapsed.within_days(dates.written, numbers, unit):
            return Times(clock, "clock", has_year=dates.has_year)
        if elapsed.starts_again(dates.written, numbers):
            if not stepped:
                cause = f"{quote(name)} starts again each day, in no known unit"
                advice = (
                    "state it in the header, as in 'time (min)' or 'time (hhmm)', or set step_s"
                )
                raise fault(path, lines[0], f"{cause}: {advice}")
            span = max(numbers) - min(numbers) + (usual_step(numbers) or usual_step(numbers[::-1]))
            days = zip(dates.written, numbers, strict=True)
            return Times(array("d", [day / DAY_S * (span or 1) + n for day, n in days]), "order")
    elif clock := elapsed.past_midnight(numbers, unit):
        return Times(clock, "clock")
    seconds = elapsed.read_elapsed(path, numbers, lines, name, unit, stepped=stepped)
    if seconds is None:
        return Times(numbers, "order")
    return Times(seconds, "unix" if is_dated(seconds[0]) else "seconds")


def _check_untimed(
    table: Table, layout: Layout, lines: Sequence[int], stepped: bool, *, dated: bool
) -> None:
    body, unread = layout.body, layout.times.unread
    if unread is not None:
        cause = f"the times, such as {quote(''.join(body.cells(unread)[:1]))}, are not understood"
        if stepped:
            what = "so the rows are played as they come, and any gap goes unseen"
            warn(table.path, lines[0], f"{cause}, {what}")
            return
        advice = "if the rows are oldest first and evenly spaced, set step_s"
        raise fault(table.path, lines[0], f"{cause}: write them as 2024-06-21 13:00, or {advice}")
    if dated:
        return
    if not stepped:
        several = body.kinds.count("number") > 1
        other = ", or time_column to the column of seconds" if several else ""
        cause = f"there are no times: set step_s, the seconds between rows{other}"
        raise fault(table.path, None, cause)
    if not layout.select and (skipped := lines[-1] - lines[0] + 1 - len(lines)):
        line = next(a + 1 for a, b in pairwise(lines) if b > a + 1)
        what = f"skipped {count(skipped, 'blank row')}; if a sample is missing, write N/A there"
        warn(table.path, line, what)
