"""Times given as plain numbers: in the header's unit, in Unix time or in a spreadsheet's days."""

import math
import re
from array import array
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path

from dcn.files.series.samples import usual_step
from dcn.files.series.spellings import SPREADSHEET_DAY, SPREADSHEET_DAYS
from dcn.files.series.times import DAY_S, UNIX_DAY
from dcn.files.tables.units import Unit
from dcn.files.text import fault, quote, warn

_UNIX_S = (5e8, 4.2e9)
"""From 1985 to 2103. A thousand times these is in milliseconds, and so on to nanoseconds."""
_SHORT_STAMP = re.compile(r"\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])([01]\d|2[0-4])([0-5]\d){1,2}")
_LONGEST_DAY_S = 25 * 3600
_LONGEST_STEP_DAYS = 0.05
"""An hour is 0.042 days. Steps below this are a spreadsheet's days or fractions of a second."""
_FINE_STEP_DAYS = 9e-4
"""A little over a minute. As seconds, it would be a finer step than any signal has."""
_LATEST_S = 1e12
"""Far beyond any calendar, and still exact to a millisecond."""
_LOOKED_AT = 400


def read_elapsed(
    path: Path,
    numbers: Sequence[float],
    lines: Sequence[int],
    name: str,
    unit: Unit | None,
    *,
    stepped: bool,
) -> "array[float] | None":
    """Seconds. With `step_s` given, None says that the numbers are in no known unit."""
    try:
        scale, origin_s, assumed = _scale(numbers, name, unit)
    except ValueError as doubt:
        if stepped:
            return None
        raise fault(path, lines[0], str(doubt)) from None
    if assumed and stepped and not origin_s:
        return None
    for number, line in zip(numbers, lines, strict=True):
        if abs(number * scale) > _LATEST_S:
            raise fault(path, line, f"{number:.15g} is too large to be a time")
    if assumed:
        advice = "; if they are not, name the unit in the header, as in 'time (min)'"
        warn(path, lines[0], f"the times have no unit and are read as {assumed}{advice}")
    # A spreadsheet's days are saved with too few digits to fall on whole seconds.
    digits = 6 if scale <= 1 else 0 if _mean_step(numbers) * scale >= 1.5 else 2
    return array("d", [origin_s + round(number * scale, digits) for number in numbers])


def refuse_missing_times(path: Path, numbers: Sequence[float], lines: Sequence[int]) -> None:
    for number, line in zip(numbers, lines, strict=True):
        if math.isnan(number):
            raise fault(path, line, "this row has no time")


def within_days(
    days: Sequence[float], numbers: Sequence[float], unit: Unit | None
) -> "array[float] | None":
    """Beside dates, numbers that stay within a day are the time of day."""
    if unit is None and min(numbers) >= 0 and max(numbers) <= 1 and any(n % 1 for n in numbers):
        scale = float(DAY_S) if _is_whole_seconds(numbers) else 0.0
    else:
        scale = unit.factor if unit and unit.quantity == "time" else 0.0
    if not scale or min(numbers) < 0 or max(numbers) * scale > _LONGEST_DAY_S:
        return None
    if days[0] != days[-1] and not starts_again(days, numbers):
        return None
    digits = 6 if scale <= 1 else 0
    pairs = zip(days, numbers, strict=True)
    return array("d", [day + round(number * scale, digits) for day, number in pairs])


def past_midnight(numbers: Sequence[float], unit: Unit | None) -> "array[float] | None":
    """With no dates, numbers that run to a day's end and start again are the time of day."""
    scale = unit.factor if unit and unit.quantity == "time" else 0.0
    if min(numbers) < 0 or not 0 < max(numbers) * scale <= DAY_S:
        return None
    step_s, days = usual_step(numbers) * scale, 0
    times = array("d", [numbers[0] * scale])
    for before, number in pairwise(numbers):
        days += abs((number - before) * scale + DAY_S - step_s) < step_s / 2
        times.append(days * DAY_S + round(number * scale, 3))
    return times if days else None


def starts_again(days: Sequence[float], numbers: Sequence[float]) -> bool:
    """Whether the numbers start again with each day, and do not run on through them."""
    turns = (n for n in range(1, len(days)) if days[n] != days[n - 1])
    return any((days[n] - days[n - 1]) * (numbers[n] - numbers[n - 1]) <= 0 for n in turns)


def _is_whole_seconds(days: Sequence[float]) -> bool:
    return all(abs(day * DAY_S - round(day * DAY_S)) < 0.1 for day in days[:_LOOKED_AT])


def _skips_from_59(numbers: Sequence[float]) -> bool:
    """As in 958, 959, 1000: even steps, but for 40 more at each hundred."""
    if not all(0 <= number <= 2400 and number % 100 < 60 for number in numbers):
        return False
    steps = {abs(b - a) for a, b in pairwise(numbers)}
    return any(step + 40 in steps and step < 40 for step in steps)


def _mean_step(numbers: Sequence[float]) -> float:
    return (max(numbers) - min(numbers)) / max(len(numbers) - 1, 1)


def _scale(numbers: Sequence[float], name: str, unit: Unit | None) -> tuple[float, int, str]:
    """Seconds per unit, the time at 0, and what had to be assumed. ValueError names a doubt."""
    first = min(numbers[0], numbers[-1])
    if unit is not None and unit.quantity != "time":
        cause = f"the times are in {quote(unit.text)}, which is no unit of time"
        raise ValueError(f"{cause}: write ms, s, min or h in the header, or set step_s")
    unix = next((s for s in (1, 1e-3, 1e-6, 1e-9) if _UNIX_S[0] < first * s < _UNIX_S[1]), None)
    low, high = SPREADSHEET_DAYS
    if unit is not None:
        if unix is not None and unix < unit.factor:
            cause = f"the times look like Unix time in a smaller unit than {quote(unit.text)}"
            raise ValueError(f"{cause}: take the unit out of the header")
        serial = unit.factor == DAY_S and low < first < high
        origin = UNIX_DAY if unix == unit.factor else SPREADSHEET_DAY if serial else 0
        return unit.factor, origin * DAY_S, ""
    if first > _UNIX_S[0]:
        said = re.search("unix|epoch|posix", name, re.IGNORECASE)
        compact = all(_SHORT_STAMP.fullmatch(f"{n:.15g}") for n in numbers[:_LOOKED_AT])
        if unix is None or (compact and not said):
            layout = "YYMMDDhhmm" if first < 1e10 else "YYMMDDhhmmss"
            raise ValueError(
                f"{numbers[0]:.15g} could be a date or a count: state the layout in the header, "
                f"as in 'time ({layout})', or name the column 'unix time'"
            )
        return unix, UNIX_DAY * DAY_S, ""
    if _skips_from_59(numbers[:_LOOKED_AT]):
        raise ValueError("the times look like hours and minutes: name the column 'time (hhmm)'")
    step = _mean_step(numbers)
    dated = low < first < high and (step < _LONGEST_STEP_DAYS or "date" in name.lower())
    if dated or 0 < step < _LONGEST_STEP_DAYS:
        if not dated and (first >= 1 or step > _FINE_STEP_DAYS):
            raise ValueError("the times have no unit: set step_s, or name the column t_s")
        return DAY_S, SPREADSHEET_DAY * DAY_S * dated, "a spreadsheet's days"
    return 1.0, 0, "seconds"
