"""Jumps of a record's clock in which no time passes: typical years, leap days and summer time."""

import calendar
import datetime
from array import array
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

from dcn.files.series.times import DAY_S, is_dated

_HOUR_S = 3600
_YEAR_S = 365 * DAY_S
_MONTH_S = 31 * DAY_S
_LEAP_DAY = 59
"""Counted from 0, it is 29 February in a leap year and 1 March in any other."""
_CHANGE_MONTHS = (3, 4, 9, 10, 11)
_LATEST_CHANGE_S = 4 * _HOUR_S
_HALF_DIAL_S = 12 * _HOUR_S


class Jump(NamedTuple):
    row: int
    """The index of the row after it."""
    excess_s: float
    cause: str


NEW_YEAR = "the year changes as a month begins, as in a typical year"
MIXED_YEARS = "the year jumps and the season runs on, so the record is read as one typical year"
NO_LEAP_DAY = "it has no 29 February, so 1 March follows the 28th"
SUMMER_TIME = "the clock changes by an hour, which is read as summer time and not as time passing"
TWELVE_HOURS = "the clock has no AM or PM, so it is read as running on past noon and midnight"


def find_jumps(times: Sequence[float], step_s: float, *, stepped: bool) -> list[Jump]:
    """`stepped` is the user's word that the rows are evenly spaced."""
    if not step_s:
        return []
    steps = enumerate((b - a for a, b in pairwise(times)), 1)
    odd = [(n, dt) for n, dt in steps if abs(dt - step_s) >= _HOUR_S - step_s / 2 and dt != step_s]

    def off_by(excess_s: float, test: Callable[[int], bool]) -> list[int]:
        close = min(step_s, _HOUR_S) / 2
        return [n for n, dt in odd if abs(dt - step_s - excess_s) < close and test(n)]

    jumps = []
    if is_dated(times[0]):
        jumps += _changes_of_year(times, odd)
        leaps = off_by(DAY_S, lambda n: _skips_leap_day(times[n - 1], times[n]))
        jumps += [Jump(n, DAY_S, NO_LEAP_DAY) for n in leaps]
    if step_s <= _HOUR_S:
        back = off_by(-_HOUR_S, lambda n: _is_set_back(times, n, stepped))
        on = off_by(_HOUR_S, lambda n: is_change_night(times[n])) if back or stepped else []
        jumps += [Jump(n, _HOUR_S if n in on else -_HOUR_S, SUMMER_TIME) for n in back + on]
    if stepped and any(passes_noon(times[n - 1], times[n], step_s) for n, _ in odd):
        for turns in (-1, 1, 2):
            excess_s = turns * _HALF_DIAL_S
            jumps += [Jump(n, excess_s, TWELVE_HOURS) for n in off_by(excess_s, lambda _: True)]
    return sorted(jumps)


def closed(times: Sequence[float], jumps: list[Jump]) -> "array[float]":
    """The times with the jumps taken out."""
    result, shift_s = array("d", times), 0.0
    for jump, end in zip(jumps, [*(jump.row for jump in jumps[1:]), len(times)], strict=False):
        shift_s += jump.excess_s
        result[jump.row : end] = array("d", [t - shift_s for t in times[jump.row : end]])
    return result


def is_change_night(t: float) -> bool:
    """Nearly every country that has summer time starts and ends it early on a Sunday."""
    if not is_dated(t):
        return False
    date = _date(t)
    sunday = date.weekday() == calendar.SUNDAY and date.month in _CHANGE_MONTHS
    return sunday and t % DAY_S <= _LATEST_CHANGE_S


def passes_noon(before: float, after: float, step_s: float) -> bool:
    """From 12:59 to 1:00."""
    at_one = 12 * _HOUR_S <= before % DAY_S < 13 * _HOUR_S
    return at_one and abs(after - before - step_s + _HALF_DIAL_S) < step_s / 2


def is_set_back(before: float, after: float, step_s: float) -> bool:
    """By an hour, at night."""
    at_night = (after + _HOUR_S) % DAY_S <= _LATEST_CHANGE_S
    return at_night and step_s < _HOUR_S and abs(after - before - step_s + _HOUR_S) < step_s / 2


def _is_set_back(times: Sequence[float], n: int, stepped: bool) -> bool:
    if times[n] != times[n - 1]:
        again = times[n] == times[0]
        step_s = times[n] - times[n - 1] + _HOUR_S
        unsure = stepped and not again and is_set_back(times[n - 1], times[n], step_s)
        return is_change_night(times[n]) or unsure
    # In an hourly record one hour comes twice, and those around it only once.
    around = times[max(n - 3, 0) : n + 3]
    return is_change_night(times[n]) and len(set(around)) == len(around) - 1


def _date(t: float) -> datetime.date:
    return datetime.date.fromordinal(min(int(t // DAY_S), datetime.date.max.toordinal()))


def _time_of_year(t: float) -> float:
    """In a year with no 29 February, on which that day is 1 March."""
    date = _date(t)
    day = date.timetuple().tm_yday - 1
    return (day - (calendar.isleap(date.year) and day > _LEAP_DAY)) * DAY_S + t % DAY_S


def _changes_of_year(times: Sequence[float], odd: list[tuple[int, float]]) -> list[Jump]:
    """Where the year jumps and the season runs on."""
    jumps = []
    for n, dt in odd:
        before, after = times[n - 1], times[n]
        if abs(dt) < _YEAR_S - _MONTH_S or not (is_dated(before) and is_dated(after)):
            continue
        passed_s = (_time_of_year(after) - _time_of_year(before)) % _YEAR_S
        if (_date(before).month, _date(before).day) == (2, 29) and before % DAY_S:
            passed_s = (passed_s + DAY_S) % _YEAR_S
        if 0 < passed_s <= _MONTH_S:
            as_published = _date(after).day == 1 and passed_s <= DAY_S
            jumps.append(Jump(n, dt - passed_s, NEW_YEAR if as_published else MIXED_YEARS))
    # Years that only go forward, and not as a month begins, may be real ones.
    real = all(jump.excess_s > 0 for jump in jumps)
    return [jump for jump in jumps if jump.cause == NEW_YEAR or not real]


def _skips_leap_day(before: float, after: float) -> bool:
    date = _date(after)
    return calendar.isleap(date.year) and (date.month, date.day) == (3, 1) and before < after
