"""Writing the journal: to the tail at once, and to the database now and then. Every call blocks."""

import contextlib
import shutil
from collections.abc import Callable, Iterable
from pathlib import Path
from time import monotonic

from aggregator.journal.rows import COLUMNS, Row
from aggregator.journal.salvage import free_name
from aggregator.journal.schema import DamagedError, explained, open_to_write
from aggregator.journal.tail import Line, Tail, read_tail, rows_in, tail_path

_PRUNE_ROWS = 5000
"""Deleted at a time, so that a command never waits long behind retention."""
_DATED = {"commands": "time_s", "requests": "time_s", "totals": "time_s", "blocks": "end_s"}


class Writer:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.kept: Path | None = None
        """A copy of the tail, if the last run left it with a line missing."""
        self._counted_at = monotonic()
        with explained(path), contextlib.ExitStack() as undo:
            self._db = open_to_write(path)
            undo.callback(self._db.close)
            progress = self._db.execute("SELECT folded, ran_s FROM progress").fetchone()
            if progress is None:
                raise DamagedError(f"{path}: cannot use the journal: a table has lost its row")
            self._folded, self._ran_s = progress
            self._fold()
            self._tail = Tail(path, self._folded)
            undo.pop_all()

    @property
    def unfolded_bytes(self) -> int:
        return self._tail.size

    def append(self, rows: Iterable[Row], *, sync: bool = True) -> None:
        """The rows then outlive the process, and with `sync` a power cut too."""
        with explained(self.path):
            self._tail.append(rows, sync=sync)

    def fold(self) -> None:
        with explained(self.path):
            self._fold(self._tail.last_number)
        self._tail.rewind()

    def _fold(self, last_number: int | None = None) -> None:
        lines = [line for line in read_tail(self.path) if line.number > self._folded]
        if last_number is None:
            last_number = lines[-1].number if lines else self._folded
        lines = [line for line in lines if line.number <= last_number]
        # A new database beside an old tail has nothing to count from.
        first_number = lines[0].number if lines and not self._folded else self._folded + 1
        whole = len(lines) == last_number + 1 - first_number
        now = monotonic()
        ran_s = self._ran_s + now - self._counted_at
        with self._db:
            for table in COLUMNS:
                self._insert(table, lines, round(ran_s))
            if not whole:
                self._distrust_tail()
            self._db.execute("UPDATE progress SET folded = ?, ran_s = ?", (last_number, ran_s))
        self._folded, self._ran_s, self._counted_at = last_number, ran_s, now

    def _insert(self, table: str, lines: list[Line], ran_s: int) -> None:
        rows = [(*row, ran_s) for row in rows_in(lines, table)]
        if table == "checkpoint" and rows:
            self._db.execute("DELETE FROM checkpoint")
            rows = rows[-1:]
        columns = (*COLUMNS[table], "ran_s")
        self._db.executemany(
            f"INSERT OR {'IGNORE' if table == 'requests' else 'REPLACE'} INTO {table} "
            f"({', '.join(columns)}) VALUES ({', '.join('?' * len(columns))})",
            rows,
        )

    def _distrust_tail(self) -> None:
        """The line that is missing may have cancelled a block."""
        if (tail := tail_path(self.path)).exists():
            self.kept = Path(shutil.copy(tail, free_name(tail)))
        self._db.execute(
            "UPDATE blocks SET state = 'missed', note = 'the journal was damaged' "
            "WHERE state = 'waiting'"
        )

    def prune(self, retention_s: float, now_s: float, give_way: Callable[[], bool]) -> None:
        """Delete the rows that are old both by the date and by the time that services have run.

        Either alone can be wrong: the date when the row was written, or now.
        """
        with explained(self.path):
            for table, dated in _DATED.items():
                young = self._db.execute(
                    f"SELECT rowid FROM {table} WHERE ran_s >= ? ORDER BY rowid LIMIT 1",
                    (self._ran_s - retention_s,),
                ).fetchone()
                waiting = "AND state != 'waiting'" if table == "blocks" else ""
                deleted = _PRUNE_ROWS
                while deleted == _PRUNE_ROWS and not give_way():
                    with self._db:
                        deleted = self._db.execute(
                            f"DELETE FROM {table} WHERE rowid IN (SELECT rowid FROM {table} WHERE "
                            f"rowid < ? AND +{dated} < ? {waiting} LIMIT {_PRUNE_ROWS})",
                            (young[0] if young else float("inf"), now_s - retention_s),
                        ).rowcount

    def finish(self) -> None:
        """Leave all of the journal in the one file."""
        self.fold()
        with explained(self.path):
            tail_path(self.path).unlink(missing_ok=True)

    def close(self) -> None:
        self._tail.close()
        self._db.close()
