"""Which columns of a record hold its times and its values, and what the file says of their unit."""

import re
from dataclasses import dataclass

from dcn.files.series.layout.body import Body, find_body
from dcn.files.series.layout.header import day_of
from dcn.files.series.layout.kinds import fits, is_comment, kinds_of
from dcn.files.series.layout.time_columns import TimeColumns, find_time_columns
from dcn.files.series.options import SeriesSettings
from dcn.files.series.spellings import plain
from dcn.files.series.times import stamp_kind
from dcn.files.tables.numbers import is_number
from dcn.files.tables.table import Row, Table
from dcn.files.tables.units import Unit, heading, parse_unit, squash, units_in_title
from dcn.files.text import fault, listing, quote, warn

_ENDS_IN_DECIMAL = re.compile(r"(^|\s)-?\d+[.,]\d+\W*$")
_UNIT_LINE = re.compile(r"\W*(?:units?|uom|einheit|unité)\W+(.+?)[\s\"']*(?:\[unit\])?", re.I)


@dataclass
class Layout:
    """Columns are counted from 0."""

    body: Body
    times: TimeColumns
    values: list[int]
    """One column, or in a table with a column a day or a row a day, each of them."""
    select: list[tuple[int, str]]
    first_line: int = 0
    unit: Unit | None = None

    @property
    def name(self) -> str:
        return self.body.name(self.values[0]) if len(self.values) == 1 else ""

    @property
    def unit_column(self) -> int | None:
        """Tables with a row for each reading often give its unit beside it."""
        names = enumerate(map(squash, self.body.header))
        found = (n for n, name in names if re.fullmatch("(value)?(units?|uom|einheit)", name))
        return next((n for n in found if self.body.kinds[n] == "text"), None)

    def holds_data(self, cells: list[str]) -> bool:
        times, kinds = self.times, self.body.kinds
        cells = cells + [""] * (len(kinds) - len(cells))
        if times.elapsed is not None:
            return is_number(cells[times.elapsed])
        if times.stamp_of is None:
            return fits(kinds_of(cells, len(kinds)), kinds)
        kind = stamp_kind(times.stamp_of(cells))
        if kind == "date":
            # Spreadsheets drop the time of day at midnight. Alone, a date is a title.
            return bool(cells[self.values[0]].strip())
        return kind is not None and (kind == "stamp") == times.has_date


def find_layout(table: Table, settings: SeriesSettings) -> Layout:
    body = find_body(table, settings.column)
    column, time_column = (
        None if given is None else body.find(table, given, option)
        for given, option in ((settings.column, "column"), (settings.time_column, "time_column"))
    )
    select = [(body.find(table, name, "select"), value) for name, value in settings.select or ()]
    times = find_time_columns(body, time_column, column, stepped=settings.step_s is not None)
    taken = times.columns + [index for index, _ in select]
    values = _find_values(table, body, times, taken) if column is None else [column]
    layout = Layout(body, times, values, select)
    timed = times.stamp_of or times.elapsed is not None
    data = (line for line, cells in body.rows if not timed or layout.holds_data(cells))
    layout.first_line = next(data, body.rows[0][0])
    skipped = [row for row in table.head if row[0] < layout.first_line and not is_comment(row[1])]
    if skipped:
        _check_last_skipped(table, layout, skipped[-1], str(settings.column))
    layout.unit = _find_unit(table, layout, taken)
    return layout


def _check_last_skipped(table: Table, layout: Layout, row: Row, asked: str) -> None:
    """A first row with a flaw must not pass for a header."""
    line, cells = row
    if len(cells) < layout.body.width:
        return
    cell, header = "".join(cells[layout.values[0] :][:1]), layout.body.header
    if layout.times.elapsed is not None and header and cells != header and layout.holds_data(cells):
        raise fault(table.path, line, f"{quote(cell)} is not a finite number")
    if (is_number(cell) or _ENDS_IN_DECIMAL.search(cell)) and cell != asked:
        warn(table.path, line, f"taken as a header and skipped: {quote(' '.join(cells))}")


def _find_values(table: Table, body: Body, times: TimeColumns, taken: list[int]) -> list[int]:
    found = [n for n, kind in enumerate(body.kinds) if kind == "number" and n not in taken]
    if not found:
        raise fault(table.path, None, "there is no column of numbers beside the times")
    days = [n for n, name in enumerate(body.header) if day_of(name)]
    if set(found) <= set(days) and times.has_clock and not times.has_date:
        return days
    hours = [n for n, name in enumerate(body.header) if stamp_kind(plain(name)) == "clock"]
    if len(hours) > 1 and times.has_date and not times.has_clock and times.elapsed is None:
        return hours
    if len(found) > 1:
        names = listing((body.label(n) for n in found), 12)
        may_be_one = not body.header and table.delimiter == "," and len(body.kinds) == 2
        advice = '; if 0,5 is one number, set decimal = ","' if may_be_one else ""
        cause = f"several columns hold numbers: set column to one of {names}{advice}"
        raise fault(table.path, None, cause)
    return found


def _find_unit(table: Table, layout: Layout, taken: list[int]) -> Unit | None:
    """From the header's rows, or else from a legend or the title."""
    body, column = layout.body, layout.values[0]
    units = [unit for cell in body.said(column) for unit in _units_in(cell)]
    units += [unit for cell in body.said(column)[1:] if not units and (unit := _foreign(cell))]
    for unit in units:
        if unit.quantity == units[0].quantity != "other" and not unit.equals(units[0]):
            both = f"{quote(units[0].text)} and {quote(unit.text)}"
            cause = f"column {quote(body.label(column))} has two units, {both}"
            raise fault(table.path, None, f"{cause}: keep the one that its numbers are in")
    # A bare word in a name, as in `PV kW sensor`, counts for less than a row of units.
    below = [unit for unit in units if unit.text in body.said(column)[1:]]
    known = [unit for unit in below + units if unit.quantity != "other"]
    alone = sum(kind == "number" for n, kind in enumerate(body.kinds) if n not in taken)
    found = known or units or _in_preamble(layout, alone <= len(layout.values))
    return found[0] if found else None


def _units_in(text: str) -> list[Unit]:
    """The h of `G(h)` and the min of `ghi_min` are no units of a reading."""
    return [unit for unit in heading(text).units if unit.quantity != "time"]


def _foreign(text: str) -> Unit | None:
    unit = parse_unit(text)
    return unit if unit and unit.quantity == "other" else None


def _in_preamble(layout: Layout, alone: bool) -> list[Unit]:
    """A line that explains this column. If it is the only one, any line speaks of it."""
    header = layout.body.header
    rows = (cells for _, cells in layout.body.preamble if cells[1:] != header[1:] or not cells[1:])
    texts = [" ".join(filter(None, cells)) for cells in rows]
    name = re.escape(layout.name)
    legend = re.compile(rf"[\W\d]*{name}(?![\w(])(.*)|.*\b{name}( in [^\s,;]+).*")
    found = [m[1] or m[2] or "" for text in texts if name and (m := legend.fullmatch(text))]
    found += [f"({m[1]})" for text in texts if alone and (m := _UNIT_LINE.fullmatch(text))]
    units = [unit for text in found for unit in units_in_title(text)]
    # `Capacity (kW): 5` is about the site.
    titles = [text for text in texts if alone and not re.search(r"[:=]|(?<![\w^-])\d", text)]
    units += [unit for text in titles for unit in units_in_title(text) if unit.quantity != "other"]
    units.sort(key=lambda unit: unit.quantity == "other")
    return [unit for unit in units if unit.quantity != "time"]


def is_selected(cells: list[str], select: list[tuple[int, str]]) -> bool:
    return all(cells[column].strip().casefold() == value.casefold() for column, value in select)
