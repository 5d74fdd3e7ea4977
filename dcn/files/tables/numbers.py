"""Numbers in tables: decimal commas, grouped digits and the marks for a missing value."""

import math
import re
from array import array
from collections.abc import Collection, Iterable, Sequence

from dcn.files.tables.table import HEAD_ROWS, Table
from dcn.files.text import fault, quote

BLANKS = frozenset(
    {"", "n/a", "#n/a", "na", "n.a.", "null", "\\n", "-", "--", "---", "\N{EN DASH}", "\N{EM DASH}"}
)
"""In lower case, what people type in a cell that has no value."""
NO_READING = BLANKS | {"nan", "none", "missing", "?"}
"""The same for a logger's record. Anywhere else, NaN is an error."""
SENTINELS = frozenset({-999.0, -999.9, -6999.0, -7999.0, -9900.0, -9999.0, -9999.9, -99999.0})
"""Numbers by which loggers and weather files mean that there is no reading."""
MAX_READING = 1e13
SHEET_ERROR = re.compile(r"#(?:DIV/0!|NAME\?|NULL!|NUM!|REF!|VALUE!|SPILL!|N/A)")

_EXPONENT = r"(?:[eE][+-]?\d+)?"
_SPELLINGS = {
    ".": re.compile(rf"[+-]?(?:[1-9]\d{{0,2}}(?:,\d{{3}})+|\d+|(?=\.\d))(?:\.\d*)?{_EXPONENT}"),
    ",": re.compile(rf"[+-]?(?:[1-9]\d{{0,2}}(?:\.\d{{3}})+|\d+|(?=,\d))(?:,\d*)?{_EXPONENT}"),
}
# Typographic minus signs, and the full-width forms of East Asian keyboards.
_LOOKALIKES = {0x2212: "-", 0x2013: "-"} | {0xFEE0 + code: chr(code) for code in range(0x21, 0x7F)}
_SPACED_GROUP = re.compile(r"(?<=\d)[\s'’](?=\d{3}(?!\d))")


def _tidy(cell: str) -> str:
    text = cell.strip().translate(_LOOKALIKES)
    if text[:1] == "(" and text[-1:] == ")":
        text = "-" + text[1:-1]
    return _SPACED_GROUP.sub("", text.lstrip("'"))


def _marks(text: str) -> str:
    """The decimal marks with which this is a number."""
    return "".join(mark for mark, spelling in _SPELLINGS.items() if spelling.fullmatch(text))


def is_number(cell: str) -> bool:
    return bool(_marks(_tidy(cell).removesuffix("%").rstrip()))


def decimal_mark(table: Table, cells: Iterable[str]) -> str | None:
    """The mark that is set, or that these cells show. None leaves `1,234` and `1.234` open."""
    if table.decimal:
        return table.decimal
    shown = {_marks(_tidy(cell)) for cell in cells} & {".", ","}
    if len(shown) == 1:
        return shown.pop()
    return None


def parse_number(table: Table, cell: str, mark: str | None) -> float:
    """A finite number. Raises ValueError with the cause."""
    text = _tidy(cell)
    marks = _marks(text)
    if not marks:
        raise ValueError(f"{quote(cell.strip())} is not a finite number")
    if table.decimal and table.decimal not in marks:
        raise ValueError(f'{quote(text)} is not a number with decimal = "{table.decimal}"')
    if len(marks) == 2:
        marks = mark or _usual_mark(table, text)
    grouping = "," if marks == "." else "."
    number = float(text.replace(grouping, "").replace(",", "."))
    if not math.isfinite(number):
        raise ValueError(f"{quote(text)} is not a finite number")
    return number


def _usual_mark(table: Table, text: str) -> str:
    """Semicolons go with decimal commas, and all else with points. The other mark is in doubt."""
    usual, other = (",", ".") if table.delimiter == ";" else (".", ",")
    if other in text:
        raise ValueError(
            f"{quote(text)} could be {text.replace(other, '')} or have three decimals: "
            'set decimal = "." or decimal = ","'
        )
    return usual


def read_numbers(
    table: Table,
    cells: list[str],
    lines: Sequence[int],
    *,
    missing: Collection[float] = (),
    largest: float = MAX_READING,
    percent: float = 0.01,
) -> "array[float]":
    """A logger's column, with NaN for what is marked as missing. `percent` is the worth of 1%."""
    sample = cells[:: len(cells) // 2000 + 1]
    mark = decimal_mark(table, sample) or decimal_mark(
        table, (cell for _, row in table.head[-HEAD_ROWS // 2 :] for cell in row)
    )
    quick = mark or ("," if table.delimiter == ";" else ".")
    numbers = array("d")
    for cell in cells:
        # float() does for nearly every cell, at a tenth of the cost of the full rules.
        try:
            number = float(cell if quick == "." else cell.replace(".", "x").replace(",", "."))
        except ValueError:
            number = math.nan
        if not -largest < number < largest or "_" in cell:
            try:
                number = _careful_number(table, cell.strip(), mark, percent)
                if abs(number) > largest:
                    raise ValueError(f"{quote(cell.strip())} is too large to be a reading")
            except ValueError as error:
                raise fault(table.path, lines[len(numbers)], str(error)) from None
        numbers.append(math.nan if number in missing else number)
    return numbers


def _careful_number(table: Table, cell: str, mark: str | None, percent: float) -> float:
    if cell.lower() in NO_READING:
        return math.nan
    if cell.endswith("%") and is_number(cell):
        return float(f"{parse_number(table, cell[:-1], mark) * percent:.15g}")
    return parse_number(table, cell, mark)
