"""A moment as a person writes it. One that could be two moments, or none, is refused."""

import re
from datetime import UTC, date, datetime, timedelta, tzinfo
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from dcn.errors import InputError
from dcn.files.series.times import parse_date
from dcn.files.text import quote

_STAMP = re.compile(r"(.*?\d)(?:,? +|T)(\d\d?)(:\d\d.*)", re.ASCII | re.IGNORECASE)
_EXAMPLES = "such as 2030-03-01T14:00 or 2030-03-01T14:00+01:00"


def parse_zone(name: str | None) -> tzinfo | None:
    """None is this machine's zone."""
    try:
        return None if name is None else ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(
            f"--zone {quote(name)} is not a time zone, such as Europe/Berlin or UTC"
        ) from None


def parse_moment(text: str, zone: tzinfo | None) -> datetime:
    """In UTC. A time with no offset is in `zone`. Raises ValueError with the cause."""
    try:
        return fix_moment(_written(text.strip()), zone)
    except OverflowError:
        raise ValueError(f"{quote(text)} is outside the calendar") from None


def _written(text: str) -> datetime:
    unreadable = ValueError(f"{quote(text)} is not a date and a time, {_EXAMPLES}")
    if match := _STAMP.fullmatch(text):
        days = set(parse_date(match[1]).values())
        if len(days) > 1:
            raise ValueError(
                f"in {quote(text)} the day or the month could be first: use year-month-day"
            )
        if not days:
            raise unreadable
        # Timetables end a day at 24:00.
        midnight = match[2] == "24" and not re.match(r"[:0.]*[1-9]", match[3])
        hour = 0 if midnight else int(match[2])
        rest = re.sub(r" ?UTC$", "Z", match[3].upper())
        text = f"{date.fromordinal(days.pop() + midnight)}T{hour:02}{rest}"
    elif not re.match(r"[\d-]{8,10}T\d\d", text):
        raise unreadable
    try:
        return datetime.fromisoformat(text)
    except ValueError:
        raise unreadable from None


def fix_moment(written: datetime, zone: tzinfo | None) -> datetime:
    """In UTC. Raises ValueError for a time that a change of the clocks repeats or skips."""
    if written.tzinfo is not None:
        return written.astimezone(UTC)
    first, second = (written.replace(tzinfo=zone, fold=fold).timestamp() for fold in (0, 1))
    if first == second:
        return datetime.fromtimestamp(first, UTC)
    shown = f"{written:%Y-%m-%d %H:%M}"
    if first > second:
        raise ValueError(f"{shown} does not exist, because the clocks go forward then")
    offsets = [_offset(written, time_s) for time_s in (first, second)]
    raise ValueError(
        f"{shown} comes twice, because the clocks go back then: add {offsets[0]} or {offsets[1]}"
    )


def _offset(written: datetime, time_s: float) -> str:
    ahead = written.replace(tzinfo=UTC) - datetime.fromtimestamp(time_s, UTC)
    hours, minutes = divmod(abs(ahead) // timedelta(minutes=1), 60)
    return f"{'-' if ahead < timedelta() else '+'}{hours:02}:{minutes:02}"
