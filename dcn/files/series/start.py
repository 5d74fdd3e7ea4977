"""The moment in a record that becomes 0 s."""

import datetime
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from dcn.files.series.samples import usual_step
from dcn.files.series.spellings import plain
from dcn.files.series.times import DAY_S, clock_text, is_dated, parse_clock, parse_date, split_stamp
from dcn.files.text import fault, quote


class Clocks(NamedTuple):
    written: Sequence[float]
    """What the file's clock shows on each row, which is what a user means."""
    true: Sequence[float]
    """The same without its jumps."""
    zones_s: Sequence[int] | None
    typical: bool
    """Its years mean nothing."""


def start_time(path: Path, start: str, times: Sequence[float], clocks: Clocks | None) -> float:
    """Where `start` falls among the times at which the rows are played."""
    if re.fullmatch(r"\d+(\.\d*)?", start.strip()):
        if float(start) > times[-1] - times[0]:
            cause = f"start is {start} s, but the record ends at {times[-1] - times[0]:,.10g} s"
            raise fault(path, None, cause)
        return times[0] + float(start)
    date, time = split_stamp(plain(start))
    days, clock = set(parse_date(date).values()), parse_clock(time or "0:00")
    said = f"start is {quote(start)}"
    if clock is None or (date and len(days) != 1) or not start.strip():
        advice = 'write "13:00", "2024-06-21 13:00" or a number of seconds'
        raise fault(path, None, f"{said}: {advice}")
    if clocks is None or (date and not is_dated(clocks.written[0])):
        lacks = "dates: give a time of day" if clocks else "times of day: give a number of seconds"
        raise fault(path, None, f"{said}, but the file has no {lacks}")
    written = clocks.written
    if clock.zone_s is not None:
        if not clocks.zones_s:
            advice = "give the time on the file's own clock, with no offset"
            raise fault(path, None, f"{said}, but the file's times have no UTC offset: {advice}")
        written = [t - zone + clock.zone_s for t, zone in zip(written, clocks.zones_s, strict=True)]
    today = int(written[0] // DAY_S)
    candidates = [today, today + 1] if not date else list(days)
    if date and clocks.typical:
        candidates = _in_each_year(days.pop(), written)
    for day in candidates:
        if (found := _locate(day * DAY_S + clock.seconds, written, clocks.true, times)) is not None:
            return found
    span = f"{clock_text(written[0])} to {clock_text(written[-1])}"
    kind = "typical year" if clocks.typical else "record"
    raise fault(path, None, f"{said}, but the {kind} runs from {span} and has no such time")


def _in_each_year(day: int, written: Sequence[float]) -> list[int]:
    date, days = datetime.date.fromordinal(day), []
    ordinals = dict.fromkeys(int(t // DAY_S) for t in written if is_dated(t))
    for year in dict.fromkeys(datetime.date.fromordinal(each).year for each in ordinals):
        with suppress(ValueError):
            days.append(date.replace(year=year).toordinal())
    return days


def _locate(
    wanted: float, written: Sequence[float], true: Sequence[float], times: Sequence[float]
) -> float | None:
    last = len(times) - 1
    for n, t in enumerate(written):
        if t == wanted:
            return times[n]
        if n < last and 0 < wanted - t < true[n + 1] - true[n]:
            return times[n] + (wanted - t) * (times[n + 1] - times[n]) / (true[n + 1] - true[n])
    # Records that stamp the end of each interval begin one step after midnight.
    step_s = usual_step(true)
    for n, t in enumerate(written):
        if 0 < t - wanted <= step_s:
            return times[n] - (t - wanted) * usual_step(times) / step_s
    return None
