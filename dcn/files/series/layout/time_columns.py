"""Which columns of a record tell the time, and how a row's cells make one stamp."""

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

from dcn.files.series import spellings
from dcn.files.series.layout.body import Body
from dcn.files.series.layout.kinds import TIME_WORD
from dcn.files.series.times import (
    DateOrder,
    full_year,
    parse_clock,
    parse_date,
    split_stamp,
    stamp_kind,
)
from dcn.files.tables.units import Unit, heading, parse_unit, squash, without_brackets

LEAP_YEAR = 2000
"""For dates that have no year, since it has every day."""

_PARTS = {
    "year": "year|yr|yyyy|jahr",
    "month": "month|mo|mon|mm|monat",
    "day": "day|dy|dd|tag",
    "day of year": "doy|jday|dayofyear|julianday",
    "hour": "hours?|hr|hh|he|stunde|hour(ending|beginning|ofday)|deliveryhour",
    "minute": "minutes?|min|mn|mi|mm",
    "second": "seconds?|sec|ss",
}
_ELAPSED = re.compile(
    r"(elapsed|unix|epoch|posix|sim|simulation|run)?(time|timestamp|datetime|date|zeit)?(utc)?"
)
_PERHAPS_ELAPSED = frozenset({"", "t", "ts", "offset"})
"""T may be a temperature, and `min` a minimum."""
_UNIX_S = re.compile(r"1\d{9}(\d{3})?([.,]\d*)?")
_LAST_PLACEHOLDER_YEAR = 1904
"""A spreadsheet dates a bare time of day to the start of its calendar."""
_LOOKED_AT = 60

Cells = list[str]


@dataclass
class TimeColumns:
    columns: list[int] = field(default_factory=list)
    stamp_of: Callable[[Cells], str] | None = None
    """A row's date, time of day or both, as text."""
    has_date: bool = False
    has_clock: bool = False
    has_year: bool = True
    elapsed: int | None = None
    """Time as a plain number. Beside a date, it may be the time of day."""
    unit: Unit | None = None
    order: DateOrder | None = None
    """What the header says."""
    unread: int | None = None
    """Times in a form that is not understood."""


class _Source(NamedTuple):
    columns: list[int]
    kind: str
    read: Callable[[Cells], str]


def find_time_columns(
    body: Body, chosen: int | None, values: int | None, *, stepped: bool
) -> TimeColumns:
    """`chosen` and `values` are the columns that the options name. `stepped`: step_s is given."""
    others = [n for n in range(len(body.kinds)) if n != values]
    sources = [source for n in others if (source := _source(body, n, forced=n == chosen))]
    parts = _parts(body, [n for n in others if body.kinds[n] == "number"])
    sources = _pair_up(body, sources, has_hour="hour" in parts)
    found = TimeColumns([n for source in sources for n in source.columns])
    timed = [each for each in sources if each.kind != "date"]
    # The time at which a table was made may come before the time of each row.
    timed.sort(key=lambda each: len({each.read(cells) for _, cells in body.rows}) == 1)
    dates = [each for each in sources if each.kind == "date"] + _date_from(parts)
    if chosen is not None:
        dates.sort(key=lambda each: chosen not in each.columns)
        if not any(chosen in each.columns for each in dates):
            timed = [each for each in timed if chosen in each.columns]
    clock = timed[0] if timed else _clock_from(parts) if chosen in (None, *parts.values()) else None
    date = dates[0] if dates and (clock is None or clock.kind == "clock") else None
    used = [each for each in (date, clock) if each]
    found.columns += [n for each in used for n in each.columns]
    found.has_clock = clock is not None
    found.has_date = any(each.kind != "clock" for each in used)
    found.has_year = not date or len(date.columns) == 1 or "year" in parts
    orders = (spellings.stated_order(" ".join(body.said(each.columns[0]))) for each in used)
    found.order = next(filter(None, orders), None)
    if date and clock:
        found.stamp_of = lambda cells: f"{date.read(cells)} {clock.read(cells)}".strip()
    elif used:
        found.stamp_of = used[0].read
    if clock is None:
        _find_elapsed(
            body, found, chosen, [n for n in others if n not in found.columns], parts, stepped
        )
    return found


def _source(body: Body, column: int, *, forced: bool) -> _Source | None:
    header, cells = " ".join(body.said(column)), body.cells(column)
    cells = cells[:: len(cells) // _LOOKED_AT + 1]
    if not cells:
        return None
    rewrite = spellings.spelling_of(header, cells)
    if body.kinds[column] == "number":
        if _are_serial_days(cells) and re.search("date|datum", header, re.IGNORECASE):
            rewrite = spellings.from_serial
        elif not (spellings.states_layout(header) or _may_be_compact(header, cells[0], forced)):
            return None
    kinds = Counter(stamp_kind(rewrite(cell)) for cell in cells)
    # A footer may be among the cells, but in a column of numbers chance must not pass.
    allowed = max(1, len(cells) // 20) if body.kinds[column] == "number" else len(cells) // 2
    if kinds[None] > allowed or 2 * kinds.pop(None, 0) >= len(cells):
        return None
    kind = "stamp" if kinds["stamp"] else str(kinds.most_common(1)[0][0])
    return _Source([column], kind, lambda row: rewrite(row[column]))


def _may_be_compact(header: str, cell: str, forced: bool) -> bool:
    """Eight digits could as well be a meter's count, so they need a name that fits, or none."""
    name = squash(header)
    if re.search("unix|epoch|posix", name) or heading(header).units:
        return False
    named = forced or not name or TIME_WORD.search(name) or re.search("day|ymd", name)
    return bool(named) or len(cell) > len("yyyymmdd")


def _are_serial_days(cells: list[str]) -> bool:
    low, high = spellings.SPREADSHEET_DAYS
    return all(len(cell) == 5 and cell.isdecimal() and low < int(cell) < high for cell in cells)


def _pair_up(body: Body, sources: list[_Source], *, has_hour: bool) -> list[_Source]:
    """Spreadsheets pad a date with midnight, and a time of day with a date that means nothing."""
    if len(sources) + has_hour < 2:
        return sources

    def pared(source: _Source) -> _Source:
        stamps = [source.read(cells) for _, cells in body.rows]
        halves = [split_stamp(stamp) for stamp in stamps if stamp_kind(stamp) == "stamp"]
        if source.kind != "stamp" or not halves:
            return source
        days = {day for date, _ in halves for day in parse_date(date).values()}
        if max(days) < 366 * _LAST_PLACEHOLDER_YEAR:
            return _Source(source.columns, "clock", lambda row: split_stamp(source.read(row))[1])
        if not any(clock and clock.seconds for clock in (parse_clock(t) for _, t in halves)):
            return _Source(source.columns, "date", lambda row: split_stamp(source.read(row))[0])
        return source

    return [pared(source) for source in sources]


def _parts(body: Body, numeric: list[int]) -> dict[str, int]:
    parts: dict[str, int] = {}
    for column in numeric:
        name = squash(without_brackets(body.name(column)))
        # MM after HH is the minute, and `min` anywhere else a minimum.
        after_hour = parts.get("hour") == column - 1
        for part, pattern in _PARTS.items():
            terse = part == "minute" and len(name) < len("minute") and not after_hour
            if (
                re.fullmatch(pattern, name)
                and not terse
                and not (part == "month" and after_hour and name == "mm")
            ):
                parts.setdefault(part, column)
    return parts


def _date_from(parts: dict[str, int]) -> list[_Source]:
    by_month = {"month", "day"} <= parts.keys()
    if not by_month and not {"year", "day of year"} <= parts.keys():
        return []

    def read(cells: Cells) -> str:
        texts = {part: re.sub(r"[.,]0*$", "", cells[n].strip()) for part, n in parts.items()}
        year = texts.get("year", str(LEAP_YEAR))
        if by_month:
            year = str(full_year(year)) if year.isdecimal() else year
            return f"{year}-{texts['month']:0>2}-{texts['day']:0>2}"
        return spellings.from_day_of_year(year, texts["day of year"])

    columns = [parts[part] for part in ("year", "month", "day", "day of year") if part in parts]
    return [_Source(columns, "date", read)]


def _clock_from(parts: dict[str, int]) -> _Source | None:
    if not {"hour", "minute"} <= parts.keys():
        return None
    columns = [parts[part] for part in ("hour", "minute", "second") if part in parts]

    def read(cells: Cells) -> str:
        texts = [cells[column].strip().replace(",", ".") for column in columns]
        try:
            total_s = sum(float(text) * 60 ** (2 - n) for n, text in enumerate(texts))
            minutes, seconds = divmod(round(total_s, 6), 60)
            return f"{int(minutes // 60):02}:{int(minutes % 60):02}:{seconds:09.6f}"
        except (ValueError, OverflowError):
            return ":".join(texts)

    return _Source(columns, "clock", read)


def _find_elapsed(
    body: Body,
    found: TimeColumns,
    chosen: int | None,
    free: list[int],
    parts: dict[str, int],
    stepped: bool,
) -> None:
    if chosen is None or chosen in found.columns:
        numeric = [n for n in free if body.kinds[n] == "number"]
        hour = [parts["hour"]] if "hour" in parts else []
        timed = (
            n for n in numeric if _is_elapsed(body, n, alone=len(numeric) == 1, stepped=stepped)
        )
        chosen = next(timed, next(iter(hour), None))
    if chosen is None or body.kinds[chosen] == "text":
        wordy = (n for n in free if body.kinds[n] == "text" and _may_be_times(body, n))
        found.unread = next(wordy, None) if chosen is None else chosen
        return
    found.elapsed = chosen
    found.columns.append(chosen)
    units = [unit for cell in body.said(chosen) for unit in heading(cell).units]
    if units:
        agreed = all(map(units[0].equals, units))
        found.unit = units[0] if agreed else Unit(" and ".join(u.text for u in units), "other")
    elif chosen == parts.get("hour"):
        found.unit = parse_unit("h")
    elif asides := [
        a for a in heading(body.name(chosen)).asides if not TIME_WORD.search(a.lower())
    ]:
        found.unit = Unit(asides[0], "other")


def _is_elapsed(body: Body, column: int, *, alone: bool, stepped: bool) -> bool:
    name, cells = body.name(column), body.cells(column)
    said, bare = heading(name), heading(without_brackets(name)).stem
    timed = any(unit.quantity == "time" for unit in said.units)
    if (bare and _ELAPSED.fullmatch(bare)) or (timed and re.search("time|elapsed", bare)):
        return True
    if (not name or TIME_WORD.search(bare)) and cells and all(map(_UNIX_S.fullmatch, cells)):
        return not alone
    if bare not in _PERHAPS_ELAPSED or not (timed or (bare and not said.units)):
        return False
    if name.lower() in ("seconds", "minutes", "hours") or name == "t" or (bare == "t" and timed):
        return True
    try:
        steps = [b - a for a, b in pairwise(float(cell.replace(",", ".")) for cell in cells)]
    except ValueError:
        return True
    moves = Counter(round(step, 6) for step in steps if step)
    even = bool(moves) and 2 * moves.most_common(1)[0][1] > moves.total()
    return even or (not stepped and len({move > 0 for move in moves}) < 2)


def _may_be_times(body: Body, column: int) -> bool:
    cells = body.cells(column)
    named = TIME_WORD.search(squash(body.name(column))) is not None
    return all(re.search(r"\d" if named else r"\d:\d\d", cell) for cell in cells[:_LOOKED_AT])
