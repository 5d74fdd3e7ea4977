import asyncio
import csv
import io
import signal
import subprocess
from itertools import pairwise
from time import monotonic
from types import SimpleNamespace

import pytest

from aggregator.orders import Receipt, UnreachableError
from aggregator.player import SPARE_HOLD_S, Player
from dcn.files.series.reader import Series
from dcn.files.series.signal import Signal
from tests.aggregator.support import PATIENCE_S, aggregator, end, wait_for


def write_signal(folder, values, step_s):
    rows = [f"{index * step_s:g},{value}" for index, value in enumerate(values)]
    (folder / "signal.csv").write_text("\n".join(["t_s,value", *rows]))
    return folder / "signal.csv"


@pytest.fixture
def following():
    processes = []

    def start(*words):
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        processes.append(subprocess.Popen(aggregator("follow", *words), **pipes))
        return processes[-1]

    yield start
    for process in processes:
        if process.returncode is None:
            end(process)


def test_a_signal_is_played_and_recorded(cli, fleet, tmp_path):
    path, record = write_signal(tmp_path, [1, -1, 0.5], 0.6), tmp_path / "record.csv"
    config = ["--config", fleet.config(tmp_path)]
    words = ["follow", path, "--base", "-50kW", "--band", "100kW", "--record", record, *config]
    cli("send", "50kW", "--wait", *config)
    tally = cli(*words, "--json").json
    assert (tally["due"], tally["played_s"]) == (3, 1.8)

    rows = list(csv.DictReader(io.StringIO(record.read_text())))
    asked = {0.0: 50, 0.6: -150, 1.2: 0, 1.8: 0}
    assert all(float(row["command_kw"]) == asked[float(row["t_s"])] for row in rows)
    assert float(rows[0]["delivered_kw"]) == pytest.approx(50, abs=1)
    assert cli("status", "--json", *config).json["command_kw"] is None

    before = record.read_text()
    again = cli(*words)
    assert again.code == 2
    assert "exists already" in again.err
    assert record.read_text() == before


def test_a_frequency_record_goes_through_the_droop(cli, fleet, tmp_path):
    path = write_signal(tmp_path, [50.0, 49.89], 0.2)
    words = ["follow", path, "--band", "1MW", "--then", "last", "--config", fleet.config(tmp_path)]
    assert "set --nominal-hz and --droop-pct" in cli(*words).err

    outcome = cli(*words, "--nominal-hz", 50, "--droop-pct", 0.4, "--deadband-hz", 0.01)
    assert "the signal asks for 0 kW to 500 kW" in outcome.err
    status = cli("status", "--json", *words[-2:]).json
    assert status["command_kw"] == pytest.approx(500)
    assert status["hold_left_s"] > 3000


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        (
            "time,region,v\n0:00:00,n,1\n0:00:00,s,2\n0:00:02,n,3\n0:00:02,s,4",
            "--select 'region=n'",
        ),
        ("time,P (MW)\n0:00,1\n0:01,2", "--band=1000kW"),
    ],
)
def test_advice_on_a_table_names_options_that_exist(cli, tmp_path, text, advice):
    (tmp_path / "signal.csv").write_text(text)
    assert advice in cli("follow", tmp_path / "signal.csv", "--band", "1kW").err


def test_it_outlives_the_service_and_stops_for_an_operator(
    cli, fleet, new_service, following, tmp_path
):
    service = new_service(fleet.config(tmp_path)).start()
    config = ["--config", service.config]
    player = following(write_signal(tmp_path, range(1000), 0.25), "--band", "1kW", *config)
    wait_for(lambda: [entry["source"] for entry in service.get("commands")].count("http") >= 2)
    assert service.fleet()["hold_left_s"] < SPARE_HOLD_S + 1
    last_kw = service.fleet()["command_kw"]
    service.kill()
    wait_for(lambda: cli("status", "--json", *config).json["command_kw"] > last_kw + 1)

    # A release can cross the next sample on its way, and then it has to be sent again.
    wait_for(lambda: cli("release", "--json", *config).code == 0 and ended(player))
    _, err = player.communicate(timeout=PATIENCE_S)
    assert player.returncode == 1
    assert "going to the command nodes directly" in err
    assert "someone else commanded or released the fleet" in err
    assert cli("status", "--json", *config).json["command_kw"] is None


def ended(process):
    try:
        process.wait(2)
    except subprocess.TimeoutExpired:
        return False
    return True


def test_an_interrupted_run_leaves_the_fleet_as_asked(cli, fleet, following, tmp_path):
    config = ["--config", fleet.config(tmp_path)]
    path = write_signal(tmp_path, [1, 1], 600)
    player = following(path, "--base", "20kW", "--band", "13kW", "--then", "base", *config)
    wait_for(lambda: cli("status", "--json", *config).json["command_kw"] == 33)
    player.send_signal(signal.SIGINT)
    out, _ = player.communicate(timeout=PATIENCE_S)
    assert player.returncode == 130
    assert "Left at the base" in out
    assert cli("status", "--json", *config).json["command_kw"] == 20


class SlowFleet:
    """Takes longer than three samples over each command, and is out of reach at first."""

    def __init__(self):
        self.sent = []

    async def submit(self, order, given_at, patient):
        self.sent.append((monotonic(), order.power_kw))
        if len(self.sent) == 1:
            raise UnreachableError("nobody there")
        await asyncio.sleep(0.035)
        return Receipt(len(self.sent), order.power_kw, True, False)

    async def snapshot(self):
        return SimpleNamespace(fleet=SimpleNamespace(sequence=None, command_kw=None))


async def test_a_slow_fleet_gets_the_newest_sample_and_the_schedule_keeps():
    ramp = Signal(Series([index / 100 for index in range(100)], range(100)), 0, 1)
    fleet, told = SlowFleet(), []
    began = monotonic()
    player = Player(fleet, ramp, 1.0, told.append)
    await player.play()
    assert 0 < player.tally.sent < 34
    assert told == ["nobody there; playing on", "the fleet takes commands again"]
    assert all(power_kw / 100 <= at - began for at, power_kw in fleet.sent)
    # A queue of samples would move on by one with each command, and fall behind the clock.
    powers = [power_kw for _, power_kw in fleet.sent[1:]]
    assert all(later - earlier >= 3 for earlier, later in pairwise(powers))
