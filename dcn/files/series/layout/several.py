"""Telling a table with a row for each of several series from one whose times are merely coarse."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import islice

from dcn.files.series.clock_jumps import is_change_night
from dcn.files.series.layout.columns import Layout, is_selected
from dcn.files.series.options import selection_text
from dcn.files.tables.table import Table
from dcn.files.tables.units import squash
from dcn.files.text import fault, listing, quote, warn

_FINER_TIME = re.compile(r"interval|period|quarter|sample|slot|step|sec|milli|^m?s$|^min|hour")
"""A column that counts the rows within a time, and names no series."""
_TIMES_LOOKED_AT = 50
_ROWS_LOOKED_AT = 500
_LEAST_CYCLES = 3

Group = list[list[str]]


def refuse_several(
    table: Table, layout: Layout, times: Sequence[float], lines: Sequence[int]
) -> None:
    """Refuse if the rows that share a time are told apart by other columns, the same each time."""
    repeated = (t for t, rows in Counter(times).items() if rows > 1 and not is_change_night(t))
    wanted = set(islice(repeated, _TIMES_LOOKED_AT)) or _all_repeated(times)
    time_of = {line: t for t, line in zip(times, lines, strict=True) if t in wanted}
    if not time_of:
        return
    by_time: dict[float, Group] = {t: [] for t in wanted}
    width, last = len(layout.body.kinds), max(time_of)
    for line, cells in table.rows():
        if line in time_of and len(group := by_time[time_of[line]]) < _ROWS_LOOKED_AT:
            group.append([cell.strip() for cell in cells] + [""] * width)
        if line >= last:
            break
    groups = [by_time[t] for t in sorted(wanted)]
    if keys := _keys(layout, groups):
        first, body = groups[0], layout.body
        others = listing(dict.fromkeys(row[keys[0]] for group in groups for row in group))
        names = " and ".join(quote(body.label(key)) for key in keys)
        raise fault(
            table.path,
            sorted(time_of)[1],
            f"the times repeat, since there is a series for each {names} ({others}): "
            f"pick one, as with select = {_advice(layout, keys, first[0])}",
        )


def warn_of_turns(table: Table, layout: Layout) -> None:
    """With no times in common, several series still show as names that take turns."""
    body = layout.body
    rows = [cells for _, cells in body.rows if is_selected(cells, layout.select)]
    for column in (n for n, kind in enumerate(body.kinds) if kind == "text"):
        cells = [row[column] for row in rows]
        period = len(set(cells))
        if 1 < period <= len(cells) / _LEAST_CYCLES and cells[period:] == cells[:-period]:
            what = f"{listing(cells[:period])} take turns in column {quote(body.label(column))}"
            advice = (
                f"if they are several series, set select = {_advice(layout, [column], rows[0])}"
            )
            warn(table.path, layout.first_line, f"{what}: {advice}")
            return


def _all_repeated(times: Sequence[float]) -> set[float]:
    """A short record may lie wholly in the night on which clocks change."""
    rows = Counter(times)
    return set(islice(rows, _TIMES_LOOKED_AT)) if min(rows.values()) > 1 else set()


def _keys(layout: Layout, groups: list[Group]) -> list[int]:
    """The fewest columns that part the rows of each time, words before numbers."""
    body = layout.body
    taken = layout.values + layout.times.columns

    def names_series(column: int) -> bool:
        sets = [{row[column] for row in group} for group in groups]
        most, ever = max(map(len, sets)), len(set().union(*sets))
        if most < 2 or ever > 1.5 * most or _FINER_TIME.search(squash(body.name(column))):
            return False
        return body.kinds[column] == "text" or len(groups) > 1

    def parts(columns: list[int]) -> int:
        return sum(len({tuple(row[n] for n in columns) for row in group}) for group in groups)

    candidates = [n for n in range(len(body.kinds)) if n not in taken and names_series(n)]
    keys: list[int] = []
    while candidates:
        best = max(candidates, key=lambda n: (body.kinds[n] == "text", parts([*keys, n])))
        candidates.remove(best)
        keys += [best] if parts([*keys, best]) > parts(keys) else []
    # A flag that changes now and then parts few of the rows; a name parts every time's.
    return keys if parts(keys) >= 1.75 * len(groups) else []


def _advice(layout: Layout, keys: list[int], row: list[str]) -> str:
    def name(column: int) -> str | int:
        label = layout.body.label(column)
        return column + 1 if re.search("[,=]", str(label)) else label

    pairs = [*layout.select, *((key, row[key]) for key in keys)]
    return selection_text((name(column), value) for column, value in pairs)
