"""What a cell holds, and so whether a row is data."""

import re
from collections import Counter

from dcn.files.series.spellings import plain
from dcn.files.series.times import stamp_kind
from dcn.files.tables.numbers import NO_READING, is_number

TIME_KINDS = ("stamp", "date", "clock")
TIME_WORD = re.compile(r"time|date|stamp|period|epoch|unix|utc|zeit|datum|heure|fecha|hora|^ts?$")
"""In a squashed header."""

_BROKEN = re.compile(r"#[A-Z/0]+[!?]|[+-]?inf(inity)?|=.+", re.IGNORECASE)
"""Cells that stand where a number should. They are to be refused, not taken for a header."""


def is_comment(cells: list[str]) -> bool:
    first = cells[0].strip()
    return first.startswith(("#", "//", "!")) and kind_of(first) == "text"


def kinds_of(cells: list[str], width: int) -> list[str]:
    return [kind_of(cell.strip()) for cell in cells[:width]] + [""] * (width - len(cells))


def kind_of(cell: str) -> str:
    if not cell:
        return ""
    if cell.lower() in NO_READING:
        return "missing"
    if is_number(cell) or _BROKEN.fullmatch(cell):
        return "number"
    return stamp_kind(cell) or stamp_kind(plain(cell)) or "text"


def has_readings(kinds: list[str]) -> bool:
    return not {"number", "missing", "stamp", "clock"}.isdisjoint(kinds)


def column_kinds(rows: list[list[str]], width: int) -> list[str]:
    """What most of each column holds. A column that is mostly empty has no kind."""
    body = [row for row in rows if has_readings(row)]
    kinds = []
    for column in range(width):
        cells = Counter("number" if row[column] == "missing" else row[column] for row in body)
        blank = cells.pop("", 0)
        kind, filled = cells.most_common(1)[0] if cells else ("", 0)
        kinds.append(kind if 3 * filled >= blank else "")
    return kinds


def fits(row: list[str], kinds: list[str]) -> bool:
    """Whether a row is data, and not a title, header or footer."""
    pairs = list(zip(row, kinds, strict=True))
    times = [(has, kind) for has, kind in pairs if kind in TIME_KINDS]
    numbers = [has for has, kind in pairs if kind == "number"]
    if any(kind != "date" for _, kind in times):
        # Spreadsheets drop the time of day at midnight. Alone, a date is a title.
        valued = "number" in numbers or "missing" in numbers
        return all(
            has == kind or (valued and (has, kind) == ("date", "stamp")) for has, kind in times
        )
    filled = [has for has in numbers if has]
    return bool(filled) and all(has in ("number", "missing") for has in filled)
