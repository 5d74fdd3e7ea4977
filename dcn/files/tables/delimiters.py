"""What parts the cells of a text table."""

import re
from collections.abc import Callable

_DELIMITERS = "\t;|,"
_LONGEST_HEADER = 10_000


def find_delimiter(
    lines: list[str], is_name: Callable[[str], bool] | None, decimal: str | None
) -> str:
    """A header of known names gives it away. Without one, most of the rows must agree."""
    if is_name is not None:
        for line in lines:
            for delimiter in _DELIMITERS:
                cells = line[:_LONGEST_HEADER].split(delimiter)
                if len(cells) > 1 and sum(is_name(cell.strip('" \n')) for cell in cells) >= 2:
                    return delimiter
    return _by_rows(lines, decimal)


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
