"""Tables with a column a day or a row a day, joined into one record."""

from array import array
from bisect import bisect_right
from collections.abc import Sequence

from dcn.files.series.layout.columns import Layout
from dcn.files.series.options import SeriesSettings
from dcn.files.series.samples import usual_step
from dcn.files.series.spellings import spelling_of
from dcn.files.series.timeline import Times
from dcn.files.series.times import DAY_S, order_dates, read_stamps, split_stamp
from dcn.files.text import fault, listing

Joined = tuple[Times, list[str], "array[int]"]


def join_days(
    settings: SeriesSettings, layout: Layout, times: Times, cells: list[str], lines: "array[int]"
) -> Joined:
    """`cells` are row by row."""
    names = [layout.body.name(column) for column in layout.values]
    join = _join_columns if layout.times.has_clock else _join_rows
    return join(settings, names, times.written, cells, lines)


def _join_rows(
    settings: SeriesSettings,
    names: list[str],
    days: Sequence[float],
    cells: list[str],
    lines: "array[int]",
) -> Joined:
    stamps = list(map(spelling_of("", names), names))
    clock, size = read_stamps(settings.file, stamps, [0] * len(names), None).clock, len(names)
    rows = range(len(days))[:: -1 if days[0] > days[-1] else 1]
    times = array("d", [days[row] + t for row in rows for t in clock])
    joined = [cell for row in rows for cell in cells[row * size : (row + 1) * size]]
    return Times(times, "clock"), joined, array("i", [lines[row] for row in rows for _ in clock])


def _join_columns(
    settings: SeriesSettings,
    names: list[str],
    clock: Sequence[float],
    cells: list[str],
    lines: "array[int]",
) -> Joined:
    """Only if each day runs into the next."""
    dates = [split_stamp(name)[0] for name in names]
    ordinals = order_dates(settings.file, dict.fromkeys(dates, 0), settings.date_order)
    if clock[-1] - clock[0] + usual_step(clock) < DAY_S - 1e-3:
        cause = f"each column is a part of a day: set column to one of {listing(names)}"
        raise fault(settings.file, None, cause)
    # A last row at 24:00 is the next column's first.
    rows = bisect_right(clock, clock[0] + DAY_S - 1e-3)
    times, joined = array("d"), []
    for day, index in sorted((ordinals[date], index) for index, date in enumerate(dates)):
        times.extend([day * DAY_S + t for t in clock[:rows]])
        joined += cells[index :: len(names)][:rows]
    return Times(times, "clock"), joined, lines[:rows] * len(names)
