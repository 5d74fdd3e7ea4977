"""The SQLite file: opening it, its tables in each version, and what its errors mean."""

import contextlib
import sqlite3
from collections.abc import Iterator
from pathlib import Path

from dcn.errors import DcnError, InputError

_APPLICATION_ID = int.from_bytes(b"dcnj")

# Each takes a file from the version before, so a new file and an old one end up the same.
_MIGRATIONS = (
    f"""
    CREATE TABLE commands (
        time_s REAL NOT NULL, sequence INTEGER NOT NULL, source TEXT NOT NULL,
        action TEXT NOT NULL, requested_kw REAL, command_kw REAL, hold_s REAL,
        black_start INTEGER NOT NULL, request_id TEXT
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
    """,
    # `ran_s` is how long services had run on this file when the row came. `folded` is the number
    # of the tail's last line that the file holds.
    """
    ALTER TABLE commands ADD COLUMN reactive_kvar REAL;
    ALTER TABLE commands ADD COLUMN who TEXT;
    ALTER TABLE commands ADD COLUMN origin TEXT;
    ALTER TABLE commands ADD COLUMN ran_s INTEGER DEFAULT 0;
    ALTER TABLE requests ADD COLUMN reactive_kvar REAL;
    ALTER TABLE requests ADD COLUMN ran_s INTEGER DEFAULT 0;
    ALTER TABLE totals ADD COLUMN reactive_kvar REAL;
    ALTER TABLE totals ADD COLUMN delivered_kvar REAL;
    ALTER TABLE totals ADD COLUMN stored_kwh REAL;
    ALTER TABLE totals ADD COLUMN ran_s INTEGER DEFAULT 0;
    ALTER TABLE checkpoint ADD COLUMN ran_s INTEGER DEFAULT 0;
    CREATE TABLE blocks (
        id INTEGER PRIMARY KEY, start_s REAL NOT NULL, end_s REAL NOT NULL,
        power_kw REAL NOT NULL, reactive_kvar REAL, state TEXT NOT NULL, note TEXT,
        sequence INTEGER, request_id TEXT, who TEXT, origin TEXT,
        boot TEXT NOT NULL, booted_s REAL NOT NULL, ran_s INTEGER DEFAULT 0
    );
    CREATE TABLE progress (folded INTEGER NOT NULL, ran_s REAL NOT NULL);
    INSERT INTO progress VALUES (0, 0);
    """,
)
VERSION = len(_MIGRATIONS)


class ForeignError(InputError):
    """A sound database that this dcn must leave alone."""


class DamagedError(InputError):
    """The file is not as it was written."""


class DiskError(DcnError):
    """The disk is full, read-only, failing or busy. The same call may work later."""


@contextlib.contextmanager
def explained(path: Path) -> Iterator[None]:
    try:
        yield
    except sqlite3.Error as error:
        # Plain SQLITE_ERROR is a missing table or column, since the queries do not change.
        damage = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR)
        if getattr(error, "sqlite_errorcode", sqlite3.SQLITE_CORRUPT) & 0xFF in damage:
            raise DamagedError(f"{path}: cannot use the journal: {error}") from None
        raise DiskError(f"{path}: {error}") from None
    except OSError as error:
        raise DiskError(f"{error.filename or path}: {error.strerror}") from None


def connect(path: Path, *, writable: bool = False) -> sqlite3.Connection:
    """For one thread at a time."""
    uri = f"{path.absolute().as_uri()}?mode={'rw' if writable else 'ro'}"
    return sqlite3.connect(uri, uri=True, timeout=1.0, check_same_thread=False)


def version_of(db: sqlite3.Connection, path: Path) -> int:
    """0 for an empty file. Raises ForeignError."""
    (application,) = db.execute("PRAGMA application_id").fetchone()
    (version,) = db.execute("PRAGMA user_version").fetchone()
    (objects,) = db.execute("SELECT count(*) FROM sqlite_master").fetchone()
    if application != _APPLICATION_ID and objects:
        raise ForeignError(f"{path}: this file is not a dcn journal")
    if version > VERSION:
        raise ForeignError(
            f"{path}: the journal is version {version}, and this dcn reads up to "
            f"{VERSION}; upgrade dcn, or name another file in [service] journal"
        )
    return int(version)


def open_to_write(path: Path) -> sqlite3.Connection:
    """Create or migrate the file, in one transaction."""
    path.parent.mkdir(parents=True, exist_ok=True)
    # SQLite says only "unable to open"; this tells a full disk from a wrong path.
    if not path.exists():
        path.touch(mode=0o640)
    db = connect(path, writable=True)
    try:
        version = version_of(db, path)
        db.execute("PRAGMA journal_mode = WAL")
        # What leaves the tail must outlive a power cut.
        db.execute("PRAGMA synchronous = FULL")
        if version < VERSION:
            steps = "".join(_MIGRATIONS[version:])
            db.executescript(f"BEGIN IMMEDIATE; {steps} PRAGMA user_version = {VERSION}; COMMIT;")
    except BaseException:
        db.close()
        raise
    return db
