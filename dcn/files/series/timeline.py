"""Times given as plain numbers, and the moment in a record that becomes 0 s."""

import datetime
import math
import re
from array import array
from collections.abc import Sequence
from pathlib import Path

from dcn.files.series.times import DAY_S, clock_text, parse_clock, parse_date, split_stamp
from dcn.files.text import fault, quote, warn

_SECONDS_PER_UNIT = {"ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0}
_UNIX_DAY = datetime.date(1970, 1, 1).toordinal()
_EXCEL_DAY = datetime.date(1899, 12, 30).toordinal()
_FIRST_DATED_S = 1000 * DAY_S * 365


def read_elapsed(
    path: Path, numbers: Sequence[float], lines: Sequence[int], unit: str
) -> "array[float]":
    """Seconds, from a column in the header's unit, in Unix time or in a spreadsheet's days."""
    for number, line in zip(numbers, lines, strict=True):
        if math.isnan(number):
            raise fault(path, line, "this row has no time")
    first = numbers[0]
    step = abs(numbers[-1] - first) / max(len(numbers) - 1, 1)
    scale, origin_s = _SECONDS_PER_UNIT.get(unit, 1.0), 0
    if first > 1e11:
        scale, origin_s = 1e-3, _UNIX_DAY * DAY_S
    elif first > 5e8 and scale == 1:
        origin_s = _UNIX_DAY * DAY_S
    elif not unit and 0 < step < 0.05:
        dated = 30_000 < first < 80_000
        if not dated and (first >= 1 or step > 9e-4):
            raise fault(
                path, lines[0], "the times have no unit: set step_s, or name the column t_s"
            )
        scale, origin_s = DAY_S, _EXCEL_DAY * DAY_S * dated
        warn(path, lines[0], "the times have no unit and are read as a spreadsheet's days")
    elif not unit:
        warn(
            path, lines[0], "the times have no unit and are read as seconds; step_s overrides them"
        )
    # A spreadsheet's days are saved with too few digits to fall on whole seconds.
    digits = 6 if scale <= 1 else 0 if step * scale >= 1.5 else 2
    return array("d", [origin_s + round(number * scale, digits) for number in numbers])


def start_time(
    path: Path, times: Sequence[float], step_s: float, start: str, clocked: bool
) -> float:
    """Where `start` falls among the times. `clocked` says that they are times of day."""
    first, last = times[0], times[-1]
    dated = first > _FIRST_DATED_S
    if re.fullmatch(r"\d+(\.\d*)?", start.strip()):
        if float(start) > last - first:
            cause = f"start is {start} s, but the record ends at {last - first:,.10g} s"
            raise fault(path, None, cause)
        return first + float(start)
    date, time = split_stamp(start.strip())
    days, clock = set(parse_date(date).values()), parse_clock(time or "0:00")
    if clock is None or (date and len(days) != 1) or not start.strip():
        cause = f'start is {quote(start)}: write "13:00", "2024-06-21 13:00" or a number of seconds'
        raise fault(path, None, cause)
    if not (clocked or dated) or (date and not dated):
        lacks = "dates" if clocked else "times of day"
        instead = "a time of day" if clocked else "a number of seconds"
        raise fault(
            path, None, f"start is {quote(start)}, but the file has no {lacks}: give {instead}"
        )
    zero = (days.pop() if date else first // DAY_S) * DAY_S + clock.seconds
    # Records that stamp the end of each interval begin one step after midnight.
    earliest = first - step_s
    if zero < earliest and not date:
        zero += DAY_S
    if not earliest <= zero <= last:
        span = f"{clock_text(first)} to {clock_text(last)}"
        raise fault(path, None, f"start is {quote(start)}, but the record runs from {span}")
    return zero
