"""Tables with named columns and a thing on each row: devices, nodes and links."""

import re
import unicodedata
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from dcn.errors import InputError
from dcn.files.tables.numbers import BLANKS, decimal_mark, is_number, parse_number
from dcn.files.tables.table import Row, Table, TableFile, read_table, squash
from dcn.files.text import LEGACY_ENCODING, closest, fault, listing, quote, warn
from dcn.units import KW_PER_UNIT, to_kw

MAX_RECORDS = 1_000_000

_REMARKS = frozenset({"note", "notes", "comment", "comments", "remarks", "description"})
_TOTALS = re.compile(r"(grand |sub)?(totals?|sum|count|average|mean)($|[\s:])", re.IGNORECASE)
_UNIT_ENDING = re.compile(r"_(kw|kwh|kva|pct|s|ms|kw_per_s)$")
_UNIT = re.compile(r"|[kmg]?(wh?|va)|kw/s|%|pct|ms|s|-")
_MISSING_NUMBER = -9999


class Record(NamedTuple):
    line: int
    values: dict[str, str | float]
    """Without the cells that are blank."""


@dataclass(frozen=True)
class Schema:
    required: tuple[str, ...]
    optional: tuple[str, ...]
    numeric: frozenset[str]
    is_row: Callable[[list[str]], bool]
    """Whether the required cells, in order, look like a record and not like a title or footer."""
    aliases: Mapping[str, str] = field(default_factory=dict)
    may_be_blank: frozenset[str] = frozenset()
    """Required columns that some rows leave empty. The caller knows which rows."""

    def spellings(self) -> dict[str, tuple[str, str]]:
        """By squashed header: the column, and the unit of power that the header states."""
        names = {name: name for name in self.required + self.optional} | dict(self.aliases)
        table: dict[str, tuple[str, str]] = {}
        for spelling, name in names.items():
            if match := re.fullmatch(r"(.*_)k(wh?|va)", spelling):
                table |= {squash(match[1] + u[:-1] + match[2]): (name, u) for u in KW_PER_UNIT}
            else:
                table[squash(spelling)] = (name, "kw")
        return table


class _Layout(NamedTuple):
    header: Row | None
    first_line: int
    columns: dict[str, tuple[int, str]]
    """Each column's position and unit."""


def read_records(source: TableFile, schema: Schema) -> list[Record]:
    spellings = schema.spellings()
    table, layout = read_table(
        source,
        lambda table: _find_layout(table, schema, spellings),
        names=spellings,
        max_rows=MAX_RECORDS,
    )
    rows = _body(table, layout, schema)
    _check_other_columns(table, layout, rows)
    numeric = [index for name, (index, _) in layout.columns.items() if name in schema.numeric]
    mark = decimal_mark(table, {cells[index] for _, cells in rows for index in numeric})
    if table.guessed_encoding:
        _check_code_page(table, layout, schema, rows)
    records = []
    for line, cells in rows:
        values: dict[str, str | float] = {}
        for name, (index, unit) in layout.columns.items():
            cell = cells[index]
            required = name in schema.required and name not in schema.may_be_blank
            if not cell and required:
                raise fault(table.path, line, f"{name} is empty")
            if not required and cell.lower() in BLANKS:
                continue
            if name not in schema.numeric:
                values[name] = unicodedata.normalize("NFC", cell)
                continue
            try:
                number = _number(table, name, cell, unit, mark)
            except ValueError as error:
                raise fault(table.path, line, f"{name}: {error}") from None
            if cell.startswith("-9999") and number == _MISSING_NUMBER and not required:
                warn(table.path, line, f"{name} is -9999, which is read as not given")
            else:
                values[name] = number
        records.append(Record(line, values))
    return records


def _find_layout(table: Table, schema: Schema, spellings: dict[str, tuple[str, str]]) -> _Layout:
    def named(row: Row) -> int:
        return len({spellings[key][0] for key in map(squash, row[1]) if key in spellings})

    header = max(table.head, key=named)
    line, cells = header
    needed = f"the columns {', '.join(schema.required)}"
    if named(header) < min(2, len(schema.required)):
        return _without_header(table, schema)
    columns: dict[str, tuple[int, str]] = {}
    for index, cell in enumerate(cells):
        if squash(cell) in spellings:
            name, unit = spellings[squash(cell)]
            if name in columns:
                first = cells[columns[name][0]]
                raise fault(table.path, line, f"both {quote(first)} and {quote(cell)} are {name}")
            columns[name] = (index, unit)
    for cell in cells:
        if cell and squash(cell) not in spellings:
            absent = [name for name in schema.required + schema.optional if name not in columns]
            _refuse_near_miss(table, line, cell, absent)
    for name in schema.required:
        if name not in columns:
            raise fault(table.path, line, f"there is no column {name}: the header needs {needed}")
    return _Layout(header, line + 1, columns)


def _without_header(table: Table, schema: Schema) -> _Layout:
    size = len(schema.required)
    full = [(line, cells) for line, cells in table.head if len(cells) >= size and all(cells[:size])]
    if not any(schema.is_row(cells[:size]) for _, cells in full):
        cause = f"found no header with the columns {', '.join(schema.required)}"
        raise fault(table.path, table.head[0][0], cause)
    numbers = [index for index, name in enumerate(schema.required) if name in schema.numeric]
    # A row with its numbers in place is a record even if it is a bad one.
    line, cells = next(
        (line, cells)
        for line, cells in full
        if schema.is_row(cells[:size]) or any(is_number(cells[index]) for index in numbers)
    )
    if any(cells[size:]):
        raise _needs_header(table, line, schema)
    if full[0][0] < line:
        what = f"skipped {quote(' '.join(full[0][1]))}, and read {', '.join(schema.required)}"
        warn(table.path, full[0][0], what + " by position")
    return _Layout(None, line, {name: (n, "kw") for n, name in enumerate(schema.required)})


def _needs_header(table: Table, line: int, schema: Schema) -> InputError:
    cause = f"add a header: without one, only {', '.join(schema.required)} can be told apart"
    return fault(table.path, line, cause)


def _refuse_near_miss(table: Table, line: int, header: str, absent: list[str]) -> None:
    """A misspelt limit that was merely ignored would be a limit that does not hold."""
    for name in absent:
        if squash(header) == squash(_UNIT_ENDING.sub("", name)):
            raise fault(table.path, line, f"column {quote(header)} has no unit: call it {name}")
    if match := closest(re.sub(r"\W+", "_", header).strip("_"), absent, cutoff=0.8):
        cause = f"unknown column {quote(header)}: rename it {match}, or to nothing like that"
        raise fault(table.path, line, cause)


def _body(table: Table, layout: _Layout, schema: Schema) -> list[Row]:
    header = layout.header[1] if layout.header else None
    width = len(header or schema.required)
    rows = []
    for line, raw in table.rows():
        cells = [cell.strip() for cell in raw]
        if line >= layout.first_line and cells != header and not re.match(r"#(\s|#|$)", cells[0]):
            rows.append((line, cells + [""] * (width - len(cells))))
    if header and rows and _is_units_row(table, layout, rows[0]):
        del rows[0]
    required = [layout.columns[name][0] for name in schema.required]

    def is_remark(cells: list[str]) -> bool:
        if schema.is_row([cells[index] for index in required]):
            return False
        filled = [cell for cell in cells if cell]
        # A sentence with a comma in it spreads over two cells.
        sentence = all(" " in cell for cell in filled) and filled[0].count(" ") >= 2
        aside = " " in filled[0] or filled[0][0] == "#" or not cells[required[0]]
        return bool(_TOTALS.match(filled[0])) or sentence or (aside and len(filled) == 1)

    footer = None
    while rows and is_remark(rows[-1][1]):
        footer = rows.pop()
    if footer:
        table.warn_of_footer(footer)
    rows = [row for row in rows if not (row[1][0].startswith("#") and is_remark(row[1]))]
    for row in rows:
        if header is None and any(row[1][width:]):
            raise _needs_header(table, row[0], schema)
        table.refuse_overflow(row, width)
    return rows


def _is_units_row(table: Table, layout: _Layout, row: Row) -> bool:
    """A second header row, of units. They must be those that the first one states."""
    line, cells = row
    units = [cell.strip("()[] ").lower() for cell in cells]
    if not all(_UNIT.fullmatch(unit) for unit in units) or not any(len(u) > 1 for u in units):
        return False
    for name, (index, stated) in layout.columns.items():
        given = units[index].removesuffix("h").replace("va", "w")
        if given in KW_PER_UNIT and given != stated:
            cause = f"the unit {quote(cells[index])} is not the one in the header of {name}"
            raise fault(table.path, line, cause)
    return True


def _check_other_columns(table: Table, layout: _Layout, rows: list[Row]) -> None:
    if layout.header is None:
        return
    line, header = layout.header
    used = {index for index, _ in layout.columns.values()}
    others = [
        name or f"number {index + 1}"
        for index, name in enumerate(header)
        if index not in used and squash(name) not in _REMARKS and any(c[index] for _, c in rows)
    ]
    if others:
        warn(table.path, line, f"columns that are not settings are ignored: {listing(others)}")


def _check_code_page(table: Table, layout: _Layout, schema: Schema, rows: list[Row]) -> None:
    """Go on only where the guess gives the odd accent of a Western European word."""
    columns = [index for name, (index, _) in layout.columns.items() if name not in schema.numeric]
    cells = [(line, cells[index]) for line, cells in rows for index in columns]
    accented = [(line, cell) for line, cell in cells if not cell.isascii()]
    for line, cell in accented:
        if re.search(r"[^\x00-\x7f]{3}|[^\x00-\x7f\w’–]|[ªº²³¹¼½¾]", cell):
            raise _unknown_code_page(table, line, cell)
    if accented:
        line, cell = accented[0]
        warn(
            table.path,
            line,
            f"not UTF-8, so read as {LEGACY_ENCODING}: if {quote(cell)} is wrong, set encoding",
        )


def _unknown_code_page(table: Table, line: int, cell: str) -> InputError:
    cause = f'{quote(cell)} is not UTF-8: save the file as UTF-8, or set encoding, such as "cp1251"'
    return fault(table.path, line, cause)


def _number(table: Table, name: str, cell: str, unit: str, mark: str | None) -> float:
    """A cell may repeat its column's unit, and a power may state another."""
    if name.endswith("_pct"):
        cell = cell.removesuffix("%")
    elif name.endswith(("_kw", "_kwh", "_kva")):
        ending = {"w": "[wW]p?", "h": "[wW]h", "a": "(?:VA|va)"}[name[-1]]
        if match := re.fullmatch(rf"(.*\d)\s*([kKMG]?){ending}", cell):
            cell, unit = match[1], match[2] + "w"
    elif name.endswith(("_ms", "_s")):
        cell = re.sub(rf"(?<=\d)\s*{name.rpartition('_')[2]}$", "", cell)
    return to_kw(parse_number(table, cell, mark), unit)
