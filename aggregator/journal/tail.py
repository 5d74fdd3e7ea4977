"""The journal's newest rows, in a plain file beside it, until they are folded into the database.

A commit in SQLite writes a page for each table and index that it touches, and later writes each
again. A line here costs one block. Each line is a checksum, a number and the rows of one write, so
a write counts whole or not at all. After a fold, writing starts again at the top: overwriting
spares the file system the bookkeeping that a growing file needs at each sync.
"""

import json
import os
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import astuple
from pathlib import Path
from typing import Any, NamedTuple

from aggregator.journal.rows import TABLES, Row

_sync_data = getattr(os, "fdatasync", os.fsync)


class Line(NamedTuple):
    number: int
    text: bytes


def tail_path(journal: Path) -> Path:
    return journal.with_name(f"{journal.name}-tail")


def read_tail(journal: Path) -> list[Line]:
    """The sound lines since writing last began at the top. Those of earlier laps are lower."""
    try:
        data = tail_path(journal).read_bytes()
    except FileNotFoundError:
        return []
    lines: list[Line] = []
    for raw in data.split(b"\n"):
        checksum, _, body = raw.partition(b" ")
        if body and checksum == b"%08x" % zlib.crc32(body):
            number, _, text = body.partition(b" ")
            if not lines or int(number) > lines[-1].number:
                lines.append(Line(int(number), text))
    return lines


def rows_in(lines: Iterable[Line], table: str) -> Iterator[list[Any]]:
    key = f'"{table}":'.encode()
    for line in lines:
        if key in line.text:
            yield from json.loads(line.text).get(table, ())


class Tail:
    """The writing end. It empties the file, so fold what is there first."""

    def __init__(self, journal: Path, last_number: int) -> None:
        self._path = tail_path(journal)
        self._file = os.open(self._path, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o640)
        self.last_number = last_number
        self.size = 0
        try:
            folder = os.open(journal.parent, os.O_RDONLY)
            try:
                os.fsync(folder)
            finally:
                os.close(folder)
        except OSError:
            self.close()
            raise

    def append(self, rows: Iterable[Row], *, sync: bool) -> None:
        """If this raises, the next line takes this one's place."""
        tables: dict[str, list[tuple[Any, ...]]] = {}
        for row in rows:
            tables.setdefault(TABLES[type(row)], []).append(astuple(row))
        text = json.dumps(tables, separators=(",", ":")).encode()
        body = b"%d %s" % (self.last_number + 1, text)
        line = b"%08x %s\n" % (zlib.crc32(body), body)
        written = 0
        while written < len(line):
            written += os.pwrite(self._file, line[written:], self.size + written)
        if sync:
            _sync_data(self._file)
        self.last_number += 1
        self.size += len(line)

    def rewind(self) -> None:
        self.size = 0

    def close(self) -> None:
        os.close(self._file)
