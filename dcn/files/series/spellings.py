"""Rewriting times into the plain form that `times.py` reads: compact ones, periods, layouts."""

import datetime
import re
from collections.abc import Callable, Sequence
from functools import lru_cache

from dcn.files.series.times import DateOrder, full_year, parse_clock, split_stamp, stamp_kind

Rewrite = Callable[[str], str]

SPREADSHEET_DAY = datetime.date(1899, 12, 30).toordinal()
SPREADSHEET_DAYS = (20_000, 80_000)
"""From 1954 to 2119, the numbers that a spreadsheet shows for dates that lost their format."""

_COMPACT = re.compile(
    r"((?:19|20)\d\d)(-?)(\d\d)\2(\d\d)"
    r"(?:[ T_:-]?(\d\d)(?::?(\d\d)(?::?(\d\d)(?:[.,]?(\d+))?)?)?)?\s*(Z|UTC|[+-]\d\d:?(?:\d\d)?)?"
)
_PERIOD = re.compile(r"(.*?:\d\d\S*?)(?:\s+(?:-|–|to)\s+|/(?=\d{4}-))\d.*")
_TIGHT_PERIOD = re.compile(r"(.*\d:\d\d)[-–](\d\d?:\d\d)")
_FIELD = r"(yyyy|yy|jjjj|jj|aaaa|aa|mm?|dd?|tt)"
_DATE_LAYOUT = re.compile(rf"(?<![a-z]){_FIELD}([-/._ ]?){_FIELD}\2{_FIELD}(?:(?![a-z])|(?=t?h))")
_CLOCK_LAYOUT = re.compile(r"(?:hh(?:24)?|(?<![a-z])h(?=[:.]))(?:([:.]?)(m[mi])(?:\1(ss))?)?")
_MINUTES_LAYOUT = re.compile(r"(?<![a-z:])(?:mm?:ss|min:sec)")


def plain(cell: str) -> str:
    """`20240304:1000` and `2024-03-04T10` spelt out, and a period as its start."""
    cell = cell.strip()
    if period := _PERIOD.fullmatch(cell):
        cell = period[1]
    match = _COMPACT.fullmatch(cell)
    if match is None:
        return cell
    year, _, month, day, hour, minute, second, fraction, zone = match.groups()
    date = f"{year}-{month}-{day}"
    if hour is None:
        return date
    return f"{date} {hour}:{minute or '00'}:{second or '00'}.{fraction or 0}{zone or ''}"


def spelling_of(header: str, cells: Sequence[str]) -> Rewrite:
    """For a column with these cells, by the layout that its header states or else by their form."""
    general = _general(cells)
    stated = _stated(header.lower())
    if stated is None:
        return general
    return lambda cell: stated(general(cell) if ":" in cell else cell.strip()) or general(cell)


def stated_order(header: str) -> DateOrder | None:
    """As in the header `Date (MM/DD/YYYY)`."""
    layout = _date_layout(header.lower())
    orders: dict[str, DateOrder] = {"dmy": "day-first", "mdy": "month-first"}
    return orders.get("".join(part for part, _ in layout[0])) if layout else None


def states_layout(header: str) -> bool:
    return _stated(header.lower()) is not None


def as_minutes(cell: str) -> str:
    """With a fraction, `39:56` is read as minutes and seconds."""
    return cell + ".0" if re.fullmatch(r"\d+:\d\d", cell) else cell


def from_serial(cell: str) -> str:
    number = cell.strip()
    if len(number) == 5 and number.isdecimal():
        return str(datetime.date.fromordinal(SPREADSHEET_DAY + int(number)))
    return cell


@lru_cache(maxsize=1)
def from_day_of_year(year: str, day: str) -> str:
    try:
        return str(datetime.datetime.strptime(f"{full_year(year)} {day}", "%Y %j").date())
    except ValueError:
        return f"{year} day {day}"


def _general(cells: Sequence[str]) -> Rewrite:
    # In 10:00-10:15 the end is no offset from UTC, which would not change from row to row.
    tight = [match for cell in cells if (match := _TIGHT_PERIOD.fullmatch(cell))]
    if tight and (not split_stamp(tight[0][1])[0] or _follow_on(tight)):
        return lambda cell: re.sub(r"[-–]\d\d?:\d\d$", "", cell.strip())
    if all(stamp_kind(cell) and not cell.isdecimal() for cell in cells if stamp_kind(plain(cell))):
        return str.strip
    return plain


def _follow_on(periods: list[re.Match[str]]) -> bool:
    starts = {parse_clock(split_stamp(each[1])[1]) for each in periods}
    ends = {parse_clock(each[2]) for each in periods}
    return len(ends) > 2 or (len(ends) > 1 and bool(starts & ends))


def _date_layout(header: str) -> tuple[list[tuple[str, int]], str, int] | None:
    """The parts in their order with their widths, the separator, and where the layout ends."""
    match = _DATE_LAYOUT.search(header)
    if match is None:
        return None
    fields = [match[1], match[3], match[4]]
    # J is the German year and the French day.
    meaning = {"t": "d", "a": "y", "j": "y" if "tt" in fields else "d"}
    parts = [(meaning.get(field[0], field[0]), max(len(field), 2)) for field in fields]
    terse = not match[2] and any(len(field) == 1 for field in fields)
    complete = sorted(part for part, _ in parts) == ["d", "m", "y"]
    return (parts, match[2], match.end()) if complete and not terse else None


def _stated(header: str) -> Callable[[str], str | None] | None:
    """The rewriting for a stated layout. It gives None for a cell that is not in that layout."""
    date = _date_layout(header)
    clock = _CLOCK_LAYOUT.search(header, date[2] if date else 0)
    if date is None:
        if clock and clock[2]:
            return _clock_reader(clock)
        return as_minutes if _MINUTES_LAYOUT.search(header) else None
    parts, separator, _ = date
    if separator:
        groups = [r"(?P<y>\d{4}|\d\d)" if p == "y" else rf"(?P<{p}>\d\d?)" for p, _ in parts]
        pattern = re.compile(r"[^\w:]".join(groups) + r"(?!\d)[ T_,:-]*(?P<rest>.*)")
    else:
        groups = [rf"(?P<{part}>\d{{{width}}})" for part, width in parts]
        pattern = re.compile("".join(groups) + r"[ T_:-]?(?P<rest>.*)")
    read_clock = _clock_reader(clock) if clock else lambda rest: None
    digits = sum(width for _, width in parts)
    digits += 2 * (1 + bool(clock[2]) + bool(clock[3])) if clock else 0

    def rewrite(cell: str) -> str | None:
        # A spreadsheet drops the zero that a compact date starts with.
        match = pattern.fullmatch(cell.zfill(digits) if len(cell) == digits - 1 else cell)
        if match is None:
            return None
        day = f"{full_year(match['y'])}-{match['m']:0>2}-{match['d']:0>2}"
        rest = match["rest"] and (read_clock(match["rest"]) or match["rest"])
        return f"{day} {rest}".strip() if not rest or ":" in rest else None

    return rewrite


def _clock_reader(layout: re.Match[str]) -> Callable[[str], str | None]:
    size = 2 * (1 + bool(layout[2]) + bool(layout[3]))

    def rewrite(cell: str) -> str | None:
        if layout[1] == ".":
            parts = cell.split(".")
            # A spreadsheet takes 10.30 for a number, and saves 10.3.
            parts = [parts[0], *(part.ljust(2, "0") for part in parts[1:] or [""])]
        elif len(cell) <= size:
            parts = re.findall("..", cell.zfill(size))
        else:
            return None
        whole = bool(cell) and all(part.isdecimal() for part in parts)
        return ":".join([*parts, "00", "00"][:3]) if whole else None

    return rewrite
