"""Where the rows of a record begin in a file that does not say, and what is above them."""

from collections import Counter
from dataclasses import dataclass

from dcn.files.series.layout.header import find_header, matches
from dcn.files.series.layout.kinds import (
    TIME_KINDS,
    TIME_WORD,
    column_kinds,
    fits,
    has_readings,
    is_comment,
    kinds_of,
)
from dcn.files.tables.numbers import NO_READING, SENTINELS
from dcn.files.tables.table import Row, Table
from dcn.files.tables.units import heading
from dcn.files.text import fault, listing, quote, warn

_TIMED_WORTH = 20
"""A table with times outweighs one without that is this many times as long."""
_FAR = 10
"""A code is at least this many times the size of any reading below it."""


@dataclass
class Body:
    """Columns are counted from 0."""

    rows: list[Row]
    """The first rows of data, each as wide as `kinds`."""
    width: int
    kinds: list[str]
    header: list[str]
    header_rows: list[list[str]]
    """The header, and the rows of units and groups that go with it."""
    preamble: list[Row]
    """Everything above the data."""

    def name(self, column: int) -> str:
        return "".join(self.header[column : column + 1])

    def label(self, column: int) -> str | int:
        """What an option must say to mean this column."""
        name = self.name(column)
        return name if name and len(name) <= 70 and self.header.count(name) == 1 else column + 1

    def said(self, column: int) -> list[str]:
        """All that the header says of a column, starting with its name."""
        cells = ("".join(row[column : column + 1]) for row in self.header_rows)
        return list(dict.fromkeys(filter(None, cells)))

    def cells(self, column: int) -> list[str]:
        return [cells[column] for _, cells in self.rows if cells[column].lower() not in NO_READING]

    def find(self, table: Table, column: str | int, option: str) -> int:
        """The column that an option names."""
        found = matches(self.header, column) if isinstance(column, str) else []
        if len(found) == 1:
            return found[0]
        if found:
            numbers = " or ".join(str(index + 1) for index in found)
            cause = f"several columns are called {quote(column)}: set {option} to {numbers}"
        elif str(column).isdecimal():
            if 1 <= int(column) <= len(self.kinds):
                return int(column) - 1
            cause = f"there is no column {column}: they are counted from 1 to {len(self.kinds)}"
        elif self.header:
            names = listing(filter(None, self.header), 12)
            cause = f"there is no column {quote(column)}, only {names}"
        else:
            cause = (
                f"there is no header, so no column {quote(column)}: "
                f"set {option} to a number from 1, or leave it out"
            )
        raise fault(table.path, None, cause)


def find_body(table: Table, column: str | int | None) -> Body:
    block = _main_block(table, column)
    width = max((len(cells) for _, cells in block), default=0)
    kinds = column_kinds([kinds_of(cells, width) for _, cells in block], width)
    fitting = [row for row in block if fits(kinds_of(row[1], width), kinds)]
    if not fitting:
        advice = "; if the table starts far down, set first_line" * (len(table.head) > 100)
        raise fault(table.path, None, f"there is no column of numbers{advice}")
    usual = Counter(len(cells) for _, cells in fitting).most_common(1)[0][0]
    first_line = _first_line(table, fitting, kinds, usual)
    above = [row for row in table.above + table.head if row[0] < first_line]
    if table.delimiter == " ":
        # In `# t value`, the mark is not a column.
        above = [(line, cells[cells[0] == "#" and len(cells) > 1 :]) for line, cells in above]
    if table.sheet is None:
        kinds[usual:] = [""] * (width - usual)
    rows = [row for row in block if row[0] >= first_line]
    header_rows = find_header(table, above, rows, kinds, column)
    header = header_rows[0] if header_rows else []
    width = width if table.sheet else max(usual, len(header) if len(header) > 1 else 0)
    kinds = (kinds + [""] * width)[: max(width, len(header))]
    if "number" not in kinds:
        # A logger may leave the night's cells empty for longer than the rows that are looked at.
        kinds = [
            kind or ("number" if "".join(header[n:][:1]) else "") for n, kind in enumerate(kinds)
        ]
    rows = [(line, (cells + [""] * len(kinds))[: len(kinds)]) for line, cells in rows]
    return Body(rows, width, kinds, header, header_rows, above)


@dataclass
class _Block:
    """Rows under one row of names."""

    names: list[str]
    rows: list[Row]

    def shape(self) -> list[str]:
        width = max(len(cells) for _, cells in self.rows)
        kinds = column_kinds([kinds_of(cells, width) for _, cells in self.rows], width)
        return " ".join(kind or "-" for kind in kinds).rstrip(" -").split()

    def has(self, column: str | int | None) -> bool:
        if str(column).isdecimal():
            return int(str(column)) <= max(len(cells) for _, cells in self.rows)
        return column is None or bool(matches(self.names, str(column)))

    def worth(self) -> int:
        shape = self.shape()
        named = any(TIME_WORD.search(heading(name).stem) for name in self.names)
        timed = (named or not {"stamp", "clock"}.isdisjoint(shape)) and "number" in shape
        return len(self.rows) * (_TIMED_WORTH if timed and len(self.rows) > 1 else 1)


def _main_block(table: Table, column: str | int | None) -> list[Row]:
    """A preamble may hold small tables of its own. They are never the record."""
    blocks = [_Block([], [])]
    for row in table.head:
        if is_comment(row[1]):
            continue
        kinds = kinds_of(row[1], len(row[1]))
        if kinds.count("text") < 2 or has_readings(kinds):
            if blocks[-1].rows or has_readings(kinds):
                blocks[-1].rows.append(row)
        elif row[1] != blocks[-1].names:
            blocks.append(_Block(row[1], []))
    blocks = [block for block in blocks if block.rows]
    if len(blocks) < 2:
        return blocks[0].rows if blocks else []
    best = max(reversed(blocks), key=lambda block: (block.has(column), block.worth()))
    shape = best.shape()
    # Rows like the record's own are part of it, and whatever parts them is a fault to be named.
    alike = [
        block
        for block in blocks
        if block is best
        or (
            block.shape() == shape
            and (len(block.rows) > 1 or not set(TIME_KINDS).isdisjoint(shape))
        )
    ]
    rows = [row for block in alike for row in block.rows]
    earlier = [block for block in blocks if block.rows[0][0] < rows[0][0]]
    if skipped := next((block for block in earlier if len(block.rows) > 2), None):
        what = f"skipped a table above the record, which starts on line {rows[0][0]}"
        warn(table.path, skipped.rows[0][0], what)
    return rows


def _first_line(table: Table, fitting: list[Row], kinds: list[str], usual: int) -> int:
    """With no times to tell them apart, a line of a preamble can look like a row of data."""
    line, cells = fitting[0]
    if table.first_line == line or not {"stamp", "clock"}.isdisjoint(kinds):
        return line
    later = [cells for _, cells in fitting[1:]]
    if table.sheet is None and len(cells) != usual:
        line = next(line for line, cells in fitting if len(cells) == usual)
        advice = f"if it is data, set first_line = {fitting[0][0]}"
        what = f"skipped {quote(' '.join(cells))}, which is not as wide as the table: {advice}"
        warn(table.path, fitting[0][0], what)
    elif "date" not in kinds and _are_codes(cells, later, named=_is_named(table, line)):
        raise fault(
            table.path,
            line,
            f"{quote(' '.join(cells))} looks like a row of codes: set first_line = "
            f"{fitting[1][0]} to leave it out, or first_line = {line} if it is data",
        )
    return line


def _is_named(table: Table, line: int) -> bool:
    above = [cells for at, cells in table.head if at < line][-1:]
    return any(kinds_of(cells, len(cells)).count("text") > 1 for cells in above)


def _are_codes(cells: list[str], later: list[list[str]], *, named: bool) -> bool:
    """Whole numbers that count the columns, or that are nothing like the numbers below them."""
    filled = [(n, cell) for n, cell in enumerate(cells) if cell]
    if len(later) < 2 or not all(cell.isdecimal() and len(cell) < 16 for _, cell in filled):
        return False
    odd = 0
    for column, cell in filled:
        below = [_size(row[column]) for row in later if column < len(row)]
        sizes = [size for size in below if size is not None and -size not in SENTINELS]
        far = bool(sizes) and int(cell) > _FAR * max(*sizes, 1)
        # A clock or a flag goes one way or stays as it is, but for its code.
        out_of_step = len(filled) > 1 and len(sizes) > 2 and _breaks_order(int(cell), sizes)
        odd += far or (out_of_step and not named)
    codes = [int(cell) for _, cell in filled]
    numbering = len(codes) > 2 and codes in (list(range(n, n + len(codes))) for n in (0, 1))
    # pandas heads a column with no name 0, and its index with nothing.
    numbering |= not cells[0] and codes == list(range(len(codes))) and all(row[0] for row in later)
    whole_below = all(cell.isdecimal() for row in later for cell in row[1:] if cell)
    return odd >= min(2, len(filled)) or (numbering and not whole_below)


def _breaks_order(first: float, later: list[float]) -> bool:
    return later == sorted(later) and (first > later[0] or first < later[0] == later[-1])


def _size(cell: str) -> float | None:
    try:
        return abs(float(cell.replace(",", ".")))
    except ValueError:
        return None
