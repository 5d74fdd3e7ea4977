"""A schedule from a table of start, end and power."""

from collections.abc import Callable
from datetime import datetime, tzinfo

from aggregator.schedule.blocks import MAX_BLOCKS, NewBlock
from aggregator.schedule.times import parse_moment
from dcn.errors import InputError
from dcn.files.tables.records import Record, Schema, read_records
from dcn.files.tables.table import TableFile
from dcn.files.text import fault
from dcn.units import MAX_KW, parse_power, parse_reactive

# Under `power` or `reactive`, each cell states its unit.
_SCHEMA = Schema(
    required=("start", "end"),
    optional=("power_kw", "power", "reactive_kvar", "reactive"),
    numeric=frozenset({"power_kw", "reactive_kvar"}),
    is_row=lambda cells: any(cell[:1].isdigit() for cell in cells),
    aliases={"from": "start", "to": "end", "until": "end"},
)


def read_schedule(source: TableFile, zone: tzinfo | None) -> dict[int, NewBlock]:
    """The blocks by their lines, in the order of the file."""
    blocks = {}
    for record in read_records(source, _SCHEMA):
        try:
            blocks[record.line] = _block(record, zone)
        except (ValueError, InputError) as error:
            raise fault(source.file, record.line, str(error)) from None
        if len(blocks) > MAX_BLOCKS:
            raise fault(source.file, record.line, f"a schedule has {MAX_BLOCKS:,} blocks at most")
    if not blocks:
        raise fault(source.file, None, "the table has no blocks")
    return blocks


def _block(record: Record, zone: tzinfo | None) -> NewBlock:
    def moment(name: str) -> datetime:
        try:
            return parse_moment(str(record.values[name]), zone)
        except ValueError as error:
            raise ValueError(f"{name}: {error}") from None

    def amount(number: str, text: str, parse: Callable[[str], float]) -> float | None:
        if number in record.values and text in record.values:
            raise ValueError(f"give {number} or {text}, not both")
        if text in record.values:
            return parse(str(record.values[text]))
        if number not in record.values:
            return None
        if abs(value := float(record.values[number])) > MAX_KW:
            raise ValueError(f"{number} is beyond the limit of {MAX_KW:,.0f}")
        return value

    start, end = moment("start"), moment("end")
    power_kw = amount("power_kw", "power", parse_power)
    if power_kw is None:
        raise ValueError("there is no power: fill in a column power_kw, or power with a unit")
    reactive_kvar = amount("reactive_kvar", "reactive", parse_reactive)
    return NewBlock(start=start, end=end, power_kw=power_kw, reactive_kvar=reactive_kvar)
