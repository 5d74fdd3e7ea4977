"""Tables with named columns and a thing on each row: devices, nodes and links."""

import re
import unicodedata
from collections.abc import Callable, Iterator
from functools import cache
from typing import NamedTuple

from dcn.files.tables.columns import Columns, Schema, find_columns, needs_header, unit_of
from dcn.files.tables.numbers import BLANKS, SHEET_ERROR, decimal_mark, parse_number
from dcn.files.tables.table import Row, Table, TableFile, read_table
from dcn.files.tables.units import Unit, parse_unit, squash
from dcn.files.text import LEGACY_ENCODING, fault, listing, quote, warn

__all__ = ["MAX_RECORDS", "Record", "Schema", "read_records"]

MAX_RECORDS = 1_000_000

_REMARKS = frozenset({"note", "notes", "comment", "comments", "remarks", "description"})
_TOTALS = re.compile(r"(grand |sub)?(totals?|sum|count|average|mean)($|[\s:])", re.IGNORECASE)
_COMMENT = re.compile(r"#(\s|#|$)|```")
"""Or the fence of a table that was pasted from Markdown."""
_WITH_UNIT = re.compile(r"(.*\d)\s*([^\d\s.,)][^\d]*)")
_THREE_DIGITS_ON = re.compile(r"[.,，．]\d{3}(?!\d)")
"""Only such a number can need the others to tell its decimal mark."""
_MISSING_NUMBER = -9999


class Record(NamedTuple):
    line: int
    values: dict[str, str | float]
    """Without the cells that are blank."""


def read_records(source: TableFile, schema: Schema) -> Iterator[Record]:
    """One at a time, so that a caller's limit stops the reading."""
    table, columns = read_table(
        source,
        lambda table: find_columns(table, schema),
        is_name=schema.is_name,
        max_rows=MAX_RECORDS,
    )
    numeric = [each.place for name, each in columns.by_name.items() if name in schema.numeric]

    @cache
    def mark() -> str | None:
        return decimal_mark(
            table, {cells[n] for _, cells in _rows(table, columns) for n in numeric}
        )

    units = {name: unit_of(name) for name in columns.by_name}
    unseen = _other_columns(columns)
    ignored: dict[int, str] = {}
    accented = False
    for row in _body(table, columns, schema):
        if table.sheet is not None:
            _check_sheet(table, columns, schema, row[0])
        for place in [place for place in unseen if row[1][place]]:
            ignored[place] = unseen.pop(place)
        record = _record(table, columns, schema, row, units, mark)
        if table.guessed_encoding:
            accented = _check_code_page(table, record, warned=accented)
        yield record
    if ignored:
        names = listing(name for _, name in sorted(ignored.items()))
        what = f"columns that are not settings are ignored: {names}"
        warn(table.path, columns.header[0][0], what)


def _record(
    table: Table,
    columns: Columns,
    schema: Schema,
    row: Row,
    units: dict[str, Unit],
    mark: Callable[[], str | None],
) -> Record:
    line, cells = row
    values: dict[str, str | float] = {}
    for name, (place, unit) in columns.by_name.items():
        cell = cells[place]
        required = name in schema.required and name not in schema.may_be_blank
        if not cell and required:
            raise fault(table.path, line, f"{name} is empty")
        if not required and cell.lower() in BLANKS:
            continue
        if name not in schema.numeric:
            if SHEET_ERROR.fullmatch(cell):
                raise fault(table.path, line, f"{name} is the spreadsheet error {quote(cell)}")
            values[name] = unicodedata.normalize("NFC", cell)
            continue
        if not required and re.fullmatch(rf"{_MISSING_NUMBER}([.,]0*)?", cell):
            warn(table.path, line, f"{name} is {_MISSING_NUMBER}, which is read as not given")
            continue
        try:
            values[name] = _number(table, cell, unit, units[name], mark)
        except ValueError as error:
            raise fault(table.path, line, f"{name}: {error}") from None
    return Record(line, values)


def _number(
    table: Table, cell: str, unit: Unit, wanted: Unit, mark: Callable[[], str | None]
) -> float:
    """A cell may state a unit of its own."""
    match = _WITH_UNIT.fullmatch(cell)
    if match and (own := parse_unit(match[2])):
        if own.quantity != wanted.quantity:
            raise ValueError(f"{quote(cell)} is in a unit that is not one of {wanted.quantity}")
        cell, unit = match[1], own
    number = parse_number(table, cell, mark() if _THREE_DIGITS_ON.search(cell) else None)
    # Rounding undoes the binary error of the product, so that 3.62 MW is 3620 kW exactly.
    return float(f"{number * unit.factor / wanted.factor:.15g}") + 0.0


def _width(columns: Columns) -> int:
    return max((len(cells) for _, cells in columns.header), default=len(columns.by_name))


def _rows(table: Table, columns: Columns) -> Iterator[Row]:
    """Those below the header, but for comments and the header itself in files that were joined."""
    headers, width = [cells for _, cells in columns.header], _width(columns)
    for line, raw in table.rows():
        cells = [cell.strip() for cell in raw]
        if line >= columns.first_line and cells not in headers and not _COMMENT.match(cells[0]):
            yield line, cells + [""] * (width - len(cells))


def _body(table: Table, columns: Columns, schema: Schema) -> Iterator[Row]:
    width = _width(columns)
    required = [columns.by_name[name].place for name in schema.required]

    def is_remark(cells: list[str]) -> bool:
        if schema.is_row([cells[place] for place in required]):
            return False
        filled = [cell for cell in cells if cell]
        # A sentence with a comma in it spreads over two cells.
        sentence = all(" " in cell for cell in filled) and filled[0].count(" ") >= 2
        aside = " " in filled[0] or filled[0][0] == "#" or not cells[required[0]]
        return bool(_TOTALS.match(filled[0])) or sentence or (aside and len(filled) == 1)

    # Remarks are a footer only if no record follows them.
    remarks: list[Row] = []
    for row in _rows(table, columns):
        if is_remark(row[1]):
            remarks.append(row)
            continue
        for each in [*(each for each in remarks if not each[1][0].startswith("#")), row]:
            if not columns.header and any(each[1][width:]):
                raise needs_header(table, each[0], schema)
            table.refuse_overflow(each, width)
            yield each
        remarks.clear()
    if remarks:
        table.warn_of_footer(remarks[0])


def _other_columns(columns: Columns) -> dict[int, str]:
    used = {column.place for column in columns.by_name.values()}
    return {
        place: name or f"number {place + 1}"
        for _, cells in reversed(columns.header)
        for place, name in enumerate(cells)
        if place not in used and squash(name) not in _REMARKS
    }


def _check_sheet(table: Table, columns: Columns, schema: Schema, line: int) -> None:
    table.refuse_uncalculated(line, (column.place for column in columns.by_name.values()))
    merged = table.sheet.merged.get(line, {}) if table.sheet else {}
    for name, (place, _) in columns.by_name.items():
        # A name merged over rows is that of each. A number might be each one's, or their sum.
        if place in merged and name in schema.numeric and merged[place].lower() not in BLANKS:
            cause = f"{name} is part of a merged cell, {quote(merged[place])}"
            raise fault(table.path, line, f"{cause}: unmerge it, and give each cell its own value")


def _check_code_page(table: Table, record: Record, *, warned: bool) -> bool:
    """Go on only where the guess gives the odd accent of a Western European word."""
    for cell in record.values.values():
        if not isinstance(cell, str) or cell.isascii():
            continue
        if re.search(r"[^\x00-\x7f]{3}|[^\x00-\x7f\w’–]|[ªº²³¹¼½¾]", cell):
            advice = 'save the file as UTF-8, or set encoding, such as "cp1251"'
            raise fault(table.path, record.line, f"{quote(cell)} is not UTF-8: {advice}")
        if not warned:
            what = f"read as {LEGACY_ENCODING}: if {quote(cell)} is wrong, set encoding"
            warn(table.path, record.line, f"not UTF-8, so {what}")
            warned = True
    return warned
