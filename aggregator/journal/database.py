"""Reading a journal of any version, whether or not a service is writing it. Every call blocks."""

import contextlib
import heapq
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import groupby, islice
from operator import itemgetter
from pathlib import Path
from statistics import fmean
from typing import Any, Self, TypeVar

from pydantic import TypeAdapter, ValidationError

from aggregator.journal.rows import COLUMNS, TABLES, Checkpoint, Entry, Request, Sample, Table
from aggregator.journal.schema import DamagedError, ForeignError, connect, explained, version_of
from aggregator.journal.tail import read_tail, rows_in
from aggregator.schedule.blocks import Block
from dcn.errors import InputError

_PAGE_ROWS = 2000
_STEPS_BETWEEN_LOOKS = 100_000
"""Of SQLite's virtual machine: a few milliseconds."""

Acted = TypeVar("Acted", Block, Checkpoint)
Values = Sequence[Any]


class Journal:
    """The journal as it stood when it was opened: the database, and the tail beside it."""

    def __init__(self, path: Path) -> None:
        self.path = path
        if not path.is_file():
            raise InputError(f"{path}: there is no journal here; `aggregator serve` keeps one")
        with explained(path):
            # The tail comes first: what a fold takes from it meanwhile is then in the database.
            lines = read_tail(path)
            self._db = connect(path)
        try:
            with explained(path):
                self._db.execute("BEGIN")
                self._version = version_of(self._db, path)
            if not self._version:
                raise ForeignError(f"{path}: this file is not a dcn journal")
            folded = (
                self._select("SELECT max(folded) FROM progress")[0][0] if self._version > 1 else 0
            )
        except BaseException:
            self.close()
            raise
        self._tail = [line for line in lines if line.number > (folded or 0)]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._db.close()

    def _select(self, query: str, *values: object) -> list[Values]:
        with explained(self.path):
            return self._db.execute(query, values).fetchall()

    def _columns(self, table: str) -> list[str]:
        """Those that an earlier version lacks read as null."""
        present = {row[1] for row in self._select(f"PRAGMA table_info({table})")}
        return [name if name in present else "NULL" for name in COLUMNS[table]]

    def _rows(self, table: str, clause: str, *values: object) -> list[Values]:
        columns = ", ".join(self._columns(table))
        return self._select(f"SELECT {columns} FROM {table} {clause}", *values)

    def check(self, give_up: Callable[[], bool]) -> None:
        """Read every page, and raise DamagedError for the first that is wrong."""
        self._db.set_progress_handler(give_up, _STEPS_BETWEEN_LOOKS)
        (verdict,) = self._select("PRAGMA quick_check(1)")[0]
        if verdict != "ok":
            raise DamagedError(f"{self.path}: {verdict.splitlines()[-1]}")

    def checkpoint(self) -> Checkpoint | None:
        rows = [*self._rows("checkpoint", ""), *rows_in(self._tail, "checkpoint")]
        return next(_sound(Checkpoint, rows[-1:]), None)

    def blocks(self) -> list[Block]:
        stored = self._rows("blocks", "") if self._version > 1 else []
        newest = {row[0]: row for row in (*stored, *rows_in(self._tail, "blocks"))}
        return list(_sound(Block, newest.values()))

    def request(self, request_id: str) -> Request | None:
        rows = self._rows("requests", "WHERE request_id = ?", request_id)
        rows += [row for row in rows_in(self._tail, "requests") if row[0] == request_id]
        return Request(*rows[0]) if rows else None

    def latest(self, count: int) -> list[Entry]:
        """The last commands, newest first."""
        rows: list[Values] = [*rows_in(self._tail, "commands")]
        rows.reverse()
        rows += self._rows("commands", "ORDER BY rowid DESC LIMIT ?", count)
        return [Entry(*row) for row in rows[:count]]

    def means(self, since_s: float, until_s: float, step_s: float) -> list[Sample]:
        """Totals averaged over steps. `nodes` is the fewest in the step."""
        columns = ", ".join(
            f"{'min' if name == 'nodes' else 'avg'}({name})" for name in self._columns("totals")
        )
        rows = self._select(
            f"SELECT {columns} FROM totals WHERE time_s >= ? AND time_s < ? "
            "GROUP BY CAST(time_s / ? AS INTEGER)",
            since_s,
            until_s,
            step_s,
        )
        rows += averaged(self._recent("totals", since_s, until_s), step_s)
        return [Sample(*row) for row in sorted(rows, key=itemgetter(0))]

    def pages(self, table: Table, since_s: float, until_s: float) -> Iterator[list[Values]]:
        """The table's rows in time order, a page at a time."""
        stored, recent = (
            self._stored(table, since_s, until_s),
            self._recent(table, since_s, until_s),
        )
        rows = heapq.merge(stored, recent, key=itemgetter(0))
        while page := list(islice(rows, _PAGE_ROWS)):
            yield page

    def _recent(self, table: Table, since_s: float, until_s: float) -> list[Values]:
        rows = (row for row in rows_in(self._tail, table) if since_s <= row[0] < until_s)
        return sorted(rows, key=itemgetter(0))

    def _stored(self, table: Table, since_s: float, until_s: float) -> Iterator[Values]:
        columns = ", ".join(self._columns(table))
        (last,) = self._select(f"SELECT max(rowid) FROM {table}")[0]
        # From here each page is its own read: a slow reader's snapshot would let the WAL grow.
        self._db.rollback()
        after = (since_s, -1)
        while rows := self._select(
            f"SELECT {columns}, rowid FROM {table} WHERE (time_s, rowid) > (?, ?) AND time_s < ? "
            f"AND +rowid <= ? ORDER BY time_s, rowid LIMIT {_PAGE_ROWS}",
            *after,
            until_s,
            last,
        ):
            after = (rows[-1][0], rows[-1][-1])
            yield from (row[:-1] for row in rows)


def _sound(kind: type[Acted], rows: Iterable[Values]) -> Iterator[Acted]:
    """The service acts on these rows, so one whose values have been damaged is left out."""
    adapter = TypeAdapter(kind)
    for row in rows:
        with contextlib.suppress(ValidationError):
            yield adapter.validate_python(dict(zip(COLUMNS[TABLES[kind]], row, strict=True)))


def averaged(totals: Iterable[Values], step_s: float) -> Iterator[Values]:
    """What `Journal.means` has SQLite do, for totals that are not in the database yet."""
    for _, step in groupby(totals, lambda row: row[0] // step_s):
        known = (
            [value for value in column if value is not None] for column in zip(*step, strict=True)
        )
        yield [
            min(values) if name == "nodes" else fmean(values) if values else None
            for name, values in zip(COLUMNS["totals"], known, strict=True)
        ]
