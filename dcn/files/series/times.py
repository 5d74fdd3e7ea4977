"""Dates and times of day as they come in tables, turned into seconds."""

import datetime
import re
from array import array
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path
from typing import Literal, NamedTuple

from dcn.files.text import fault, quote

DAY_S = 86_400
UNIX_DAY = datetime.date(1970, 1, 1).toordinal()

DateOrder = Literal["day-first", "month-first"]
Days = dict[DateOrder, int]
"""A date's ordinal in each order in which it can be read."""

_ORDERS: tuple[DateOrder, ...] = ("day-first", "month-first")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_CLOCK = re.compile(
    r"[ T_]?(\d{1,3}):([0-5]\d)(?::([0-5]\d|60))?([.,]\d+)?\s*(?:([ap])\.?m\.?)?"
    r"\s*\(?(z|[a-z]{3,4})?\)?\s*(?:([+-])(\d\d):?(\d\d)?)?",
    re.IGNORECASE | re.ASCII,
)
_ZONE_HOURS = {
    name: hours
    for names, hours in (
        ("z utc gmt wet", 0),
        ("bst west cet mez", 1),
        ("cest mesz eet", 2),
        ("eest", 3),
        ("aest", 10),
        ("aedt", 11),
        ("edt", -4),
        ("est cdt", -5),
        ("cst mdt", -6),
        ("mst pdt", -7),
        ("pst", -8),
    )
    for name in names.split()
}
_LONGEST_NIGHT_S = 30 * 3600
"""Timetables count on past 24:00, but not this far."""
_FIRST_SHORT_YEAR = 69
"""As in POSIX, 69 is 1969 and 68 is 2068."""
_FIRST_DATED_S = 1000 * 365 * DAY_S
_MAX_CACHED_CLOCKS = 200_000


class Clock(NamedTuple):
    seconds: float
    zone_s: int | None
    wraps_s: int
    """When such a clock starts again from zero."""


class Stamps(NamedTuple):
    clock: "array[float]"
    """As written: seconds from the day with ordinal 0, or with no dates, the first midnight."""
    zones_s: "array[int] | None" = None
    """Each row's offset from UTC, if they are given."""


def split_stamp(stamp: str) -> tuple[str, str]:
    """The date and the time of day. Either may be empty."""
    colon = stamp.find(":")
    if colon < 0:
        return stamp, ""
    return ("", stamp) if colon <= 3 else (stamp[: colon - 2], stamp[colon - 2 :])


def parse_clock(text: str) -> Clock | None:
    match = _CLOCK.fullmatch(text.strip())
    if match is None:
        return None
    hours, minutes, seconds, fraction, half, zone, sign, zone_hours, zone_minutes = match.groups()
    part = float("0." + fraction[1:]) if fraction else 0.0
    if fraction and seconds is None:
        # Excel shows a time with a fraction of a second as mm:ss.0, and saves it so.
        return Clock(int(hours) * 60 + int(minutes) + part, None, 3600)
    hour = int(hours) if half is None else int(hours) % 12 + 12 * (half.lower() == "p")
    zone_s = None
    if sign:
        zone_s = int(f"{sign}1") * (int(zone_hours) * 3600 + int(zone_minutes or 0) * 60)
    elif zone and zone.lower() in _ZONE_HOURS:
        zone_s = _ZONE_HOURS[zone.lower()] * 3600
    return Clock(hour * 3600 + int(minutes) * 60 + int(seconds or 0) + part, zone_s, DAY_S)


def parse_date(text: str) -> Days:
    """Empty if this is no date."""
    text = text.strip().rstrip("T_, ").lower()
    if match := re.fullmatch(r"(\d{4})([-/.]?)(\d\d?)\2(\d\d?)", text):
        if not match[2] and (len(text) < 8 or text[:2] not in ("19", "20")):
            return {}
        readings = [(match[1], match[3], match[4])] * 2
    elif match := re.fullmatch(r"(\d\d?)([-/.])(\d\d?)\2(\d\d|\d{4})", text):
        readings = [(match[4], match[3], match[1]), (match[4], match[1], match[3])]
        # Only day-first countries write dates with points.
        readings = readings[:1] * 2 if match[2] == "." else readings
    else:
        words = re.findall(r"[a-z]+|\d+", text) if len(text) < 40 else []
        months = [_MONTHS.index(word[:3]) + 1 for word in words if word[:3] in _MONTHS]
        numbers = [word for word in words if word.isdecimal()]
        weekday = len(words) == 4 and words[0].isalpha()
        if len(months) != 1 or len(numbers) != 2 or len(words) != 3 + weekday:
            return {}
        day, year = reversed(numbers) if len(numbers[0]) == 4 else numbers
        readings = [(year, str(months[0]), day)] * 2
    days: Days = {}
    for order, (year, month, day) in zip(_ORDERS, readings, strict=True):
        try:
            date = datetime.date(full_year(year), int(month), int(day))
        except (ValueError, OverflowError):
            continue
        days[order] = date.toordinal()
    return days


def full_year(year: str) -> int:
    return int(year) + (0 if len(year) > 2 else 1900 if int(year) >= _FIRST_SHORT_YEAR else 2000)


def stamp_kind(cell: str) -> Literal["date", "clock", "stamp"] | None:
    date, clock = split_stamp(cell)
    if (date and not parse_date(date)) or (clock and not parse_clock(clock)) or not cell:
        return None
    return "stamp" if date and clock else "date" if date else "clock"


def order_dates(path: Path, dates: dict[str, int], order: DateOrder | None) -> dict[str, int]:
    """The ordinal of each date, given with its line and in the order of the file."""
    possible = [order] if order else list(_ORDERS)
    readings = {text: parse_date(text.replace(".", "/") if order else text) for text in dates}
    for text, days in readings.items():
        possible = [each for each in possible if each in days]
        if not possible:
            kind = "a date in the order of the others" if days else "a date or time"
            raise fault(path, dates[text], f"{quote(text.strip())} is not {kind}")
    choices = [[days[each] for days in readings.values()] for each in possible]
    steps = [[b - a for a, b in pairwise(ordinals)] for ordinals in choices]
    if steps[0] != steps[-1]:
        # Read the wrong way round, one day follows another by a month.
        choices = [c for c, s in zip(choices, steps, strict=True) if any(abs(d) == 1 for d in s)]
        if len(choices) != 1:
            text, line = list(dates.items())[1]
            raise fault(
                path,
                line,
                f"in {quote(text.strip())} the day or the month could be first: "
                'set date_order = "day-first" or "month-first"',
            )
    return dict(zip(dates, choices[0], strict=True))


def read_stamps(
    path: Path, stamps: Sequence[str], lines: Sequence[int], order: DateOrder | None
) -> Stamps:
    clocks: dict[str, Clock] = {"": Clock(0.0, None, DAY_S)}
    dates: dict[str, int] = {}
    runs: list[tuple[int, str]] = []
    times, zones = array("d"), array("i")
    current = None
    wrapped_s, previous = 0.0, 0.0
    for index, stamp in enumerate(stamps):
        date, text = split_stamp(stamp)
        clock = clocks.get(text)
        if clock is None:
            clock = _clock_of(path, lines[index], stamp, text)
            if len(clocks) < _MAX_CACHED_CLOCKS:
                clocks[text] = clock
        seconds, zone_s, wraps_s = clock
        if zone_s is not None:
            zones.extend([zone_s] * (index + 1 - len(zones)))
        elif zones:
            zones.append(zones[-1])
        if date != current:
            current, previous = date, seconds
            runs.append((index, date))
            dates.setdefault(date, lines[index])
        if not date:
            if not text:
                raise fault(path, lines[index], "this row has no time")
            if abs(seconds - previous) >= wraps_s / 2 and max(seconds, previous) <= wraps_s:
                wrapped_s += _turn(seconds - previous, wraps_s, falling=times[-1] < times[0])
            previous = seconds
        times.append(seconds + wrapped_s)
    if list(dates) != [""]:
        undated = dates.pop("", None)
        ordinals = order_dates(path, dates, order)
        if undated is not None:
            raise fault(path, undated, "this row has no date, and others have one")
        for (start, date), (end, _) in pairwise([*runs, (len(times), "")]):
            midnight = ordinals[date] * DAY_S
            times[start:end] = array("d", [midnight + t for t in times[start:end]])
    return Stamps(times, zones or None)


def _clock_of(path: Path, line: int, stamp: str, text: str) -> Clock:
    clock = parse_clock(text)
    if clock is None:
        raise fault(path, line, f"{quote(stamp)} is not a time")
    if is_past_the_night(text):
        advice = "name the column 'time (mm:ss)', or set step_s"
        raise fault(path, line, f"{quote(stamp)} could be minutes and seconds: {advice}")
    return clock


def is_past_the_night(text: str) -> bool:
    """Whether a time such as 39:56 has too many hours to be a time of day."""
    clock = parse_clock(text) if text.count(":") == 1 else None
    return clock is not None and clock.seconds >= _LONGEST_NIGHT_S


def _turn(jump_s: float, dial_s: int, *, falling: bool) -> int:
    """A jump of half the dial or more is the clock passing midnight, in either direction."""
    if jump_s < 0:
        return dial_s
    just_before = dial_s * 23 / 24 <= jump_s < dial_s
    return -dial_s if falling or just_before else 0


def is_dated(seconds: float) -> bool:
    """Whether a time counts from the calendar's start, and not from a record's."""
    return _FIRST_DATED_S < seconds < datetime.date.max.toordinal() * DAY_S


def clock_text(seconds: float) -> str:
    minutes, second = divmod(int(seconds % DAY_S), 60)
    clock = f"{minutes // 60:02}:{minutes % 60:02}:{second:02}"
    day = int(seconds // DAY_S)
    return f"{datetime.date.fromordinal(day)} {clock}" if is_dated(seconds) else clock
