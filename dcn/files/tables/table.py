"""The one reader of tables: CSV, TSV and xlsx as rows of text, each with its line number.

`records.py` makes devices, nodes and links of the rows, and `dcn.files.series` values over time.
"""

import csv
import re
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice, takewhile
from pathlib import Path
from typing import Any, Literal, TypeVar

from pydantic import Field, model_validator

from dcn.errors import InputError
from dcn.files.sections import Section
from dcn.files.tables.delimiters import find_delimiter
from dcn.files.tables.workbook import Sheet, read_sheets
from dcn.files.text import MEGABYTE, decode, fault, listing, quote, read_bytes, warn

MAX_TABLE_BYTES = 250 * MEGABYTE
MAX_ROWS = 5_000_000
HEAD_ROWS = 400
"""How many rows are looked at to find the delimiter, the header and the kinds of column."""

_LEADING_COMMENTS = re.compile(r"(?:# [^\n]*\n)+")
_CHUNK = 1 << 20

Row = tuple[int, list[str]]
Layout = TypeVar("Layout")


class TableFile(Section):
    """A table, and the options that settle what the file itself leaves open."""

    file: Path
    sheet: str | None = None
    encoding: str | None = None
    decimal: Literal[".", ","] | None = None
    first_line: int | None = Field(default=None, ge=1, le=MAX_ROWS)
    """Where the table starts: its header, or without one its first row."""

    @model_validator(mode="before")
    @classmethod
    def _name_alone(cls, given: object) -> object:
        return {"file": given} if isinstance(given, str | Path) else given


@dataclass
class Table:
    path: Path
    decimal: str | None
    first_line: int | None
    text: str = ""
    delimiter: str = ""
    guessed_encoding: bool = False
    sheet: Sheet | None = field(default=None, repr=False)

    def rows(self) -> Iterator[Row]:
        """Every row that is not blank. For speed, cells keep the spaces around them."""
        line = first = self.first_line or 1
        if self.sheet is not None:
            yield from (row for row in self.sheet.rows() if row[0] >= first)
            return
        reader = self._reader(islice(_lines(self.text), first - 1, None), strict=True)
        try:
            for cells in reader:
                if cells and (cells[0].strip() or "".join(cells).strip()):
                    yield line, cells
                line = reader.line_num + first
        except csv.Error:
            cause = 'a quote (") is left open or has text after it, or a cell is far too long'
            advice = "; if the table starts below this, set first_line" if line < HEAD_ROWS else ""
            raise fault(self.path, line, cause + advice) from None

    def _reader(self, lines: Iterable[str], *, strict: bool) -> Any:
        if self.delimiter == " ":
            lines = (line.strip() for line in lines)
        return csv.reader(lines, delimiter=self.delimiter, skipinitialspace=True, strict=strict)

    @cached_property
    def head(self) -> list[Row]:
        return _stripped(islice(self.rows(), HEAD_ROWS))

    @cached_property
    def above(self) -> list[Row]:
        """The last rows before `first_line`. They are no data, but may still state a unit."""
        first = self.first_line or 1
        if self.sheet is not None:
            rows = takewhile(lambda row: row[0] < first, self.sheet.rows())
            return _stripped(deque(rows, HEAD_ROWS))
        lines = deque(enumerate(islice(_lines(self.text), first - 1), 1), HEAD_ROWS)
        longest = csv.field_size_limit()
        return _stripped(
            (line, next(self._reader([text[:longest]], strict=False)))
            for line, text in lines
            if text.strip()
        )

    def spread(self, row: Row) -> list[str]:
        """A header row, with the text of a merged cell in each column that it spans."""
        line, cells = row
        if self.sheet is None:
            return cells
        merged = self.sheet.merged.get(line, {})
        width = max(len(cells), max(merged, default=-1) + 1)
        return [merged.get(n) or "".join(cells[n : n + 1]) for n in range(width)]

    def refuse_uncalculated(self, line: int, columns: Iterable[int] | None = None) -> None:
        formulas = self.sheet.uncalculated.get(line, {}) if self.sheet else {}
        for column in formulas if columns is None else columns:
            if column in formulas:
                raise fault(
                    self.path,
                    line,
                    f"the formula {quote(formulas[column])} was never calculated: "
                    "open the workbook in a spreadsheet program, recalculate it and save it",
                )

    def warn_of_footer(self, row: Row) -> None:
        text = quote(" ".join(row[1]).strip())
        warn(self.path, row[0], f"taken as a footer and skipped, with any rows below: {text}")

    def refuse_overflow(self, row: Row, width: int, advice: str = "") -> None:
        """Cells beyond the last column mean that the ones before them may have moved."""
        line, cells = row
        if self.sheet is None and "".join(cells[width:]).strip():
            raise fault(
                self.path,
                line,
                f"this row has {len(cells)} cells and the table has {width} columns: put quotes "
                f"around a cell that holds {quote(self.delimiter)}, or name every column{advice}",
            )


def read_table(
    source: TableFile,
    find_layout: Callable[[Table], Layout],
    *,
    is_name: Callable[[str], bool] | None = None,
    max_rows: int = MAX_ROWS,
) -> tuple[Table, Layout]:
    """Open a table. Of a workbook's sheets, it is the one in which `find_layout` succeeds.

    `is_name` knows the headers to expect, which give the delimiter away.
    """
    path = source.file
    data = read_bytes(path, MAX_TABLE_BYTES)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise fault(path, None, "this workbook is .xls or has a password: save it as .xlsx or CSV")
    if not data.startswith(b"PK\x03\x04"):
        table = _text_table(source, data, is_name, max_rows)
        return table, find_layout(table)
    found, faults = {}, []
    for sheet in read_sheets(path, data, source.sheet, max_rows):
        table = Table(path, source.decimal, source.first_line, sheet=sheet)
        try:
            if table.head:
                found[sheet.name] = table, _layout_of_sheet(table, find_layout)
        except InputError as error:
            faults.append((sheet.size_bytes, InputError(f"{error} (sheet {quote(sheet.name)})")))
    if len(found) > 1:
        cause = f"several sheets could be meant: set sheet to one of {listing(found)}"
        raise fault(path, None, cause)
    if found:
        return found.popitem()[1]
    if faults:
        raise max(faults, key=lambda each: each[0])[1]
    raise _empty(source, "workbook")


def _layout_of_sheet(table: Table, find_layout: Callable[[Table], Layout]) -> Layout:
    try:
        return find_layout(table)
    except InputError:
        # Formulas with no results hide what their columns hold.
        for line, _ in table.head[:-1] or table.head:
            table.refuse_uncalculated(line)
        raise


def refuse_too_many_lines(path: Path, text: str, max_rows: int = MAX_ROWS) -> None:
    if text.count("\n") > max_rows + HEAD_ROWS:
        raise fault(path, None, f"the table is over the limit of {max_rows:,} rows")


def _text_table(
    source: TableFile, data: bytes, is_name: Callable[[str], bool] | None, max_rows: int
) -> Table:
    text, guessed = decode(source.file, data, source.encoding)
    refuse_too_many_lines(source.file, text, max_rows)
    if declared := re.match(r'"?sep=([\t;|, ])"?[;,\t]*\n', text, re.IGNORECASE):
        delimiter, text = declared[1], text[declared.end() - 1 :]
    else:
        skip = (source.first_line or 1) - 1
        lines = [line for line in islice(_lines(text), skip, skip + HEAD_ROWS) if line.strip()]
        delimiter = find_delimiter(lines, is_name, source.decimal)
    if (comments := _LEADING_COMMENTS.match(text)) and '"' in comments[0]:
        # In a comment a quote is only a quote, and need not be closed.
        text = comments[0].replace('"', "") + text[comments.end() :]
    if '" ' in text and delimiter != " ":
        text = re.sub(rf'" +(?={re.escape(delimiter)}|\n|$)', '"', text)
    table = Table(source.file, source.decimal, source.first_line, text, delimiter, guessed)
    if not table.head:
        raise _empty(source, "file")
    return table


def _empty(source: TableFile, what: str) -> InputError:
    where = f" from first_line = {source.first_line} on" if source.first_line else ""
    return fault(source.file, None, f"the {what} is empty{where}")


def _stripped(rows: Iterable[Row]) -> list[Row]:
    stripped = ((line, [cell.strip() for cell in cells]) for line, cells in rows)
    return [row for row in stripped if any(row[1])]


def _lines(text: str) -> Iterator[str]:
    """The lines with their ends, without holding a second copy of a large text."""
    start = 0
    while start < len(text):
        end = text.find("\n", start + _CHUNK)
        end = len(text) if end < 0 else end
        yield from [line + "\n" for line in text[start:end].split("\n")]
        start = end + 1
