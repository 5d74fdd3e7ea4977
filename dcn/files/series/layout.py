"""Where a record's header, times and values are in a table that does not say."""

import re
from collections import Counter
from dataclasses import dataclass, field

from dcn.files.series.times import DateOrder, parse_date, split_stamp, stamp_kind
from dcn.files.tables.numbers import NO_READING, is_number
from dcn.files.tables.table import Row, Table, squash
from dcn.files.text import fault, listing, quote, warn

_TIME_KINDS = ("stamp", "date", "clock")
_TIME_HEADER = re.compile(
    r"(?:t|time|timestamp|datetime|elapsed|elapsedtime|unix|unixtime|epoch|offset)?"
    r"(?:utc)?(?P<unit>ms|s|sec|secs|seconds?|min|mins|minutes?|h|hr|hrs|hours?)?"
)
_CALENDAR = ("year", "month", "day", "hour", "minute", "second")
_BROKEN = re.compile(r"#[A-Z/0]+[!?]|[+-]?inf(inity)?", re.IGNORECASE)
"""Cells that stand where a number should. They are to be refused, not taken for a header."""
_ENDS_IN_DECIMAL = re.compile(r"(^|\s)-?\d+[.,]\d+\W*$")
_TRAILING_UNIT = re.compile(r"\s*[(\[][^()\[\]]*[)\]]\s*$")


@dataclass
class Layout:
    """Columns are counted from 0."""

    first_line: int
    width: int
    header: list[str]
    kinds: list[str]
    values: list[int] = field(default_factory=list)
    """One column, or in a table with a column a day, each of them."""
    stamp: list[int] = field(default_factory=list)
    """The date and the time of day, in one column or two."""
    calendar: list[int] = field(default_factory=list)
    """Year, month, day, hour and so on, a column each."""
    elapsed: int | None = None
    """Time as a plain number."""

    def name(self, column: int) -> str:
        return self.header[column] if column < len(self.header) else ""

    def label(self, column: int) -> str | int:
        return self.name(column) or column + 1

    @property
    def time_columns(self) -> list[int]:
        return self.stamp or self.calendar or ([] if self.elapsed is None else [self.elapsed])

    @property
    def elapsed_unit(self) -> str:
        """`ms`, `s`, `min` or `h` where the header tells."""
        match = _TIME_HEADER.fullmatch(squash(self.name(self.elapsed or 0)))
        unit = (match and match["unit"]) or ""
        return unit if unit == "ms" else "min" if unit[:1] == "m" else unit[:1]

    @property
    def date_order(self) -> DateOrder | None:
        """As in the header `Date (MM/DD/YYYY)`."""
        names = "".join(squash(self.name(column)) for column in self.stamp)
        return "month-first" if "mmddyy" in names else "day-first" if "ddmmyy" in names else None

    def holds_data(self, cells: list[str]) -> bool:
        if self.stamp or not self.time_columns:
            return _fits(_kinds(cells, len(self.kinds)), self.kinds)
        return all(c < len(cells) and is_number(cells[c]) for c in self.time_columns)


def find_layout(table: Table, column: str | int | None, time_column: str | int | None) -> Layout:
    head = [row for row in table.head if not is_comment(row[1])]
    width = max((len(cells) for _, cells in head), default=0)
    rows = [_kinds(cells, width) for _, cells in head]
    kinds = _column_kinds(rows, width)
    first = next((n for n, row in enumerate(rows) if _fits(row, kinds)), None)
    if first is None:
        raise fault(table.path, None, "there is no column of numbers")
    above = [row for row in table.head if row[0] < head[first][0]]
    if table.delimiter == " ":
        # In `# t value`, the mark is not a column.
        above = [(line, cells[cells[0] == "#" and len(cells) > 1 :]) for line, cells in above]
    header = _header(above, kinds, column)
    usual = Counter(len(cells) for _, cells in head[first:]).most_common(1)[0][0]
    layout = Layout(head[first][0], len(header) if len(header) > 1 else usual, header, kinds)
    if table.sheet is None:
        del layout.kinds[layout.width :]
    if "number" not in kinds:
        # A logger may leave the night's cells empty for longer than the rows that are looked at.
        layout.kinds = [
            kind or ("number" if layout.name(n) else "") for n, kind in enumerate(kinds)
        ]
    _find_times(table, layout, time_column)
    layout.values = _find_values(table, layout, column)
    if first:
        line, cells = head[first - 1]
        cell = "".join(cells[layout.values[0] :][:1])
        if len(cells) >= layout.width and (is_number(cell) or _ENDS_IN_DECIMAL.search(cell)):
            warn(table.path, line, f"taken as a header and skipped: {quote(' '.join(cells))}")
    return layout


def is_comment(cells: list[str]) -> bool:
    first = cells[0].strip()
    return first.startswith(("#", "//", "!")) and _kind(first) == "text"


def _kinds(cells: list[str], width: int) -> list[str]:
    return [_kind(cell.strip()) for cell in cells[:width]] + [""] * (width - len(cells))


def _kind(cell: str) -> str:
    if not cell:
        return ""
    if cell.lower() in NO_READING:
        return "missing"
    return "number" if is_number(cell) or _BROKEN.fullmatch(cell) else stamp_kind(cell) or "text"


def _column_kinds(rows: list[list[str]], width: int) -> list[str]:
    """What most of each column holds. A column that is mostly empty has no kind."""
    body = [row for row in rows if not {"number", "missing", "stamp", "clock"}.isdisjoint(row)]
    kinds = []
    for column in range(width):
        cells = Counter("number" if row[column] == "missing" else row[column] for row in body)
        blank = cells.pop("", 0)
        kind, filled = cells.most_common(1)[0] if cells else ("", 0)
        kinds.append(kind if 3 * filled >= blank else "")
    return kinds


def _fits(row: list[str], kinds: list[str]) -> bool:
    """Whether a row is data, and not a title, header or footer."""
    pairs = list(zip(row, kinds, strict=True))
    times = [(has, kind) for has, kind in pairs if kind in _TIME_KINDS]
    numbers = [has for has, kind in pairs if kind == "number"]
    if any(kind != "date" for _, kind in times):
        # Spreadsheets drop the time of day at midnight. Alone, a date is a title.
        valued = "number" in numbers or "missing" in numbers
        return all(
            has == kind or (valued and (has, kind) == ("date", "stamp")) for has, kind in times
        )
    filled = [has for has in numbers if has]
    return bool(filled) and all(has in ("number", "missing") for has in filled)


def _header(above: list[Row], kinds: list[str], column: str | int | None) -> list[str]:
    """Of the rows above the data, the one that best names the columns."""
    typed = [index for index, kind in enumerate(kinds) if kind]

    def merit(row: Row) -> tuple[bool, int, int, int]:
        line, cells = row
        names = [cells[index] for index in typed if index < len(cells) and cells[index]]
        asked = isinstance(column, str) and bool(_matches(cells, column))
        words = sum(not is_number(name) for name in names)
        # A row of units comes below the names, and is terser.
        named = sum(not re.fullmatch(r"[(\[].*|.*/m.?.?|Hz|[kM]?W|s|pu|-", name) for name in names)
        return asked, words, named, line

    header = list(max(above, key=merit)[1]) if above else []
    if header:
        header[0] = header[0].lstrip("#/! ")
    # One cell above several columns is a title.
    return header if len(header) > 1 or len(typed) == 1 else []


def _matches(header: list[str], name: str) -> list[int]:
    """The columns with this name: exactly, or but for spelling, or but for a unit, or by date."""
    if name.strip() in header:
        return [n for n, cell in enumerate(header) if cell == name.strip()]
    if days := set(parse_date(name).values()):
        return [n for n, cell in enumerate(header) if days & set(_day(cell).values())]
    for names in (header, [_TRAILING_UNIT.sub("", cell) for cell in header]):
        if found := [n for n, cell in enumerate(names) if cell and squash(cell) == squash(name)]:
            return found
    return []


def _day(header: str) -> dict[DateOrder, int]:
    return parse_date(split_stamp(header)[0])


def _named(table: Table, layout: Layout, column: str | int, option: str) -> int:
    found = _matches(layout.header, column) if isinstance(column, str) else []
    if len(found) == 1:
        return found[0]
    if found:
        numbers = " or ".join(str(index + 1) for index in found)
        cause = f"several columns are called {quote(column)}: set {option} to {numbers}"
    elif str(column).isdecimal():
        if 1 <= int(column) <= len(layout.kinds):
            return int(column) - 1
        cause = f"there is no column {column}: they are counted from 1 to {len(layout.kinds)}"
    elif layout.header:
        cause = (
            f"there is no column {quote(column)}, only {listing(filter(None, layout.header), 12)}"
        )
    else:
        cause = (
            f"there is no header, so no column {quote(column)}: "
            f"set {option} to a number from 1, or leave it out"
        )
    raise fault(table.path, None, cause)


def _find_times(table: Table, layout: Layout, time_column: str | int | None) -> None:
    kinds, names = layout.kinds, [squash(name) for name in layout.header]
    chosen = None if time_column is None else _named(table, layout, time_column, "time_column")
    if chosen is None:
        chosen = next((n for n, kind in enumerate(kinds) if kind in ("stamp", "clock")), None)
    if chosen is not None and kinds[chosen] in _TIME_KINDS:
        dates = [
            n
            for n, kind in enumerate(kinds)
            if kind == "date" or (kind == "number" and squash(layout.name(n)) == "date")
        ]
        layout.stamp = [*dates[:1], chosen] if kinds[chosen] == "clock" else [chosen]
    elif chosen is not None:
        layout.elapsed = chosen
    elif all(part in names for part in _CALENDAR[:4]):
        layout.calendar = [names.index(part) for part in _CALENDAR if part in names]
    else:
        timed = (n for n, name in enumerate(names) if name and _TIME_HEADER.fullmatch(name))
        layout.elapsed = next((n for n in timed if kinds[n : n + 1] == ["number"]), None)


def _find_values(table: Table, layout: Layout, column: str | int | None) -> list[int]:
    if column is not None:
        return [_named(table, layout, column, "column")]
    numeric = [n for n, kind in enumerate(layout.kinds) if kind == "number"]
    found = [n for n in numeric if n not in layout.time_columns]
    if not found:
        raise fault(table.path, None, "there is no column of numbers beside the times")
    days = [n for n, name in enumerate(layout.header) if _day(name)]
    if set(found) <= set(days) and [layout.kinds[n] for n in layout.stamp] == ["clock"]:
        return days
    if len(found) > 1:
        names = listing((layout.label(n) for n in found), 12)
        advice = "" if layout.header else '; if 0,5 is one number, set decimal = ","'
        advice = advice if table.delimiter == "," and len(layout.kinds) == 2 else ""
        cause = f"several columns hold numbers: set column to one of {names}{advice}"
        raise fault(table.path, None, cause)
    return found
