"""Which column of a table of records holds which setting, and in which unit."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from dcn.errors import InputError
from dcn.files.tables.numbers import BLANKS, is_number
from dcn.files.tables.table import Row, Table
from dcn.files.tables.units import (
    Unit,
    heading,
    parse_unit,
    squash,
    units_in_title,
    without_brackets,
)
from dcn.files.text import closest, fault, quote, warn

_UNIT_ENDING = re.compile(r"(.*?)_(kw|kwh|kva|kvar|pct|s|ms|kw_per_s)")
_PURE_NUMBER = Unit("", "fraction")
_EXAMPLES = {
    "power": "W, kW or MW",
    "energy": "Wh, kWh or MWh",
    "apparent power": "VA, kVA or MVA",
    "reactive power": "var, kvar or Mvar",
    "ramp": "kW/s or kW/min",
    "time": "ms, s, min or h",
    "fraction": "% or pu",
}
_NEAR_MISS = 0.8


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

    @cached_property
    def stems(self) -> dict[str, list[str]]:
        """By squashed name without a unit, the settings: `rated` is rated_kw or rated_kva."""
        names = {name: name for name in self.required + self.optional} | dict(self.aliases)
        stems: dict[str, list[str]] = {}
        for spelling, name in names.items():
            stems.setdefault(squash(_stem(spelling)), []).append(name)
        return stems

    def is_name(self, header: str) -> bool:
        return _reading(self, header) is not None


class Column(NamedTuple):
    place: int
    unit: Unit


class Columns(NamedTuple):
    header: list[Row]
    """The row of names, and any row of units below it. Empty if the columns go by position."""
    first_line: int
    by_name: dict[str, Column]


class _Reading(NamedTuple):
    """What one column's header says: the settings that it could be, and its units."""

    names: list[str]
    units: tuple[Unit, ...]


def unit_of(name: str) -> Unit:
    """The unit that ends a setting's name."""
    match = _UNIT_ENDING.fullmatch(name)
    return (match and parse_unit(match[2].replace("_", " "))) or _PURE_NUMBER


def _stem(name: str) -> str:
    match = _UNIT_ENDING.fullmatch(name)
    return match[1] if match else name


def _reading(schema: Schema, header: str) -> _Reading | None:
    whole = squash(header)
    if not any(stem[:3] in whole for stem in schema.stems):
        return None
    said = heading(header)
    if whole in schema.stems:
        return _Reading(schema.stems[whole], ())
    if said.stem in schema.stems:
        return _Reading(schema.stems[said.stem], said.units)
    for stem, names in schema.stems.items():
        if whole.startswith(stem) and unit_of(names[0]).text:
            if squash(without_brackets(header)) == stem:
                return _Reading(names, (Unit(", ".join(said.asides), "other"), *said.units))
            # Run together, as in RatedKW.
            unit = parse_unit(re.sub(r"(?<=w)(per)?(?=s$)", "/", whole.removeprefix(stem)))
            if unit and unit.quantity in (unit_of(name).quantity for name in names):
                return _Reading(names, (unit,))
    return None


def find_columns(table: Table, schema: Schema) -> Columns:
    def named(row: Row) -> int:
        return len({found.names[0] for cell in row[1] if (found := _reading(schema, cell))})

    rows = table.head
    at = max(range(len(rows)), key=lambda n: named(rows[n]))
    if named(rows[at]) < min(2, len(schema.required)):
        return _by_position(table, schema)
    header = [rows[at]]
    if at + 1 < len(rows) and _goes_on(schema, rows[at][1], rows[at + 1][1]):
        header.append(rows[at + 1])
    over = [row for row in (table.above + rows[:at])[-1:] if _is_group_row(row, rows[at])]
    stack = [table.spread(row) for row in header + over]
    parts = [
        list(dict.fromkeys(filter(None, ("".join(cells[n : n + 1]) for cells in stack))))
        for n in range(max(len(cells) for _, cells in header))
    ]
    under = header[-1][1] if len(header) > 1 else []
    by_name = _name_columns(table, schema, rows[at][0], parts, under)
    return Columns(header, header[-1][0] + 1, by_name)


def _goes_on(schema: Schema, header: list[str], cells: list[str]) -> bool:
    """Whether the row below the header is more of it: it has no id of its own, and no number."""
    for name, cell in zip(header, cells, strict=False):
        found = _reading(schema, name)
        if is_number(cell):
            return False
        if found and found.names[0] not in schema.numeric and squash(cell) and cell != name:
            legend = found.names[0] not in schema.required and parse_unit(cell)
            if not legend and not schema.is_name(f"{name} {cell}"):
                return False
    return not cells[0].startswith("#")


def _is_group_row(row: Row, header: Row) -> bool:
    """Names over the header, as opposed to a title."""
    filled = [cell for cell in row[1] if cell]
    titled = len(filled) == 1 and bool(row[1][0])
    return row[0] == header[0] - 1 and not titled and not any(map(is_number, filled))


def _read_parts(schema: Schema, parts: list[str], under: str) -> _Reading | None:
    """A column's header may be on two rows, as a name and a unit or as two halves of a name."""
    for one in parts:
        for other in parts:
            if one != other and (found := _reading(schema, f"{one} {other}")) and found.units:
                rest = [
                    u for part in parts if part not in (one, other) for u in heading(part).units
                ]
                return _Reading(found.names, (*found.units, *rest))
    for part in parts:
        if found := _reading(schema, part):
            if not unit_of(found.names[0]).text and found.names[0] not in schema.numeric:
                return found
            units = [unit for other in parts if other != part for unit in heading(other).units]
            if under != part and under.lower() not in BLANKS and not heading(under).units:
                units += [Unit(under, "other")] if squash(under) else []
            return _Reading(found.names, (*found.units, *units))
    return _reading(schema, " ".join(parts)) or _reading(schema, " ".join(reversed(parts)))


def _name_columns(
    table: Table, schema: Schema, line: int, parts: list[list[str]], under: list[str]
) -> dict[str, Column]:
    titles = [" ".join(each) for each in parts]
    readings = [
        _read_parts(schema, each, "".join(under[n : n + 1])) for n, each in enumerate(parts)
    ]
    columns: dict[str, Column] = {}
    for place, reading in enumerate(readings):
        if reading and (match := _match(reading)):
            name, unit = match
            if name in columns:
                first = titles[columns[name].place]
                cause = f"both {quote(first)} and {quote(titles[place])} are {name}: keep one"
                raise fault(table.path, line, cause)
            columns[name] = Column(place, unit)
    used = {column.place for column in columns.values()}
    absent = [name for name in schema.required + schema.optional if name not in columns]
    others = [place for place, title in enumerate(titles) if title and place not in used]
    for place in others:
        reading = readings[place]
        if reading and reading.names[0] in absent:
            raise fault(table.path, line, _unit_fault(titles[place], reading))
        if not reading:
            _refuse_near_miss(table, line, titles[place], absent)
    for name in schema.required:
        if name not in columns:
            cause = _absence(schema, name, [titles[place] for place in others])
            raise fault(table.path, line, cause)
    return columns


def _match(reading: _Reading) -> tuple[str, Unit] | None:
    """The setting, if all that the header says of its unit agrees and suits it."""
    units = reading.units
    for name in reading.names:
        wanted = unit_of(name)
        if not units and not wanted.text:
            return name, wanted
        if units and units[0].quantity == wanted.quantity and all(map(units[0].equals, units)):
            return name, units[0]
    return None


def _unit_fault(title: str, reading: _Reading) -> str:
    name, units = reading.names[0], reading.units
    takes = _EXAMPLES[unit_of(name).quantity]
    if not units:
        return f"column {quote(title)} has no unit: add it in brackets, such as {takes}"
    if other := next((unit for unit in units if not unit.equals(units[0])), None):
        both = f"{quote(units[0].text)} and {quote(other.text)}"
        return f"column {quote(title)} has two units, {both}: keep the one that its numbers are in"
    return f"column {quote(title)} is in {quote(units[0].text)}, but {name} must be in {takes}"


def _renamed(name: str, header: str) -> str:
    """The setting's name with the header's own unit, which renaming must not lose."""
    units = heading(header).units
    if units and not units[0].equals(unit_of(name)):
        return quote(f"{_stem(name)} ({units[0].text})")
    if not units and unit_of(name).text:
        return f"{quote(_stem(name))} with its unit in brackets"
    return quote(name)


def _refuse_near_miss(table: Table, line: int, header: str, absent: list[str]) -> None:
    """A misspelt limit that was merely ignored would be a limit that does not hold."""
    said = heading(header)
    spellings = [re.sub(r"\W+", "_", header).strip("_")]
    if said.units:
        alike = [name for name in absent if unit_of(name).quantity == said.units[0].quantity]
        spellings += {said.stem + name.removeprefix(_stem(name)) for name in alike}
    for spelling in sorted(spellings):
        if match := closest(spelling, absent, cutoff=_NEAR_MISS):
            advice = f"rename it {_renamed(match, header)}, or to nothing like that"
            raise fault(table.path, line, f"unknown column {quote(header)}: {advice}")


def _absence(schema: Schema, name: str, others: list[str]) -> str:
    wanted = unit_of(name)
    for title in others if wanted.text else ():
        if any(unit.quantity == wanted.quantity for unit in heading(title).units):
            advice = f"if {quote(title)} is that, rename it {_renamed(name, title)}"
            return f"there is no column {name}: {advice}"
    return f"there is no column {name}: the header needs the columns {', '.join(schema.required)}"


def _by_position(table: Table, schema: Schema) -> Columns:
    size, listed = len(schema.required), ", ".join(schema.required)
    padded = [(line, cells + [""] * (size - len(cells))) for line, cells in table.head]
    needed = [n for n, name in enumerate(schema.required) if name not in schema.may_be_blank]
    full = [(line, cells) for line, cells in padded if all(cells[n] for n in needed)]
    if not any(schema.is_row(cells[:size]) for _, cells in full):
        advice = "; if the table starts far down, set first_line" * (len(padded) > 100)
        raise fault(table.path, padded[0][0], f"found no header with the columns {listed}{advice}")
    numbers = [n for n, name in enumerate(schema.required) if name in schema.numeric]
    # A row with its numbers in place is a record even if it is a bad one.
    line, cells = next(
        (line, cells)
        for line, cells in full
        if schema.is_row(cells[:size]) or any(is_number(cells[n]) for n in numbers)
    )
    if any(cells[size:]):
        raise needs_header(table, line, schema)
    skipped = [row for row in table.above + table.head if row[0] < line]
    columns = {
        name: Column(place, _unit_by_position(table, schema, place, skipped))
        for place, name in enumerate(schema.required)
    }
    if full[0][0] < line:
        units = "".join(f", in {columns[schema.required[n]].unit.text}" for n in numbers)
        what = f"skipped {quote(' '.join(full[0][1]))}, and read {listed} by position{units}"
        warn(table.path, full[0][0], what)
    return Columns([], line, columns)


def _unit_by_position(table: Table, schema: Schema, place: int, skipped: list[Row]) -> Unit:
    """Rows above that are no header of ours still say what a column is, and in which unit."""
    name = schema.required[place]
    units: list[Unit] = []
    for line, cells in skipped:
        title = "".join(cells[place : place + 1])
        found, said = _reading(schema, title), heading(title)
        stated = said.units or [Unit(aside, "other") for aside in said.asides]
        if cells[0] and not any(cells[1:]):
            title, quantity = cells[0], unit_of(name).quantity
            stated = [unit for unit in units_in_title(title) if unit.quantity == quantity]
        elif found and name not in found.names:
            cause = f"column {place + 1} is {quote(title)}, where {name} should be"
            raise fault(table.path, line, f"{cause}: name the columns {', '.join(schema.required)}")
        if name in schema.numeric and stated:
            units += stated
            if not _match(reading := _Reading([name], tuple(units))):
                raise fault(table.path, line, _unit_fault(title, reading))
    return units[0] if units else unit_of(name)


def needs_header(table: Table, line: int, schema: Schema) -> InputError:
    cause = f"add a header: without one, only {', '.join(schema.required)} can be told apart"
    return fault(table.path, line, f"{cause}; give each number's unit in its header")
