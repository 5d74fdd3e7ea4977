"""A record's rows put on one clock: oldest first, at the pace of `step_s`, and from `start`."""

import operator
from array import array
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import groupby, islice, pairwise
from pathlib import Path
from statistics import median_low
from typing import Literal, NoReturn

from dcn.files.series import clock_jumps
from dcn.files.series.options import SeriesSettings
from dcn.files.series.samples import GAP_STEPS, Samples, usual_step
from dcn.files.series.start import Clocks, start_time
from dcn.files.series.times import DAY_S
from dcn.files.text import fault, warn

_SAME_PACE = 0.02
"""Clocks that jitter or are rounded still have the pace of step_s within this."""
_LOOKED_AT = 5000


@dataclass
class Times:
    """A row's time as the file has it."""

    written: "array[float]"
    kind: Literal["clock", "date", "unix", "seconds", "order"]
    """`order` is a number in no known unit."""
    zones_s: "array[int] | None" = None
    has_year: bool = True


def arrange(
    settings: SeriesSettings,
    times: Times | None,
    values: "array[float]",
    lines: "array[int]",
    refuse_several: Callable[[Sequence[float], Sequence[int]], None] = lambda *_: None,
) -> Samples:
    """`refuse_several` is shown times that repeat, to see whether the table has several series."""
    path, step_s = settings.file, settings.step_s
    if times is None:
        times = Times(array("d", range(len(values))), "order")
    written, zones = times.written, times.zones_s
    true = written
    if zones and min(zones) != max(zones):
        true = array("d", map(operator.sub, written, zones))
    if not _rises(true):
        refuse_several(true, lines)
        if _is_newest_first(path, true, lines, times.kind):
            written, true, values, lines = written[::-1], true[::-1], values[::-1], lines[::-1]
            zones = zones and zones[::-1]
    typical = not times.has_year
    if times.kind in ("clock", "date"):
        jumps = clock_jumps.find_jumps(true, usual_step(true), stepped=step_s is not None)
        years = (clock_jumps.NEW_YEAR, clock_jumps.MIXED_YEARS)
        typical = typical or any(jump.cause in years for jump in jumps)
        for jump in {jump.cause: jump for jump in reversed(jumps)}.values():
            if not typical or jump.cause not in (clock_jumps.NEW_YEAR, clock_jumps.NO_LEAP_DAY):
                warn(path, lines[jump.row], jump.cause)
        true = clock_jumps.closed(true, jumps) if jumps else true
    if not _rises(true):
        _refuse_going_back(path, true, lines, times.kind)
        if len(kept := _without_copies(true, values, step_s)) < len(true):
            written, true, values = (
                array("d", [a[n] for n in kept]) for a in (written, true, values)
            )
            lines = array("i", [lines[n] for n in kept])
            zones = zones and array("i", [zones[n] for n in kept])
    paced = true
    if not _rises(true):
        paced = _spread(path, true, values, lines, step_s, times.kind)
        written = array("d", [w + p - t for w, p, t in zip(written, paced, true, strict=True)])
        true = paced
    elif step_s is not None:
        paced = _at_pace(path, true, lines, step_s, times.kind)
    zero_s = paced[0]
    if settings.start is not None:
        told = times.kind in ("clock", "unix") or (
            times.kind == "date" and len(set(times.written)) > 1
        )
        clocks = Clocks(written, true, zones, typical) if told else None
        zero_s = start_time(path, settings.start, paced, clocks)
    own_s = step_s if times.kind == "order" else usual_step(true) or step_s
    return Samples(
        path, paced, values, lines, zero_s, step_s or own_s or 0.0, own_s or 0.0, bool(step_s)
    )


def _rises(times: Sequence[float]) -> bool:
    return all(map(operator.lt, times, islice(times, 1, None)))


def _is_newest_first(path: Path, times: Sequence[float], lines: Sequence[int], kind: str) -> bool:
    steps = list(islice((b - a for a, b in pairwise(times) if a != b), _LOOKED_AT))
    falling = sum(step < 0 for step in steps)
    if 2 * falling <= len(steps):
        return False
    if kind == "date" and len(set(times)) < len(times):
        cause = "the days run newest first, and nothing tells the order within a day"
        raise fault(path, lines[0], f"{cause}: sort the rows oldest first")
    return True


def _refuse_going_back(path: Path, times: Sequence[float], lines: Sequence[int], kind: str) -> None:
    n = next((n for n in range(1, len(times)) if times[n] < times[n - 1]), None)
    if n is None:
        return
    before, after, step_s = times[n - 1], times[n], usual_step(times)
    paced = f"set step_s = {step_s:g}"
    if kind == "clock" and clock_jumps.passes_noon(before, after, step_s):
        cause = f"the time goes back 12 hours: if the clock has no AM or PM, {paced}"
    elif kind == "clock" and after != times[0] and clock_jumps.is_set_back(before, after, step_s):
        cause = f"the time goes back an hour: if summer time ends here, {paced}"
    elif after in times[:n]:
        cause = (
            f"the time goes back to that of line {lines[times.index(after)]}: "
            "keep one row for each time, and give a record of several days its dates"
        )
    else:
        cause = "the time goes back: correct it, or if it is right, sort the rows by time"
    raise fault(path, lines[n], cause)


def _without_copies(
    times: Sequence[float], values: Sequence[float], step_s: float | None
) -> Sequence[int]:
    """The rows to keep. Where step_s says that the times are coarse, equal rows are no copies."""
    rows = range(len(times))
    copies = {n for n in rows[1:] if times[n] == times[n - 1]}
    coarse = step_s is not None and not 0 < usual_step(times) < GAP_STEPS * step_s
    if coarse and len(copies) >= len(times) / 3:
        return rows
    if all(repr(values[n]) == repr(values[n - 1]) for n in copies):
        return [n for n in rows if n not in copies]
    return rows


def _spread(
    path: Path,
    times: Sequence[float],
    values: Sequence[float],
    lines: Sequence[int],
    step_s: float | None,
    kind: str,
) -> "array[float]":
    """Rows that share a time, as when a spreadsheet has cut off the seconds, `step_s` apart."""
    sizes = [len(list(rows)) for _, rows in groupby(times)]
    grain_s = usual_step(times) if len(sizes) > 1 and kind != "order" else 0.0
    # The first and the last time may have only some of their rows.
    whole = sizes[1:-1] or [max(sizes)]
    size = median_low(whole)
    if step_s is None:
        known = grain_s and size > 1 and (len(sizes) > 2 or sizes[0] == sizes[1])
        mean = sum(whole) / len(whole) if max(whole) - min(whole) == 1 else size
        _refuse_repeat(path, times, values, lines, grain_s / mean if known else None)
    if not grain_s:
        return array("d", [times[0] + n * step_s for n in range(len(times))])
    if size == 1:
        n = next(n for n in range(1, len(times)) if times[n] == times[n - 1])
        warn(path, lines[n], "the time repeats, and step_s plays this row and those after it later")
    # A day has 25 hours when summer time ends.
    room_s = grain_s + (3600 if grain_s == DAY_S else step_s if size == 1 else step_s / 2)
    first = times[0] + max(grain_s - sizes[0] * step_s, 0) * (len(sizes) < 3 or sizes[0] < size)
    paced, slot = array("d"), -1
    for n, t in enumerate(times):
        slot = max(slot + 1, -int((first - t + 1e-3) // step_s))
        paced.append(first + slot * step_s)
        if paced[-1] - t >= room_s or (size - 1) * step_s >= grain_s:
            rows = Counter(times)[t]
            raise fault(
                path,
                lines[n],
                f"{rows} rows share this time and the next is {grain_s:g} s later, so they are not "
                f"{step_s:g} s apart: if they are several series, keep one",
            )
    return paced


def _refuse_repeat(
    path: Path,
    times: Sequence[float],
    values: Sequence[float],
    lines: Sequence[int],
    step_s: float | None,
) -> NoReturn:
    repeats = [n for n in range(1, len(times)) if times[n] == times[n - 1]]
    n = next((n for n in repeats if repr(values[n]) != repr(values[n - 1])), repeats[0])
    paced = f"set step_s = {step_s:.6g}" if step_s else "set step_s, the seconds between them"
    advice = f"if the rows are evenly spaced samples of one series, {paced}"
    raise fault(path, lines[n], f"the time repeats: {advice}; if not, keep one row for each time")


def _at_pace(
    path: Path, times: Sequence[float], lines: Sequence[int], step_s: float, kind: str
) -> "array[float]":
    """Rows `step_s` apart, with room left for those that the file's own times show are absent."""
    own_s = usual_step(times)
    steps = [b - a for a, b in pairwise(times)]
    gaps = [n for n, step in enumerate(steps, 1) if step > GAP_STEPS * own_s]
    # 0:02 is two minutes unless step_s says that it is two seconds.
    paces = (step_s, 60 * step_s) if kind == "clock" else (step_s,)
    if own_s and kind != "order" and all(abs(own_s / pace - 1) > _SAME_PACE for pace in paces):
        what = f"the file's times are {own_s:g} s apart, and step_s plays them {step_s:g} s apart"
        warn(path, lines[1], what)
    if kind == "order" and gaps:
        what = "the times jump here, but have no known unit, so the rows are played evenly"
        warn(path, lines[gaps[0]], what)
        gaps = []
    elif short := [n for n, step in enumerate(steps, 1) if step < own_s / 2]:
        warn(path, lines[short[0]], "the file's times are uneven, and step_s evens them out")
    absent = {n: round(steps[n - 1] / own_s) - 1 for n in gaps}
    paced, slot = array("d"), -1
    for n in range(len(times)):
        slot += 1 + absent.get(n, 0)
        paced.append(slot * step_s)
    return paced
