"""The keys that describe a table or a signal in a scenario, as command-line options."""

import argparse
import contextlib
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from dcn.errors import InputError
from dcn.files.series.signal import Signal, SignalSettings, load_signal
from dcn.files.toml_file import explain
from dcn.units import parse_power

Settings = TypeVar("Settings", bound=BaseModel)

_KEY = re.compile(
    r"\b(step_s|time_column|date_order|nominal_hz|droop_pct|deadband_hz|base_kw|band_kw"
    r"|first_line|select(?= =)"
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

    group = add_series_options(parser)
    add = group.add_argument
    add("--column", metavar="NAME", help="of the values: its name, or its number from 1")
    add("--start", metavar="WHEN", help="a time of day, a date and time, or seconds into the file")


def add_table_options(parser: argparse.ArgumentParser) -> argparse._ArgumentGroup:
    group = parser.add_argument_group("where the file leaves it open")
    add = group.add_argument
    add("--first-line", type=int, metavar="N", help="where the table starts, below a preamble")
    add("--decimal", choices=(".", ","), metavar="MARK", help="a point or a comma")
    add("--encoding", metavar="NAME", help="such as cp1252")
    add("--sheet", metavar="NAME", help="of a workbook")
    return group


def add_series_options(parser: argparse.ArgumentParser) -> argparse._ArgumentGroup:
    group = add_table_options(parser)
    add = group.add_argument
    add("--time-column", metavar="NAME", help="of the times")
    add("--select", metavar="COLUMN=VALUE", help="one series, from a table with rows of several")
    add("--step-s", type=float, metavar="S", help="seconds between rows; times still give gaps")
    add("--date-order", choices=("day-first", "month-first"))
    return group


def settings_from(kind: type[Settings], args: argparse.Namespace, **more: Any) -> Settings:
    """The options that have the names of the settings' keys."""
    given = {key: getattr(args, key, None) for key in kind.model_fields} | more
    try:
        return kind.model_validate({key: each for key, each in given.items() if each is not None})
    except ValidationError as error:
        raise InputError(_as_options(explain(error, kind)[1])) from None


def signal_from(args: argparse.Namespace) -> Signal:
    base_kw, band_kw = parse_power(args.base), parse_power(args.band)
    settings = settings_from(SignalSettings, args, base_kw=base_kw, band_kw=band_kw)
    with advice_as_options():
        return load_signal(settings)


@contextlib.contextmanager
def advice_as_options() -> Iterator[None]:
    """The readers' advice names keys of a settings file."""
    try:
        yield
    except InputError as error:
        place, separator, cause = str(error).partition(": ")
        raise InputError(place + separator + _as_options(cause)) from None


def _as_options(message: str) -> str:
    message = re.sub(r"\bband_kw = (-?[\d.]+(?:e[+-]?\d+)?)", r"--band=\1kW", message)
    return _KEY.sub(lambda key: "--" + key[1].removesuffix("_kw").replace("_", "-"), message)
