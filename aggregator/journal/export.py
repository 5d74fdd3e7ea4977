"""The journal as CSV."""

import csv
import io
import math
from collections.abc import Iterable, Iterator
from datetime import UTC, datetime

from aggregator.journal.database import Journal
from aggregator.journal.rows import COLUMNS, Table
from dcn.units import csv_text


def export(
    journal: Journal, table: Table, since_s: float | None, until_s: float | None
) -> Iterator[str]:
    """The text of the file, in pieces. `t_s` counts from the first row, as a score needs."""
    yield _lines([("time", "t_s", *COLUMNS[table][1:])])
    span = (-math.inf if since_s is None else since_s, math.inf if until_s is None else until_s)
    first_s = None
    for page in journal.pages(table, *span):
        first_s = page[0][0] if first_s is None else first_s
        yield _lines(
            (_iso(row[0]), f"{row[0] - first_s:.3f}", *map(_cell, row[1:])) for row in page
        )


def _iso(time_s: float) -> str:
    return datetime.fromtimestamp(time_s, UTC).isoformat(timespec="milliseconds")


def _cell(value: object) -> object:
    if isinstance(value, bool):
        return int(value)
    if isinstance(value, float):
        return round(value, 3) + 0.0
    return csv_text(value) if isinstance(value, str) else value


def _lines(rows: Iterable[Iterable[object]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue()
