"""The one reader of tables: CSV, TSV and xlsx as rows of text, each with its line number.

`records.py` makes devices, nodes and links of the rows, and `series.py` values over time.
"""

import csv
import re
import unicodedata
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import Literal, TypeVar

from pydantic import model_validator

from dcn.errors import InputError
from dcn.files.sections import Section
from dcn.files.tables.workbook import read_sheets
from dcn.files.text import MEGABYTE, decode, fault, listing, quote, read_bytes, warn

MAX_TABLE_BYTES = 250 * MEGABYTE
MAX_ROWS = 5_000_000
HEAD_ROWS = 400
"""How many rows are looked at to find the delimiter, the header and the kinds of column."""

_DELIMITERS = "\t;|, "
_CHUNK = 1 << 20

Row = tuple[int, list[str]]
Layout = TypeVar("Layout")


class TableFile(Section):
    """A table, and the options that settle what the file itself leaves open."""

    file: Path
    sheet: str | None = None
    encoding: str | None = None
    decimal: Literal[".", ","] | None = None

    @model_validator(mode="before")
    @classmethod
    def _name_alone(cls, given: object) -> object:
        return {"file": given} if isinstance(given, str | Path) else given


@dataclass
class Table:
    path: Path
    decimal: str | None
    text: str = ""
    delimiter: str = ""
    guessed_encoding: bool = False
    sheet: str | None = None
    sheet_rows: list[Row] = field(default_factory=list)

    def rows(self) -> Iterator[Row]:
        """Every row that is not blank. For speed, cells keep the spaces around them."""
        if self.sheet is not None:
            yield from self.sheet_rows
            return
        lines = _lines(self.text)
        if self.delimiter == " ":
            lines = (line.strip() for line in lines)
        reader = csv.reader(lines, delimiter=self.delimiter, skipinitialspace=True, strict=True)
        line = 1
        try:
            for cells in reader:
                if cells and (cells[0].strip() or "".join(cells).strip()):
                    yield line, cells
                line = reader.line_num + 1
        except csv.Error:
            cause = 'a quote (") is left open or has text after it, or a cell is far too long'
            raise fault(self.path, line, cause) from None

    @cached_property
    def head(self) -> list[Row]:
        first = islice(self.rows(), HEAD_ROWS)
        return [(line, [cell.strip() for cell in cells]) for line, cells in first]

    def warn_of_footer(self, row: Row) -> None:
        text = quote(" ".join(row[1]).strip())
        warn(self.path, row[0], f"taken as a footer and skipped, with any rows below: {text}")

    def refuse_overflow(self, row: Row, width: int) -> None:
        """Cells beyond the last column mean that the ones before them may have moved."""
        line, cells = row
        if self.sheet is None and "".join(cells[width:]).strip():
            raise fault(
                self.path,
                line,
                f"this row has {len(cells)} cells and the table has {width} columns: "
                f"put quotes around a cell that holds {quote(self.delimiter)}",
            )


def read_table(
    source: TableFile,
    find_layout: Callable[[Table], Layout],
    *,
    names: Collection[str] = (),
    max_rows: int = MAX_ROWS,
) -> tuple[Table, Layout]:
    """Open a table. Of a workbook's sheets, it is the one in which `find_layout` succeeds.

    `names` are squashed headers to expect, which give the delimiter away.
    """
    path = source.file
    data = read_bytes(path, MAX_TABLE_BYTES)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise fault(path, None, "this workbook is .xls or has a password: save it as .xlsx or CSV")
    if not data.startswith(b"PK\x03\x04"):
        table = _text_table(source, data, names, max_rows)
        return table, find_layout(table)
    found, faults = [], []
    for name, rows in read_sheets(path, data, source.sheet, max_rows):
        table = Table(path, source.decimal, sheet=name, sheet_rows=rows)
        try:
            found.append((table, find_layout(table)))
        except InputError as error:
            faults.append((len(rows), InputError(f"{error} (sheet {quote(name)})")))
    if len(found) > 1:
        sheets = listing(table.sheet for table, _ in found)
        raise fault(path, None, f"several sheets could be meant: set sheet to one of {sheets}")
    if found:
        return found[0]
    if faults:
        raise max(faults, key=lambda each: each[0])[1]
    raise fault(path, None, "the workbook is empty")


def _text_table(source: TableFile, data: bytes, names: Collection[str], max_rows: int) -> Table:
    text, guessed = decode(source.file, data, source.encoding)
    if text.count("\n") > max_rows + HEAD_ROWS:
        raise fault(source.file, None, f"the table is over the limit of {max_rows:,} rows")
    if declared := re.match(r'"?sep=([\t;|, ])"?[;,\t]*\n', text, re.IGNORECASE):
        delimiter, text = declared[1], text[declared.end() - 1 :]
    else:
        lines = [line for line in islice(_lines(text), HEAD_ROWS) if line.strip()]
        delimiter = _by_header(lines, names) or _by_rows(lines, source.decimal)
    if '" ' in text and delimiter != " ":
        text = re.sub(rf'" +(?={re.escape(delimiter)}|\n|$)', '"', text)
    table = Table(source.file, source.decimal, text, delimiter, guessed)
    if not table.head:
        raise fault(source.file, None, "the file is empty")
    return table


def _lines(text: str) -> Iterator[str]:
    """The lines with their ends, without holding a second copy of a large text."""
    start = 0
    while start < len(text):
        end = text.find("\n", start + _CHUNK)
        end = len(text) if end < 0 else end
        yield from [line + "\n" for line in text[start:end].split("\n")]
        start = end + 1


def _by_header(lines: list[str], names: Collection[str]) -> str | None:
    for delimiter in _DELIMITERS[:-1] if names else "":
        for line in lines:
            if sum(squash(cell) in names for cell in line[:10_000].split(delimiter)) >= 2:
                return delimiter
    return None


def _by_rows(lines: list[str], decimal: str | None) -> str:
    bare = [re.sub(r'"[^"]*"', "0", line.strip("\n ")) for line in lines]
    body = [line for line in bare if re.match(r"\W*\d", line) and line[0] != "#"] or bare

    def most(pattern: str) -> bool:
        return 2 * sum(bool(re.search(pattern, line)) for line in body) > len(body)

    for delimiter in "\t;|":
        if most(re.escape(delimiter)):
            return delimiter
    if most(r"^[^,]*\d +[+-]?\d+(,\d+)?( +[+-]?\d+(,\d+)?)*$") and not most(",.*[A-Za-z]"):
        return " "
    if most(","):
        # A single column is read with a delimiter that it does not hold.
        return ";" if _one_column_of_decimal_commas(lines, decimal) else ","
    return " " if most(r"\w +\S") else ","


def _one_column_of_decimal_commas(lines: list[str], decimal: str | None) -> bool:
    """Whether lines such as `0,25` are one number each, and not two."""
    numbers = [re.fullmatch(r"([+-]?\d+)(,\d+([eE][+-]?\d+)?)?\s*", line) for line in lines]
    found = [match for match in numbers if match]
    if not found or 2 * len(found) < len(lines) or decimal == ".":
        return False
    first = numbers.index(found[0])
    if first > 0:
        return "," not in lines[first - 1]
    if decimal == "," or not all(match[2] for match in found):
        return True
    return any(match[1] == "-0" or re.match(r",0\d", match[2] or "") for match in found)


def squash(header: str) -> str:
    """A header without case, spacing or punctuation: `Rated (kW)` and `rated_kw` are the same."""
    plain = unicodedata.normalize("NFKC", header).casefold().replace("%", "pct")
    return re.sub(r"[\W_]+", "", plain)
