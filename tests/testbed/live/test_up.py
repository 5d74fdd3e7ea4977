"""`dcn up`, driven as a user drives it."""

import contextlib
import csv
import json
import os
import resource
import signal
import subprocess
import sys
import time
import urllib.request
from pathlib import Path

import pytest
from sunspec2.modbus.client import SunSpecModbusClientDeviceTCP

from dcn.fleet.examples import example_path

PAPER = example_path("paper") / "fleet.toml"
SMALL = example_path("three-nodes") / "fleet.toml"

needs_proc = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")


def up_command(fleet, folder, *options):
    return [sys.executable, "-m", "dcn", "up", str(fleet), "--dir", str(folder), *options]


def open_files(soft, hard=None):
    hard = hard or resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    return lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (soft, hard))


@contextlib.contextmanager
def up(fleet, folder, *options, **popen):
    with subprocess.Popen(
        up_command(fleet, folder, *options),
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        **popen,
    ) as process:
        try:
            process.ready = process.stdout.readline()
            assert process.ready.startswith("ready "), process.stderr.read()
            yield process
        finally:
            process.kill()


def refused(fleet, folder, *options, code=2, **popen):
    done = subprocess.run(
        up_command(fleet, folder, *options), capture_output=True, text=True, timeout=60, **popen
    )
    assert (done.returncode, done.stdout) == (code, "")
    assert "Traceback" not in done.stderr
    return done.stderr


def aggregator(folder, *words):
    config = ["--json", "--config", str(folder / "aggregator.toml")]
    done = subprocess.run(
        [sys.executable, "-m", "aggregator", *words, *config], capture_output=True, timeout=120
    )
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def table(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def read_with_pysunspec2(folder):
    powers_kw = {}
    for row in table(folder / "inverters.csv"):
        device = SunSpecModbusClientDeviceTCP(int(row["unit"]), row["host"], int(row["port"]), 30)
        device.scan()
        powers_kw[row["device"]] = device.models[701][0].W.cvalue / 1000
        device.close()
    return powers_kw


def descendants(pid):
    children = [
        int(child)
        for task in Path(f"/proc/{pid}/task").iterdir()
        for child in (task / "children").read_text().split()
    ]
    return children + [later for child in children for later in descendants(child)]


def is_running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


def until(holds):
    end = time.monotonic() + 60
    while not holds():
        assert time.monotonic() < end
        time.sleep(0.05)


def test_the_papers_fleet_gives_500_kw_as_pysunspec2_reads_it(tmp_path):
    with up(PAPER, tmp_path, preexec_fn=open_files(256)) as process:
        assert "250 nodes, 284 inverters" in process.ready
        sent = aggregator(tmp_path, "send", "500kW", "--wait")
        powers_kw = read_with_pysunspec2(tmp_path)
    assert sent["dispatched_kw"] == pytest.approx(500)
    assert len(powers_kw) == 284
    assert sum(powers_kw.values()) == pytest.approx(500, abs=0.6)


@needs_proc
def test_ready_means_ready_and_ctrl_c_leaves_nothing(tmp_path):
    with up(SMALL, tmp_path, "--weights", "uniform", "--processes", "99") as process:
        assert aggregator(tmp_path, "status")["nodes"] == 3
        pids = {row["node"]: int(row["pid"]) for row in table(tmp_path / "processes.csv")}
        assert sorted(pids.values()) == sorted(descendants(process.pid))
        assert "another `dcn up`" in refused(SMALL, tmp_path)

        os.kill(pids["shop"], signal.SIGKILL)
        assert any("shop was killed" in line for line in process.stderr)
        assert aggregator(tmp_path, "send", "5kW", "--wait")["nodes"] == 2

        process.send_signal(signal.SIGINT)
        assert process.wait(60) == 0
        assert process.stderr.read() == ""
    assert not any(map(is_running, pids.values()))


@needs_proc
def test_with_tls_and_the_service_nothing_outlives_sigkill(tmp_path):
    with up(SMALL, tmp_path, "--tls", "--serve", "--processes", "2") as process:
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with opener.open(process.ready.split()[-1], timeout=30) as page:
            assert b"<html" in page.read()
        assert "[tls]" in (tmp_path / "aggregator.toml").read_text()
        aggregator(tmp_path, "send", "-4kW", "--wait")
        assert sum(read_with_pysunspec2(tmp_path).values()) == pytest.approx(-4, abs=0.02)

        family = descendants(process.pid)
        assert len(family) == 4
        stopped = int(table(tmp_path / "processes.csv")[0]["pid"])
        os.kill(stopped, signal.SIGSTOP)
        until(lambda: ") T " in Path(f"/proc/{stopped}/stat").read_text())
    until(lambda: not any(map(is_running, family)))

    # The folder is free again, and what the killed run wrote is known for what it is.
    with up(SMALL, tmp_path) as process:
        process.terminate()
        assert process.wait(60) == 0


@pytest.mark.parametrize("name", ["aggregator.toml", "inverters.csv"])
def test_a_users_file_is_not_replaced(tmp_path, name):
    (tmp_path / name).write_text("device,host,port,unit\nmine\n")
    assert name in refused(SMALL, tmp_path)
    assert [each.read_text() for each in tmp_path.iterdir()] == ["device,host,port,unit\nmine\n"]


def test_what_cannot_start_says_why(tmp_path):
    assert "--processes" in refused(SMALL, tmp_path, "--processes", "0")
    assert "ulimit" in refused(PAPER, tmp_path, code=1, preexec_fn=open_files(256, 256))
