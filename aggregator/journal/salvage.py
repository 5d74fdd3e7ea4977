"""Setting a damaged journal aside, and starting a new one with what can be read of it."""

import contextlib
import itertools
import sqlite3
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from aggregator.journal.rows import COLUMNS
from aggregator.journal.schema import DiskError, connect, explained, open_to_write
from aggregator.journal.tail import tail_path

_TOTALS_ROWS = 86_400
"""A day. Copying a month would keep the journal shut for minutes."""
_MAX_BAD_READS = 2000
"""Each steps over one row, so this gets past several pages, or gives up on the table."""
_SMALLEST_PAGE_BYTES = 512


def free_name(path: Path) -> Path:
    names = (path.with_name(f"{path.name}.damaged-{number}") for number in itertools.count(1))
    return next(name for name in names if not name.exists())


def set_aside(path: Path) -> Path:
    """Returns where the file is kept. One that was plainly never a journal stays where it is."""
    with explained(path):
        with path.open("rb") as file:
            is_sqlite = file.read(6) == b"SQLite"
        in_pages = path.stat().st_size % _SMALLEST_PAGE_BYTES == 0
        if not (is_sqlite or in_pages or tail_path(path).exists()):
            raise DiskError(
                f"{path}: this file is not a database; move it, or change [service] journal"
            )
        kept = free_name(path)
        for ending in ("-wal", "-shm", ""):
            with contextlib.suppress(FileNotFoundError):
                Path(f"{path}{ending}").rename(f"{kept}{ending}")
    return kept


def salvage(kept: Path, path: Path) -> None:
    with (
        explained(path),
        contextlib.closing(open_to_write(path)) as new,
        contextlib.closing(connect(kept)) as old,
        new,
    ):
        with contextlib.suppress(sqlite3.Error):
            # This lets SQLite read a file that has been cut short.
            old.execute("PRAGMA writable_schema = ON")
        for table in ("progress", *COLUMNS):
            for row in _readable(old, table):
                if table == "progress":
                    new.execute("DELETE FROM progress")
                names = [
                    name for name in row if name in (*COLUMNS.get(table, ()), "ran_s", "folded")
                ]
                new.execute(
                    f"INSERT OR IGNORE INTO {table} ({', '.join(names)}) "
                    f"VALUES ({', '.join('?' * len(names))})",
                    [row[name] for name in names],
                )


def _readable(old: sqlite3.Connection, table: str) -> Iterator[dict[str, Any]]:
    """A table's rows in order, stepping over each page that cannot be read."""
    try:
        old.execute(f"SELECT * FROM {table} LIMIT 0")
    except sqlite3.Error:
        return
    after = 0
    if table == "totals":
        with contextlib.suppress(sqlite3.Error):
            after = max(
                0, (old.execute("SELECT max(rowid) FROM totals").fetchone()[0] or 0) - _TOTALS_ROWS
            )
    for _ in range(_MAX_BAD_READS):
        try:
            cursor = old.execute(f"SELECT rowid, * FROM {table} WHERE rowid > ?", (after,))
            names = [column[0] for column in cursor.description[1:]]
            for rowid, *values in cursor:
                after = max(after, rowid)
                yield dict(zip(names, values, strict=True))
        except sqlite3.Error:
            after += 1
        else:
            return
