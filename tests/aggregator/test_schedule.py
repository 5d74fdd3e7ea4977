"""Schedules as an operator meets them: times, tables, the command line and the API."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from aggregator.schedule.table import read_schedule
from aggregator.schedule.times import parse_moment
from dcn.errors import InputError
from dcn.files.tables.table import TableFile
from tests.aggregator.support import Service, in_seconds, wait_for

BERLIN = ZoneInfo("Europe/Berlin")


@pytest.mark.parametrize(
    ("text", "utc"),
    [
        ("2030-07-01T14:00", "2030-07-01 12:00"),
        ("2030-01-01 9:30:00", "2030-01-01 08:30"),
        ("2030-10-27 02:30+01:00", "2030-10-27 01:30"),
        ("20300701T1400Z", "2030-07-01 14:00"),
        ("2030-07-01 14:00 UTC", "2030-07-01 14:00"),
        ("01.07.2030 24:00", "2030-07-01 22:00"),
        ("7/13/2030 14:00", "2030-07-13 12:00"),
    ],
)
def test_times(text, utc):
    assert parse_moment(text, BERLIN) == datetime.fromisoformat(utc).replace(tzinfo=UTC)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("2030-10-27 02:30", r"comes twice.*\+02:00 or \+01:00"),
        ("2030-03-31 02:30", "does not exist"),
        ("3/4/2030 14:00", "the day or the month"),
        ("2030-07-01", "not a date and a time"),
        ("14:00", "not a date and a time"),
        ("2030-07-01 24:30", "not a date and a time"),
        ("2030-07-01 2:00 PM", "not a date and a time"),
        ("2030-07-01 14:00 CEST", "not a date and a time"),
        ("0001-01-01T00:00+05:00", "outside the calendar"),
    ],
)
def test_unclear_times_are_refused(text, cause):
    with pytest.raises(ValueError, match=cause):
        parse_moment(text, BERLIN)


def table(folder, text):
    (folder / "awards.csv").write_text(text)
    return folder / "awards.csv"


@pytest.mark.parametrize(
    "text",
    [
        "start,end,power_kw,reactive_kvar\n2030-07-01 14:00,2030-07-01 15:00,-1500,20\n",
        "From;To;Power (MW);reactive\n01.07.2030 14:00;01.07.2030 15:00;-1,5;20kvar\n",
        "start\tend\tpower\treactive_kvar\n2030-07-01T12:00Z\t2030-07-01T13:00Z\t-1.5 MW\t20\n",
    ],
)
def test_tables(tmp_path, text):
    [(line, block)] = read_schedule(TableFile(file=table(tmp_path, text)), BERLIN).items()
    assert (line, block.power_kw, block.reactive_kvar) == (2, -1500, 20)
    assert (block.start.hour, block.end - block.start) == (12, timedelta(hours=1))


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("2030-10-27 02:00,2030-10-27 04:00,5kW", "start: .* comes twice"),
        ("2030-07-01 15:00,2030-07-01 16:00,5", "power '5' has no unit"),
        ("2030-07-01 15:00,2030-07-01 16:00,", "there is no power"),
        ("2030-07-01 15:00,soon,5kW", "end: 'soon'"),
    ],
)
def test_a_bad_row_is_named_by_its_line(tmp_path, row, cause):
    path = table(tmp_path, f"start,end,power\n2030-07-01 14:00,2030-07-01 15:00,5kW\n{row}\n")
    with pytest.raises(InputError, match=f"awards.csv:3: {cause}"):
        read_schedule(TableFile(file=path), BERLIN)


@pytest.fixture(scope="module")
def service(fleet, tmp_path_factory):
    service = Service(fleet.config(tmp_path_factory.mktemp("schedule")))
    try:
        yield service.start()
    finally:
        service.close()


@pytest.mark.parametrize(
    ("start_s", "end_s", "cause"),
    [
        (3700, 7300, "it overlaps the block from"),
        (8000, 9100, "it overlaps block"),
        (-10, 60, "the start is in the past"),
        (600, 600, "the end is not after the start"),
        (4e7, 4e7 + 60, "the start is more than a year ahead"),
    ],
)
def test_a_table_is_loaded_whole_or_not_at_all(cli, service, tmp_path, start_s, end_s, cause):
    config = ["--config", service.config]
    cli("send", "1kW", "--at", in_seconds(9000), *config)
    start = in_seconds(start_s)
    end = start if end_s == start_s else in_seconds(end_s)
    rows = ["start,end,power_kw", f"{in_seconds(3600)},{in_seconds(7200)},5", f"{start},{end},6"]
    outcome = cli("schedule", "load", *config, table(tmp_path, "\n".join(rows)))
    assert outcome.code == 2
    assert f"awards.csv:3: {cause}" in outcome.err
    assert cli("schedule", "cancel", "all", *config).out.startswith("Cancelled 1 block.")


def test_a_schedule_survives_sigkill_and_a_cancelled_block_stays_cancelled(cli, service):
    config = ["--config", service.config]
    later = ["send", "-20kW", "--at", in_seconds(3600), "--request-id", "award", "--json", *config]
    [block] = cli(*later).json["blocks"]
    assert cli(*later).json["blocks"] == [block]
    [dropped] = cli("send", "9kW", "--at", in_seconds(9000), "--json", *config).json["blocks"]
    assert cli("schedule", "cancel", dropped["id"], *config).code == 0
    service.kill()
    assert "start `aggregator serve`" in cli(*later).err
    service.start()
    listed = cli(*config, "schedule", "list", "--json").json["blocks"]
    states = {each["id"]: each["state"] for each in listed}
    assert (states[block["id"]], states[dropped["id"]]) == ("waiting", "cancelled")
    assert "-20 kW  waiting" in cli("schedule", *config).out
    assert service.http.delete("api/v1/schedule/999").status_code == 404

    def book_soon():
        soon = {"start": in_seconds(0.5), "end": in_seconds(600), "power_kw": 33}
        return service.http.post("api/v1/schedule", json={"blocks": [soon]}).json().get("blocks")

    [soon] = wait_for(book_soon)
    service.wait_delivered(33)
    entry = service.get("commands")[0]
    assert entry["source"] == "schedule"
    assert entry["time_s"] >= soon["start_s"]
    assert entry["time_s"] + entry["hold_s"] == pytest.approx(soon["end_s"], abs=1)
    assert service.http.delete(f"api/v1/schedule/{soon['id']}").json()["journalled"]
    assert service.fleet()["command_kw"] is None
