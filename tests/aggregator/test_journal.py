"""The journal's files, with no fleet."""

import asyncio
import contextlib
import shutil
import sqlite3
import threading
import time
from contextlib import closing
from pathlib import Path

import pytest

from aggregator.journal import recorder, writer
from aggregator.journal.database import Journal
from aggregator.journal.export import export
from aggregator.journal.recorder import Recorder
from aggregator.journal.rows import Checkpoint, Entry, Request, Sample
from aggregator.journal.schema import VERSION
from aggregator.journal.tail import tail_path
from aggregator.journal.writer import Writer
from aggregator.schedule.blocks import Block
from dcn.errors import InputError

RELEASED = Path(__file__).parents[1] / "release/stored/journal.sqlite"
DAY_S = 86_400


def sample(time_s, power_kw=10.0):
    return Sample(time_s, power_kw, power_kw, power_kw, 0.0, -50.0, 50.0, 3)


def entry(time_s):
    return Entry(time_s, 1, "http", "set", 5.0, 5.0, 60.0, False, None)


def request(id, time_s=0):
    return Request(id, time_s, 1, "set", 5, 5)


def block(state="waiting"):
    return Block(1, 2e9, 2e9 + 60, 5.0, None, state, None, None, None, None, None, "boot", 0.0)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "what? #1.sqlite"


def write(path, rows):
    with closing(Writer(path)) as journal:
        journal.append(rows)
        journal.finish()


def text(path, table, since_s=None, until_s=None):
    with Journal(path) as journal:
        return "".join(export(journal, table, since_s, until_s))


@contextlib.asynccontextmanager
async def recording(path, retention_days=30):
    keeper = Recorder(path, retention_days)
    running = asyncio.create_task(keeper.run())
    try:
        yield keeper
    finally:
        keeper.close()
        await running


async def until(condition):
    async with asyncio.timeout(30):
        while not condition():
            await asyncio.sleep(0.01)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (f"PRAGMA user_version = {VERSION + 1}", f"version {VERSION + 1}"),
        ("PRAGMA application_id = 0", "not a dcn journal"),
    ],
)
def test_a_newer_or_foreign_database_is_left_alone(path, change, cause):
    write(path, [])
    with closing(sqlite3.connect(path)) as db:
        db.execute(change)
    before = path.read_bytes()
    with pytest.raises(InputError, match=cause):
        Writer(path)
    assert path.read_bytes() == before


async def test_a_journal_of_the_release_migrates_whole(path, tmp_path):
    def tables():
        with closing(sqlite3.connect(path)) as db:
            names = ("commands", "requests", "totals", "checkpoint")
            return [db.execute(f"SELECT * FROM {name}").fetchall() for name in names]

    def layout(file):
        with closing(sqlite3.connect(file)) as db:
            names = [row[0] for row in db.execute("SELECT name FROM sqlite_master ORDER BY 1")]
            return {name: db.execute(f"PRAGMA table_info({name})").fetchall() for name in names}

    shutil.copy(RELEASED, path)
    before, exported = tables(), text(path, "commands")
    # By the date, every row is too old to keep.
    async with recording(path, retention_days=0.001) as keeper:
        assert (await keeper.find("first-delta")).action == "delta"
        assert await keeper.written()
    for old, new in zip(before, tables(), strict=True):
        assert old
        assert [row[: len(old[0])] for row in new] == old
    assert text(path, "commands") == exported
    write(tmp_path / "new", [])
    assert layout(path) == layout(tmp_path / "new")


def test_export_has_every_row_once_though_a_fold_comes_midway(path):
    with closing(Writer(path)) as journal:
        journal.append([sample(index // 3, index) for index in range(5000)])
        journal.fold()
        journal.append([sample(index // 3, index) for index in range(5000, 6000)])
        with Journal(path) as reader:
            pieces = export(reader, "totals", 100, 1900)
            first = next(pieces) + next(pieces)
            journal.fold()
            header, *rows = (first + "".join(pieces)).splitlines()
    assert header.startswith("time,t_s,command_kw,delivered_kw,")
    assert rows[0].startswith("1970-01-01T00:01:40.000+00:00,0.000,300.0,")
    assert [float(row.split(",")[2]) for row in rows] == list(range(300, 5700))


def test_exported_totals_can_be_scored(cli, path, tmp_path):
    write(path, [sample(1.8e9 + t, t * t % 97) for t in range(1300)])
    (tmp_path / "totals.csv").write_text(text(path, "totals"))
    score = cli("score", tmp_path / "totals.csv", "--base", "-1kW", "--json").json
    assert score["score"] == pytest.approx(1)


def test_rows_read_the_same_from_the_tail_and_from_the_database(path):
    saved = Checkpoint("fleet", "{}", 1.0, "boot", 2.0)

    def everything():
        with Journal(path) as journal:
            found = (journal.latest(5), journal.request("a"), journal.checkpoint())
            return *found, journal.blocks(), journal.means(0, 100, 10)

    with closing(Writer(path)) as journal:
        journal.append([entry(1), request("a"), block(), sample(1, 10), sample(3, 30)])
        journal.append([entry(2), saved, block("cancelled")])
        rows = ([entry(2), entry(1)], request("a"), saved, [block("cancelled")], [sample(2, 20)])
        assert everything() == rows
        journal.fold()
        assert everything() == rows


@pytest.mark.parametrize("cut", [0, 1, 40])
def test_a_death_at_any_point_doubles_no_row_and_loses_only_a_torn_one(path, cut):
    with closing(Writer(path)) as journal:
        for index in range(5):
            journal.append([entry(index)])
        journal.fold()
        journal.append([entry(5)])
        journal.append([entry(6), sample(6)])
        end = journal.unfolded_bytes
    with tail_path(path).open("r+b") as tail:
        tail.seek(end - cut)
        tail.write(bytes(cut))
    for _ in range(2):
        with closing(Writer(path)) as journal, Journal(path) as reader:
            assert journal.kept is None
            assert [row.time_s for row in reader.latest(99)][::-1] == list(range(7 - bool(cut)))


def test_a_block_does_not_outlive_a_lost_line_that_may_have_cancelled_it(path):
    with closing(Writer(path)) as journal:
        for row in (block(), block("cancelled"), entry(1)):
            journal.append([row])
    damaged = tail_path(path).read_bytes().replace(b"cancelled", b"\0" * 9)
    tail_path(path).write_bytes(damaged)
    with closing(Writer(path)) as journal, Journal(path) as reader:
        assert [each.state for each in reader.blocks()] == ["missed"]
        assert reader.latest(9) == [entry(1)]
        assert journal.kept.read_bytes() == damaged


@pytest.mark.parametrize(
    ("ran_days", "date_days", "kept"),
    [(0, 40, ["1970", "old", "new"]), (3, 0, ["old", "new"]), (3, 3, ["new"])],
)
def test_a_row_goes_only_when_two_clocks_call_it_old(path, monkeypatch, ran_days, date_days, kept):
    start_s = 1.8e9
    with closing(Writer(path)) as journal:
        old = [sample(start_s - index) for index in range(6000)]
        journal.append([request("1970", 0), request("old", start_s), *old])
        journal.fold()
        monkeypatch.setattr(writer, "monotonic", lambda: time.monotonic() + ran_days * DAY_S)
        journal.append([request("new", start_s + ran_days * DAY_S)])
        journal.fold()
        journal.prune(2 * DAY_S, start_s + date_days * DAY_S, lambda: False)
    with Journal(path) as journal:
        assert [id for id in ("1970", "old", "new") if journal.request(id)] == kept
        assert bool(journal.means(0, 9e9, 1e4)) == ("old" in kept)


@pytest.mark.parametrize("table", ["sqlite_master", "checkpoint", "commands", "totals", None])
async def test_a_damaged_file_is_kept_and_the_journal_goes_on(path, table):
    now_s = time.time()
    write(path, [entry(now_s), request("bid", now_s), block(), *map(sample, range(900))])
    with closing(sqlite3.connect(path)) as db:
        pages = dict(db.execute("SELECT name, rootpage FROM sqlite_master"), sqlite_master=1)
    with path.open("r+b") as file:
        if table:
            file.seek((pages[table] - 1) * 4096)
            file.write(bytes(4096))
        else:
            file.truncate(path.stat().st_size - 5000)

    async with recording(path) as keeper:
        await until(lambda: keeper.kept and not keeper.error)
        keeper.add(entry(now_s + 1))
        assert await keeper.written()
        assert str(keeper.kept) in keeper.alarm().message
        assert keeper.kept.stat().st_size > 40_000
        readable = table != "sqlite_master"
        assert bool(await keeper.find("bid")) == readable
        assert len(await keeper.latest(9)) == 1 + (readable and table != "commands")
        keeper.kept.unlink()
        await keeper.written()
        await until(lambda: keeper.alarm() is None)
    with Journal(path) as journal:
        journal.check(lambda: False)
        assert journal.blocks() == [block()] * readable


@pytest.mark.parametrize("change", ["power_kw = 1e300", "start_s = 'x'", "state = 'wbiting'"])
def test_a_block_with_a_damaged_value_is_not_acted_on(path, change):
    write(path, [block()])
    with closing(sqlite3.connect(path)) as db, db:
        db.execute(f"UPDATE blocks SET {change}")
    with Journal(path) as journal:
        assert journal.blocks() == []


@pytest.mark.parametrize("name", ["notes.txt", "notes.txt/journal.sqlite", "."])
async def test_a_path_that_cannot_be_a_journal_is_an_alarm_and_stays_as_it_is(tmp_path, name):
    (tmp_path / "notes.txt").write_text("someone's notes")
    async with recording(tmp_path / name) as keeper:
        keeper.refuse_foreign()
        keeper.add(entry(1))
        assert not await keeper.written()
        assert "dispatch goes on" in keeper.alarm().message
        assert await keeper.latest(5) == [entry(1)]
    assert [file.read_text() for file in tmp_path.iterdir()] == ["someone's notes"]


async def test_a_hung_disk_holds_nothing_up_and_the_queue_is_bounded(path, monkeypatch):
    monkeypatch.setattr(recorder, "QUEUED_ROWS", 5)
    asked, awake, append = threading.Event(), threading.Event(), Writer.append

    def hang(*args, **more):
        asked.set()
        awake.wait(30)
        append(*args, **more)

    monkeypatch.setattr(Writer, "append", hang)
    monkeypatch.setattr(recorder, "WRITE_WAIT_S", 0.05)
    async with recording(path) as keeper:
        keeper.add(entry(0))
        await until(asked.is_set)
        for index in range(1, 20):
            keeper.add(entry(index))
            assert not await keeper.written()
        assert "does not answer" in keeper.error
        awake.set()
    assert keeper.error is None
    assert [each.time_s for each in await keeper.latest(100)] == [19, 18, 17, 16, 15, 0]


async def test_a_command_is_synced_before_it_counts_as_written_and_totals_are_not(
    path, monkeypatch
):
    synced = []
    monkeypatch.setattr("aggregator.journal.tail._sync_data", synced.append)
    async with recording(path) as keeper:
        for row, syncs in ((sample(1), 0), (entry(1), 1), (block(), 2)):
            keeper.add(row)
            assert await keeper.written()
            assert len(synced) == syncs
