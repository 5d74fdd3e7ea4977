"""An xlsx workbook's sheets as rows of text, the way a CSV export would give them."""

import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from itertools import islice, repeat
from pathlib import Path
from typing import Any, NamedTuple

from dcn.errors import DcnError, MissingExtraError
from dcn.files.text import MEGABYTE, fault, listing, quote

MAX_UNPACKED_BYTES = 500 * MEGABYTE
MAX_CELLS = 20_000_000

_DAY_ZERO = datetime.datetime(1899, 12, 31)
_BATCH_ROWS = 500
_SCAN_BYTES = 4 * MEGABYTE
_MERGE = re.compile(rb"mergeCell\s+ref=[\"']([A-Z]{1,3}\d{1,7}:[A-Z]{1,3}\d{1,7})")
_FORMULA = re.compile(rb"<(?:\w+:)?f[\s>/]")


class _Merge(NamedTuple):
    """Lines count from 1, and columns from 0."""

    first_line: int
    last_line: int
    columns: range


class _Outline(NamedTuple):
    merges: list[_Merge]
    has_formulas: bool
    size_bytes: int


class Sheet:
    """Rows are parsed as they are asked for, so that a limit stops the work."""

    def __init__(
        self, path: Path, values: Any, formulas: Any, outline: _Outline, stale: bool, max_rows: int
    ) -> None:
        self.name: str = values.title
        self.size_bytes = outline.size_bytes
        self.merged: dict[int, dict[int, str]] = {}
        """By line and column, the cells that a merged cell covers, with its text."""
        self.uncalculated: dict[int, dict[int, str]] = {}
        """By line and column, the formulas that have no result."""
        self._path, self._stale, self._max_rows = path, stale, max_rows
        self._rows: list[tuple[int, list[str]]] = []
        self._unread = self._parse(values, formulas, outline.merges)

    def rows(self) -> Iterator[tuple[int, list[str]]]:
        """Those that are not blank. A cell merged downwards is on each of its rows."""
        index = 0
        while True:
            if index == len(self._rows):
                with _as_faults(self._path):
                    self._rows += islice(self._unread, _BATCH_ROWS)
                if index == len(self._rows):
                    return
            if index == self._max_rows:
                cause = f"the table is over the limit of {self._max_rows:,} rows"
                raise fault(self._path, None, cause)
            yield self._rows[index]
            index += 1

    def _parse(
        self, values: Any, formulas: Any, merges: list[_Merge]
    ) -> Iterator[tuple[int, list[str]]]:
        waiting = sorted(merges, key=lambda merge: -merge.first_line)
        spanning: list[tuple[_Merge, str]] = []
        cells = 0
        typed = _cells(formulas) if formulas else repeat(())
        for line, (row, as_typed) in enumerate(zip(_cells(values), typed, strict=False), 1):
            texts = [_text(cell) for cell in row]
            for column, cell in enumerate(as_typed):
                if cell.data_type == "f" and self._has_no_result(row[column]):
                    texts[column] = str(getattr(cell.value, "text", cell.value))
                    self.uncalculated.setdefault(line, {})[column] = texts[column]
            spanning = [each for each in spanning if each[0].last_line >= line]
            while waiting and waiting[-1].first_line <= line:
                merge = waiting.pop()
                if text := "".join(texts[merge.columns[0] :][:1]).strip():
                    spanning.append((merge, text))
            cells += len(row) + sum(len(merge.columns) for merge, _ in spanning)
            if cells > MAX_CELLS:
                raise fault(self._path, None, f"the sheet is over the limit of {MAX_CELLS:,} cells")
            if "".join(texts).strip():
                for merge, text in spanning:
                    self._cover(line, texts, merge, text)
                yield line, texts

    def _has_no_result(self, cell: Any) -> bool:
        """A program that cannot calculate leaves nothing, or a 0 and a note to recalculate."""
        return cell.data_type == "n" and (cell.value is None or (self._stale and cell.value == 0))

    def _cover(self, line: int, texts: list[str], merge: _Merge, text: str) -> None:
        left = merge.columns[0]
        covered = merge.columns[line == merge.first_line :]
        self.merged.setdefault(line, {}).update(dict.fromkeys(covered, text))
        texts += [""] * (left + 1 - len(texts))
        texts[left] = text
        if formula := self.uncalculated.get(merge.first_line, {}).get(left):
            self.uncalculated.setdefault(line, {})[left] = formula


def read_sheets(path: Path, data: bytes, sheet: str | None, max_rows: int) -> list[Sheet]:
    """The named sheet, or else every visible one."""
    try:
        import openpyxl
    except ImportError:
        raise MissingExtraError(f"{path}: reading xlsx", "tools") from None

    @cache
    def book(*, results: bool) -> Any:
        return openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=results)

    with _as_faults(path), zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
            limit = MAX_UNPACKED_BYTES // MEGABYTE
            raise fault(path, None, f"the workbook unpacks to over the limit of {limit} MB")
        index = [archive.read(name) for name in archive.namelist() if name.endswith("book.xml")]
        stale = any(re.search(rb'fullCalcOnLoad="(1|true)"', each) for each in index)
        sheets = []
        for name in _choose(path, book(results=True).worksheets, sheet):
            values = book(results=True)[name]
            outline = _outline(archive, values._worksheet_path)
            formulas = book(results=False)[name] if outline.has_formulas else None
            sheets.append(Sheet(path, values, formulas, outline, stale, max_rows))
        return sheets


@contextmanager
def _as_faults(path: Path) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            # openpyxl warns of styles and extensions, which do not touch the values.
            warnings.simplefilter("ignore")
            yield
    except DcnError:
        raise
    except Exception as error:
        # A damaged workbook fails in zipfile, zlib, the XML parser or openpyxl, each its own way.
        cause = f"not a readable xlsx workbook ({quote(error)}): save it again as .xlsx or CSV"
        raise fault(path, None, cause) from None


def _choose(path: Path, sheets: list[Any], wanted: str | None) -> list[str]:
    if wanted is None:
        return [each.title for each in sheets if each.sheet_state == "visible"]
    titles = [each.title for each in sheets]
    for title in titles:
        if title.strip().casefold() == wanted.strip().casefold():
            return [title]
    raise fault(path, None, f"there is no sheet {quote(wanted)}, only {listing(titles)}")


def _outline(archive: zipfile.ZipFile, member: str) -> _Outline:
    """Merged cells are listed after the rows, and openpyxl's streaming reader leaves them out."""
    from openpyxl.utils.cell import range_boundaries

    merges, has_formulas, rest = [], False, b""
    with archive.open(member) as xml:
        while chunk := xml.read(_SCAN_BYTES):
            tags, _, rest = (rest + chunk).rpartition(b">")
            has_formulas = has_formulas or _FORMULA.search(tags + b">") is not None
            for found in _MERGE.findall(tags):
                left, top, right, bottom = (n or 1 for n in range_boundaries(found.decode()))
                merges.append(_Merge(top, bottom, range(left - 1, max(left, right))))
    return _Outline(merges, has_formulas, archive.getinfo(member).file_size)


def _cells(worksheet: Any) -> Iterator[Any]:
    # Some writers state a wrong size, which would cut the sheet short.
    worksheet.reset_dimensions()
    yield from worksheet.iter_rows()


def _text(cell: Any) -> str:
    value = cell.value
    if value is None:
        return ""
    dated = isinstance(value, datetime.datetime)
    if dated and value.year <= 1904 and not re.search("[dy]", cell.number_format.lower()):
        # A time of 24:00 is a day after the calendar's start.
        value -= datetime.datetime(1904, 1, 1) if value.year == 1904 else _DAY_ZERO
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(round(value.total_seconds(), 3), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    if isinstance(value, datetime.datetime) and "h" not in cell.number_format.lower():
        return str(value).removesuffix(" 00:00:00")
    if type(value) in (int, float):
        if "%" in cell.number_format and '"' not in cell.number_format:
            return f"{value * 100:.15g}%"
        if set(cell.number_format) == {"0"} and value == int(value):
            return str(int(value)).zfill(len(cell.number_format))
        return repr(value).removesuffix(".0")
    return str(value)
