"""An xlsx workbook's sheets as rows of text, the way a CSV export would give them."""

import datetime
import io
import warnings
import zipfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from dcn.errors import DcnError, MissingExtraError
from dcn.files.text import MEGABYTE, fault, listing, quote

MAX_UNPACKED_BYTES = 500 * MEGABYTE
MAX_CELLS = 20_000_000

Rows = list[tuple[int, list[str]]]


def read_sheets(
    path: Path, data: bytes, sheet: str | None, max_rows: int
) -> list[tuple[str, Rows]]:
    """The named sheet, or else every visible one that is not empty."""
    try:
        import openpyxl
    except ImportError:
        raise MissingExtraError(f"{path}: reading xlsx", "tools") from None
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
                limit = MAX_UNPACKED_BYTES // MEGABYTE
                raise fault(path, None, f"the workbook unpacks to over the limit of {limit} MB")
        with warnings.catch_warnings():
            # openpyxl warns of styles and extensions, which do not touch the values.
            warnings.simplefilter("ignore")
            values, formulas = (
                openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=data_only)
                for data_only in (True, False)
            )
            sheets = [
                (name, _rows(path, formulas[name], values[name], max_rows))
                for name in _choose(path, values.worksheets, sheet)
            ]
    except DcnError:
        raise
    except Exception as error:
        # A damaged workbook fails in zipfile, zlib, the XML parser or openpyxl, each its own way.
        cause = f"not a readable xlsx workbook ({quote(error)}): save it again as .xlsx or CSV"
        raise fault(path, None, cause) from None
    return [(name, rows) for name, rows in sheets if rows]


def _choose(path: Path, sheets: list[Any], wanted: str | None) -> list[str]:
    if wanted is None:
        return [each.title for each in sheets if each.sheet_state == "visible"]
    titles = [each.title for each in sheets]
    for title in titles:
        if title.strip().casefold() == wanted.strip().casefold():
            return [title]
    raise fault(path, None, f"there is no sheet {quote(wanted)}, only {listing(titles)}")


def _rows(path: Path, formulas: Any, values: Any, max_rows: int) -> Rows:
    # Some writers state a wrong size, which would cut the sheet short.
    formulas.reset_dimensions()
    values.reset_dimensions()
    grid: list[list[str]] = []
    computed, cells = False, 0
    for row in formulas.iter_rows():
        cells += len(row)
        if cells > MAX_CELLS:
            raise fault(path, None, f"the sheet is over the limit of {MAX_CELLS:,} cells")
        computed = computed or any(cell.data_type == "f" for cell in row)
        grid.append([_text(cell) for cell in row])
    if computed:
        for texts, row in zip(grid, values.iter_rows(), strict=False):
            _fill_results(texts, row)
    rows = [(line, texts) for line, texts in enumerate(grid, 1) if "".join(texts).strip()]
    if len(rows) > max_rows:
        raise fault(path, None, f"the table is over the limit of {max_rows:,} rows")
    return rows


def _fill_results(texts: list[str], row: Iterable[Any]) -> None:
    """A formula that was never calculated stays as typed, to be refused and not read as blank."""
    for index, cell in enumerate(row):
        if cell.value is not None or cell.data_type != "n":
            texts[index] = _text(cell)


def _text(cell: Any) -> str:
    value = cell.value
    if value is None:
        return ""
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
