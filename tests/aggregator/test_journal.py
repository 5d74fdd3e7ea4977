import asyncio
import sqlite3
import threading
import time
from contextlib import closing
from dataclasses import replace
from datetime import UTC, datetime

import pytest

from aggregator.alarms import DeliveryWatch, fleet_alarms
from aggregator.journal import recorder
from aggregator.journal.database import Batch, Entry, Journal, Request, Sample
from aggregator.journal.export import export
from aggregator.journal.recorder import Recorder
from aggregator.service import checkpoint
from aggregator.service.checkpoint import Clocks
from dcn.errors import InputError
from dcn.protocol.messages import Command
from dcn.protocol.status import FleetStatus


def sample(time_s, power_kw=10.0):
    return Sample(time_s, power_kw, power_kw, power_kw, 0.0, -50.0, 50.0, 3)


def entry(time_s):
    return Entry(time_s, 1, "http", "set", 5.0, 5.0, 60.0, False, None)


@pytest.mark.parametrize(
    ("change", "cause"),
    [("PRAGMA user_version = 2", "version 2"), ("PRAGMA application_id = 0", "not a dcn journal")],
)
def test_a_newer_or_foreign_database_is_left_alone(tmp_path, change, cause):
    path = tmp_path / "what? #1.sqlite"
    Journal(path, writable=True).close()
    with closing(sqlite3.connect(path)) as db:
        db.execute(change)
    before = path.read_bytes()
    with pytest.raises(InputError, match=cause):
        Journal(path, writable=True)
    assert path.read_bytes() == before


def test_export_keeps_every_row_in_range_across_pages(tmp_path):
    with Journal(tmp_path / "journal", writable=True) as journal:
        journal.write(Batch(samples=[sample(index // 3, index) for index in range(6000)]))
        since, until = (datetime.fromtimestamp(time_s, UTC) for time_s in (100, 1900))
        header, *rows = "".join(export(journal, "totals", since, until)).splitlines()
    assert header.startswith("time,t_s,command_kw,delivered_kw,")
    assert rows[0].startswith("1970-01-01T00:01:40.000+00:00,0.000,300.0,")
    assert [float(row.split(",")[2]) for row in rows] == list(range(300, 5700))


def test_exported_totals_can_be_scored(cli, tmp_path):
    with Journal(tmp_path / "journal", writable=True) as journal:
        journal.write(Batch(samples=[sample(1.8e9 + t, t * t % 97) for t in range(1300)]))
        (tmp_path / "totals.csv").write_text("".join(export(journal, "totals", None, None)))
    score = cli("score", tmp_path / "totals.csv", "--base", "-1kW", "--json").json
    assert score["score"] == pytest.approx(1)


async def test_retention_removes_only_what_is_old(tmp_path):
    now_s, day_s = time.time(), 86_400
    with Journal(tmp_path / "journal", writable=True) as journal:
        old, recent = now_s - 3 * day_s, now_s - day_s
        journal.write(
            Batch(
                [entry(old), entry(recent)],
                [Request("old", old, 1, "set", 5, 5), Request("recent", recent, 2, "set", 5, 5)],
                [sample(old - index) for index in range(12_000)] + [sample(recent)],
            )
        )
        keeper = Recorder(journal.path, retention_days=2)
        running = asyncio.create_task(keeper.run())
        async with asyncio.timeout(30):
            while len(journal.means(0, now_s, 1000)) > 1:
                await asyncio.sleep(0.01)
        keeper.close()
        await running
        assert journal.means(0, now_s, 1) == [sample(recent)]
        assert journal.latest(10) == [entry(recent)]
        assert [bool(journal.request(id)) for id in ("old", "recent")] == [False, True]


async def test_a_hung_disk_holds_nothing_up_and_the_queue_is_bounded(tmp_path, monkeypatch):
    monkeypatch.setattr(recorder, "WRITE_WAIT_S", 0.05)
    monkeypatch.setattr(recorder, "QUEUED_ROWS", 5)
    awake, write = threading.Event(), Journal.write
    monkeypatch.setattr(Journal, "write", lambda *args: awake.wait(30) and write(*args))
    keeper, now_s = Recorder(tmp_path / "journal", retention_days=1), time.time()
    keeper.add_entry(entry(now_s))
    running = asyncio.create_task(keeper.run())
    assert not await keeper.written()
    for index in range(1, 20):
        keeper.add_entry(entry(now_s + index))
        assert not await keeper.written()
    assert "does not answer" in keeper.error

    awake.set()
    keeper.close()
    await running
    assert keeper.error is None
    kept = [round(each.time_s - now_s) for each in await keeper.latest(100)]
    assert kept == [19, 18, 17, 16, 15, 0]


@pytest.mark.parametrize(
    ("clocks", "hold_s"),
    [
        (Clocks(1100, "first", 150), 500),
        (Clocks(5, "first", 150), 500),
        (Clocks(9e9, "first", 150), 500),
        (Clocks(1200, "second", 20), 400),
        (Clocks(1001, "second", 30), 570),
        (Clocks(5, "second", 20), 0),
        (Clocks(2000, "second", 20), 0),
        (Clocks(1100, "", 0), 500),
    ],
)
def test_no_clock_renews_a_hold_time(clocks, hold_s):
    command = Command(7, 0, "x", 10.0, {"a": 10.0}, 600.0, 1)
    saved = checkpoint.save("fleet", command, Clocks(1000, "first", 50))
    assert checkpoint.load(saved, clocks).hold_s == hold_s


WELL = FleetStatus(
    sequence=1,
    command_kw=100,
    hold_left_s=60,
    accepted=True,
    settled=True,
    dispatched_kw=100,
    shortfall_kw=0,
    delivered_kw=100,
    min_kw=-500,
    max_kw=500,
    accuracy_kw=0,
    nodes=9,
    expected_nodes=9,
    parts=1,
    links={"a": True, "b": True},
    reserved_kw=0,
    moving=False,
    needs_aggregator=False,
)


@pytest.mark.parametrize(
    ("change", "codes"),
    [
        ({}, []),
        ({"shortfall_kw": -5}, ["shortfall"]),
        ({"shortfall_kw": 5, "accuracy_kw": 10}, []),
        ({"shortfall_kw": 50, "reserved_kw": 50}, ["reserved"]),
        ({"links": {"a": True, "b": False}, "nodes": 8}, ["command_node_down", "nodes_missing"]),
        ({"links": {"a": False, "b": False}, "nodes": 0}, ["no_contact"]),
        ({"parts": 2, "needs_aggregator": True}, ["split", "needs_aggregator"]),
    ],
)
def test_alarms(change, codes):
    assert [alarm.code for alarm in fleet_alarms(replace(WELL, **change))] == codes


def test_only_a_lasting_gap_in_delivery_is_an_alarm():
    watch, behind = DeliveryWatch(), replace(WELL, delivered_kw=40)
    for fleet, now, raised in [
        (behind, 0, False),
        (WELL, 20, False),
        (behind, 21, False),
        (behind, 50, False),
        (behind, 51, True),
        (WELL, 52, False),
    ]:
        watch.observe(fleet, now)
        assert bool(watch.alarm) == raised
