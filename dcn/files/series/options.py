"""The options of a record, and the words in which a message advises one."""

import datetime
import json
import re
from collections.abc import Iterable, Mapping
from typing import Annotated

from pydantic import BeforeValidator, Field, PlainValidator

from dcn.files.series.times import DAY_S, DateOrder
from dcn.files.tables.table import TableFile

_NEXT_PAIR = re.compile(r",(?=[^,=]+=)")

Selection = tuple[tuple[str, str], ...]


def _column(given: object) -> object:
    if isinstance(given, bool) or not isinstance(given, str | int | datetime.date):
        raise ValueError("give the column's name, or its number from 1")
    return given if isinstance(given, int) else str(given)


def _selection(given: object) -> Selection:
    if isinstance(given, tuple):
        given = dict(given)
    if isinstance(given, Mapping):
        pairs = [(str(name), "=", str(value)) for name, value in given.items()]
    else:
        text = given if isinstance(given, str) else ""
        pairs = [pair.partition("=") for pair in _NEXT_PAIR.split(text)]
    if not pairs or not all(name.strip() and sign for name, sign, _ in pairs):
        raise ValueError("give a column and a value, such as 'region=north'")
    return tuple((name.strip(), value.strip()) for name, _, value in pairs)


Column = Annotated[str | int, PlainValidator(_column)]


class SeriesSettings(TableFile):
    column: Column | None = None
    time_column: Column | None = None
    select: Annotated[Selection, PlainValidator(_selection)] | None = None
    """Keeps the rows that have these values in these columns: one series of several."""
    step_s: float | None = Field(default=None, ge=1e-3, le=DAY_S)
    """The time between rows. Any times in the file still give their order and their gaps."""
    start: Annotated[str, BeforeValidator(str)] | None = None
    """What becomes 0 s: a time of day, a date and time, or seconds after the first row."""
    date_order: DateOrder | None = None


def selection_text(pairs: Iterable[tuple[str | int, str]]) -> str:
    """A value for `select`, quoted for a settings file and for a shell alike."""
    text = ", ".join(f"{name}={value}" for name, value in pairs)
    return f"'{text}'" if "'" not in text and text.isprintable() else json.dumps(text)
