"""A scenario's `[signal]` table, as command-line options."""

import argparse
import re
from pathlib import Path

from pydantic import ValidationError

from dcn.errors import InputError
from dcn.files.series.signal import Signal, SignalSettings, load_signal
from dcn.files.toml_file import explain
from dcn.units import parse_power

_KEY = re.compile(
    r"\b(step_s|time_column|date_order|nominal_hz|droop_pct|deadband_hz|base_kw|band_kw"
    r"|(?:(?<=set )|(?<=or ))(?:column|decimal|sheet|encoding|start))\b(?: =)?"
)


def add_signal_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", type=Path, metavar="FILE", help="a table: CSV, TSV or xlsx")
    add("--band", required=True, metavar="POWER", help="command = base + band × value")
    add("--base", default="0kW", metavar="POWER", help="default: %(default)s")

    add = parser.add_argument_group("a record of grid frequency").add_argument
    add("--nominal-hz", type=float, metavar="HZ", help="such as 50 or 60")
    add("--droop-pct", type=float, metavar="PCT", help="the deviation that asks for the whole band")
    add("--deadband-hz", type=float, metavar="HZ", help="no response this close to nominal")

    add = parser.add_argument_group("where the file leaves it open").add_argument
    add("--column", metavar="NAME", help="of the values: its name, or its number from 1")
    add("--time-column", metavar="NAME", help="of the times")
    add("--step-s", type=float, metavar="S", help="seconds between rows, in place of any times")
    add("--start", metavar="WHEN", help="a time of day, a date and time, or seconds into the file")
    add("--date-order", choices=("day-first", "month-first"))
    add("--decimal", choices=(".", ","), metavar="MARK", help="a point or a comma")
    add("--encoding", metavar="NAME", help="such as cp1252")
    add("--sheet", metavar="NAME", help="of a workbook")


def signal_from(args: argparse.Namespace) -> Signal:
    given = {key: getattr(args, key, None) for key in SignalSettings.model_fields}
    given |= {"base_kw": parse_power(args.base), "band_kw": parse_power(args.band)}
    try:
        settings = SignalSettings.model_validate(
            {key: value for key, value in given.items() if value is not None}
        )
    except ValidationError as error:
        raise InputError(_as_options(explain(error, SignalSettings)[1])) from None
    try:
        return load_signal(settings)
    except InputError as error:
        place, separator, cause = str(error).partition(": ")
        raise InputError(place + separator + _as_options(cause)) from None


def _as_options(message: str) -> str:
    """The readers' advice names keys of a settings file."""
    return _KEY.sub(lambda key: "--" + key[1].removesuffix("_kw").replace("_", "-"), message)
