"""Which of the rows above a record's data are its header."""

import re

from dcn.files.series.layout.kinds import (
    TIME_KINDS,
    TIME_WORD,
    has_readings,
    is_comment,
    kind_of,
    kinds_of,
)
from dcn.files.series.times import parse_date, split_stamp
from dcn.files.tables.numbers import is_number
from dcn.files.tables.table import Row, Table
from dcn.files.tables.units import heading, parse_unit, squash, without_brackets


def find_header(
    table: Table, above: list[Row], rows: list[Row], kinds: list[str], column: str | int | None
) -> list[list[str]]:
    """The row that best names the columns, then the rows below it and any group row above."""
    typed = [index for index, kind in enumerate(kinds) if kind]
    numeric = [index for index in typed if kinds[index] == "number"]
    # One cell above several columns is a title, and fewer names than columns do not line up.
    least = min(2, len(typed)) if table.sheet else typed[-1] + 1

    def merit(at: int) -> tuple[bool, bool, int, int, int]:
        cells = above[at][1] + [""] * len(kinds)
        asked = isinstance(column, str) and bool(matches(cells, column))
        timed = any(TIME_WORD.search(heading(cells[n]).stem) for n in typed)
        words = [cells[n] for n in numeric or typed if kind_of(cells[n]) in ("text", *TIME_KINDS)]
        # A row of units comes below the names, and is terser.
        named = sum(not parse_unit(word) and word[0] not in "([" for word in words)
        whole = len(words) == len(numeric or typed)
        return asked, timed and whole, len(words), named, at

    wide = [at for at, (_, cells) in enumerate(above) if len(cells) >= least]
    if len(typed) > 1:
        wide = [at for at in wide if any(above[at][1][1:])]
    own = [at for at in wide if above[at][0] >= (table.first_line or 0)]
    at = max(own or wide, key=merit, default=None)
    if above and table.sheet is None and len(above[-1][1]) < least:
        _refuse_short_header(table, above[-1], rows, column)
    if at is None:
        return []
    found = [table.spread(row) for row in above[at:] if not is_comment(row[1]) or row is above[at]]
    if at and len(over := table.spread(above[at - 1])) <= len(found[0]) and any(over[1:]):
        found += [] if any(map(is_number, over)) or is_comment(over) else [over]
    found[0] = [found[0][0].lstrip("#/! "), *found[0][1:]]
    return found


def _refuse_short_header(table: Table, row: Row, rows: list[Row], column: str | int | None) -> None:
    """Too few names for the rows are a title, unless there are signs of a header that is off."""
    line, cells = row
    if len(cells) < 2 or is_comment(cells) or has_readings(kinds_of(cells, len(cells))):
        return
    wide = [each for each in rows if any(each[1][len(cells) :])]
    extra = [each[len(cells) :] for _, each in wide]
    # Unquoted decimal commas add at most a cell of digits for each column.
    split = table.delimiter == "," and not any("." in each[len(cells) - 1] for _, each in wide)
    split = split and all(len(each) <= len(cells) and "".join(each).isdecimal() for each in extra)
    asked = isinstance(column, str) and bool(matches(cells, column))
    stated = any(heading(cell).units for cell in cells[1:])
    if wide and (stated or (line >= (table.first_line or 0) and (asked or split))):
        title = f"; if line {line} is a title, set first_line = {line + 1}" * (not stated)
        table.refuse_overflow(wide[0], len(cells), title)


def matches(header: list[str], name: str) -> list[int]:
    """The columns with this name: exactly, or but for spelling, or but for a unit, or by date."""
    if name.strip() in header:
        return [n for n, cell in enumerate(header) if cell == name.strip()]
    if days := set(parse_date(name).values()):
        return [n for n, cell in enumerate(header) if days & set(day_of(cell))]
    last_bracket = [re.sub(r"[(\[][^()\[\]]*[)\]]\s*$", "", cell) for cell in header]
    stems = [heading(cell).stem for cell in header]
    for names in (header, last_bracket, stems, map(without_brackets, header)):
        if found := [n for n, cell in enumerate(names) if cell and squash(cell) == squash(name)]:
            return found
    return []


def day_of(header: str) -> list[int]:
    """The days that a header may be the date of."""
    return list(parse_date(split_stamp(header)[0]).values())
