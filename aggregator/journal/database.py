"""The journal's SQLite file: commands and totals. Every call here blocks."""

import sqlite3
from collections.abc import Iterator
from dataclasses import astuple, dataclass, field, fields
from pathlib import Path
from typing import Literal, NamedTuple, Self

from aggregator.orders import Action
from dcn.errors import DcnError, InputError

VERSION = 1
_APPLICATION_ID = int.from_bytes(b"dcnj")
_PRUNE_ROWS = 5000
"""Deleted from a table at a time, so that a command never waits long behind retention."""

_SCHEMA = f"""
BEGIN IMMEDIATE;
CREATE TABLE commands (
    time_s REAL NOT NULL, sequence INTEGER NOT NULL, source TEXT NOT NULL, action TEXT NOT NULL,
    requested_kw REAL, command_kw REAL, hold_s REAL, black_start INTEGER NOT NULL, request_id TEXT
);
CREATE INDEX commands_by_time ON commands (time_s);
CREATE TABLE requests (
    request_id TEXT PRIMARY KEY, time_s REAL NOT NULL, sequence INTEGER NOT NULL,
    action TEXT, requested_kw REAL, command_kw REAL
);
CREATE INDEX requests_by_time ON requests (time_s);
CREATE TABLE totals (
    time_s REAL NOT NULL, command_kw REAL, delivered_kw REAL, dispatched_kw REAL,
    shortfall_kw REAL, min_kw REAL, max_kw REAL, nodes INTEGER NOT NULL
);
CREATE INDEX totals_by_time ON totals (time_s);
CREATE TABLE checkpoint (
    fleet TEXT PRIMARY KEY, command BLOB NOT NULL,
    time_s REAL NOT NULL, boot TEXT NOT NULL, uptime_s REAL NOT NULL
);
PRAGMA application_id = {_APPLICATION_ID};
PRAGMA user_version = {VERSION};
COMMIT;
"""

Table = Literal["commands", "totals"]


@dataclass(frozen=True, slots=True)
class Entry:
    """One command."""

    time_s: float
    sequence: int
    source: str
    action: Action
    requested_kw: float | None
    command_kw: float | None
    hold_s: float | None
    black_start: bool
    request_id: str | None


@dataclass(frozen=True, slots=True)
class Sample:
    """The fleet's totals."""

    time_s: float
    command_kw: float | None
    delivered_kw: float | None
    dispatched_kw: float | None
    shortfall_kw: float | None
    min_kw: float | None
    max_kw: float | None
    nodes: int


class Request(NamedTuple):
    """A request id that has been applied. Of one learnt from the fleet, the action is unknown."""

    request_id: str
    time_s: float
    sequence: int
    action: Action | None
    requested_kw: float | None
    command_kw: float | None


class Checkpoint(NamedTuple):
    """The newest command as it goes on the wire, and the clocks when its hold time was read."""

    fleet: str
    command: bytes
    time_s: float
    boot: str
    uptime_s: float


@dataclass(slots=True)
class Batch:
    """What one transaction writes."""

    entries: list[Entry] = field(default_factory=list)
    requests: list[Request] = field(default_factory=list)
    samples: list[Sample] = field(default_factory=list)
    checkpoint: Checkpoint | None = None


COLUMNS: dict[Table, tuple[str, ...]] = {
    "commands": tuple(column.name for column in fields(Entry)),
    "totals": tuple(column.name for column in fields(Sample)),
}


class DiskError(DcnError):
    """The disk is full, failing or busy. The same call may work later."""


class Journal:
    """One connection, for one thread at a time."""

    def __init__(self, path: Path, *, writable: bool = False) -> None:
        self.path = path
        if not writable and not path.is_file():
            raise InputError(f"{path}: there is no journal here; `aggregator serve` keeps one")
        mode = "rwc" if writable else "ro"
        try:
            self._db = sqlite3.connect(
                f"{path.absolute().as_uri()}?mode={mode}",
                uri=True,
                timeout=1.0,
                check_same_thread=False,
            )
        except sqlite3.Error as error:
            raise self._explain(error) from None
        try:
            self._prepare(writable)
        except BaseException as error:
            self._db.close()
            if isinstance(error, sqlite3.Error):
                raise self._explain(error) from None
            raise

    def _prepare(self, writable: bool) -> None:
        (application,) = self._db.execute("PRAGMA application_id").fetchone()
        (version,) = self._db.execute("PRAGMA user_version").fetchone()
        (objects,) = self._db.execute("SELECT count(*) FROM sqlite_master").fetchone()
        if application != _APPLICATION_ID and (objects or not writable):
            raise InputError(f"{self.path}: this file is not a dcn journal")
        if version > VERSION:
            raise InputError(
                f"{self.path}: the journal is version {version}, and this dcn reads up to "
                f"{VERSION}; upgrade dcn, or name another file in [service] journal"
            )
        if writable:
            self._db.execute("PRAGMA journal_mode = WAL")
            # An acknowledged command must outlive a power cut too.
            self._db.execute("PRAGMA synchronous = FULL")
            if not objects:
                self._db.executescript(_SCHEMA)

    def _explain(self, error: sqlite3.Error) -> DcnError:
        code = getattr(error, "sqlite_errorcode", 0) & 0xFF
        if code in (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR, sqlite3.SQLITE_BUSY):
            return DiskError(f"{self.path}: {error}")
        return InputError(f"{self.path}: cannot use the journal: {error}")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._db.close()

    def write(self, batch: Batch) -> None:
        """All of the batch, on disk, or none of it."""
        try:
            with self._db:
                insert = self._db.executemany
                insert(
                    "INSERT INTO commands VALUES (?,?,?,?,?,?,?,?,?)", map(astuple, batch.entries)
                )
                insert("INSERT OR IGNORE INTO requests VALUES (?,?,?,?,?,?)", batch.requests)
                insert("INSERT INTO totals VALUES (?,?,?,?,?,?,?,?)", map(astuple, batch.samples))
                if batch.checkpoint:
                    self._db.execute("DELETE FROM checkpoint")
                    self._db.execute("INSERT INTO checkpoint VALUES (?,?,?,?,?)", batch.checkpoint)
        except sqlite3.Error as error:
            raise self._explain(error) from None

    def prune(self, before_s: float) -> bool:
        """Delete some of the rows older than this. True if there may be more."""
        more = False
        try:
            with self._db:
                for table in ("commands", "requests", "totals"):
                    deleted = self._db.execute(
                        f"DELETE FROM {table} WHERE rowid IN "
                        f"(SELECT rowid FROM {table} WHERE time_s < ? LIMIT {_PRUNE_ROWS})",
                        (before_s,),
                    )
                    more |= deleted.rowcount == _PRUNE_ROWS
        except sqlite3.Error as error:
            raise self._explain(error) from None
        return more

    def _select(self, query: str, *values: object) -> list[sqlite3.Row]:
        try:
            return self._db.execute(query, values).fetchall()
        except sqlite3.Error as error:
            raise self._explain(error) from None

    def checkpoint(self, fleet: str) -> Checkpoint | None:
        rows = self._select("SELECT * FROM checkpoint WHERE fleet = ?", fleet)
        return Checkpoint(*rows[0]) if rows else None

    def request(self, request_id: str) -> Request | None:
        rows = self._select("SELECT * FROM requests WHERE request_id = ?", request_id)
        return Request(*rows[0]) if rows else None

    def latest(self, count: int) -> list[Entry]:
        """The last commands, newest first."""
        rows = self._select("SELECT * FROM commands ORDER BY rowid DESC LIMIT ?", count)
        return [_entry(row) for row in rows]

    def means(self, since_s: float, until_s: float, step_s: float) -> list[Sample]:
        """Totals averaged over steps. `nodes` is the fewest in the step."""
        rows = self._select(
            "SELECT avg(time_s), avg(command_kw), avg(delivered_kw), avg(dispatched_kw), "
            "avg(shortfall_kw), avg(min_kw), avg(max_kw), min(nodes) FROM totals "
            "WHERE time_s >= ? AND time_s < ? GROUP BY CAST(time_s / ? AS INTEGER) ORDER BY 1",
            since_s,
            until_s,
            step_s,
        )
        return [Sample(*row) for row in rows]

    def pages(self, table: Table, since_s: float, until_s: float) -> Iterator[list[sqlite3.Row]]:
        """The table's rows in time order, a page at a time.

        Each page is its own read, since a slow reader's snapshot would let the WAL grow unbounded.
        """
        after = (since_s, -1)
        while rows := self._select(
            f"SELECT *, rowid FROM {table} WHERE (time_s, rowid) > (?, ?) AND time_s < ? "
            "ORDER BY time_s, rowid LIMIT 2000",
            *after,
            until_s,
        ):
            after = (rows[-1][0], rows[-1][-1])
            yield rows


def _entry(row: sqlite3.Row) -> Entry:
    values = dict(zip(COLUMNS["commands"], row, strict=True))
    values["black_start"] = bool(values["black_start"])
    return Entry(**values)
