import csv
import json
import math
import subprocess
import sys

import pytest

from dcn.fleet.examples import example_path

FEEDER = f"[feeder]\nfile = '{example_path('paper') / 'feeder.dss'}'"
SIGNAL = "[signal]\nfile = 'signal.csv'\nbase_kw = 50\nband_kw = 40"


def write_signal(folder):
    rows = [f"{t_s},{math.sin(t_s**1.3 / 200):.4f}" for t_s in range(0, 602, 2)]
    (folder / "signal.csv").write_text("\n".join(["t_s,value", *rows]))


@pytest.mark.parametrize("weights", ["tree", "uniform"])
def test_the_summary_agrees_with_the_trace(scenario_file, simulate, tmp_path, weights):
    trace = tmp_path / "trace.csv"
    code, out, _ = simulate(scenario_file(), "--weights", weights, "--trace", trace, "--json")
    found = json.loads(out)
    met, short = found["commands"]
    assert (code, found["weights"]) == (0, weights)
    assert (met["delivered_kw"], met["shortfall_kw"]) == pytest.approx((50, 0), abs=1.4)
    assert (short["delivered_kw"], short["shortfall_kw"]) == pytest.approx((120, 30), abs=1.4)
    for each in (met, short):
        assert 0 < each["first_response_s"] <= each["settling_s"] < 6
        assert each["first_response_s"] <= each["termination_s"] < 6
    last_kw = {
        row["device"]: float(row["output_kw"])
        for row in csv.DictReader(trace.read_text().splitlines())
    }
    assert sum(last_kw.values()) == pytest.approx(short["delivered_kw"], abs=1e-5)


def test_the_same_seed_gives_the_same_run_and_may_replace_its_trace(scenario_file, simulate):
    scenario, traces = scenario_file(), []
    trace = scenario.with_name("trace.csv")
    for seed in (1, 1, 2):
        assert simulate(scenario, "--seed", seed, "--trace", trace)[0] == 0
        traces.append(trace.read_text())
    assert traces[0] == traces[1] != traces[2]


@pytest.mark.parametrize("option", ["--trace", "--report"])
@pytest.mark.parametrize(
    "name, cause",
    [("devices.csv", "exists and is not a"), ("absent/out", "no folder"), (".", "is a folder")],
)
def test_a_bad_output_is_refused_before_the_run(scenario_file, simulate, option, name, cause):
    # A run this long would outlast the test's time limit.
    scenario = scenario_file("duration_s = 2_000_000")
    before = scenario.with_name("devices.csv").read_text()
    code, out, err = simulate(scenario, option, scenario.parent / name)
    assert (code, out) == (2, "")
    assert cause in err
    assert scenario.with_name("devices.csv").read_text() == before


def test_the_trace_and_the_report_cannot_share_a_file(scenario_file, simulate, tmp_path):
    code, _, err = simulate(scenario_file(), "--trace", tmp_path / "x", "--report", tmp_path / "x")
    assert (code, "a file each" in err) == (2, True)


@pytest.mark.parametrize(
    "extra, options, code, said",
    [
        ("", ["--trace", "trace.csv"], 0, "Within 5%"),
        ("", ["--report", "report.html"], 1, "needs the 'report' extra"),
        (FEEDER, [], 1, "needs the 'feeder' extra"),
    ],
)
def test_on_the_base_install(scenario_file, tmp_path, extra, options, code, said):
    absent = ["numpy", "networkx", "plotly", "jinja2", "opendssdirect", "openpyxl"]
    script = (
        f"import sys; sys.modules.update(dict.fromkeys({absent}))\n"
        "from dcn.cli import main; sys.exit(main())"
    )
    words = [sys.executable, "-c", script, "simulate", scenario_file(extra=extra), *options]
    done = subprocess.run(words, capture_output=True, text=True, cwd=tmp_path, timeout=120)
    assert done.returncode == code, done.stderr
    assert said in done.stdout + done.stderr
    assert "Traceback" not in done.stderr


def test_a_signal_is_scored(scenario_file, simulate, tmp_path):
    write_signal(tmp_path)
    found = json.loads(simulate(scenario_file("duration_s = 600", SIGNAL), "--json")[1])
    assert 0.9 < found["score"]["score"] < 1
    assert len(found["commands"]) >= 300


def test_a_signal_that_the_aggregator_could_not_send_still_counts(
    scenario_file, simulate, tmp_path
):
    write_signal(tmp_path)
    away = "duration_s = 600\n[[events]]\nat_s = 5\naggregator = 'down'"
    assert "Score 0.0" in simulate(scenario_file(away, SIGNAL))[1]


def test_a_short_signal_says_why_it_has_no_score(scenario_file, simulate, tmp_path):
    write_signal(tmp_path)
    code, out, _ = simulate(scenario_file("duration_s = 60", SIGNAL))
    assert (code, "No score: a score needs 10 minutes" in out) == (0, True)


def test_the_feeder_sees_the_fleets_power(scenario_file, simulate):
    found = json.loads(simulate(scenario_file(extra=FEEDER), "--json")[1])["feeder"]
    ends_kw = [found[case]["substation_end_kw"] for case in ("without_dispatch", "with_dispatch")]
    relief_kw = [found["no_fleet"]["substation_end_kw"] - kw for kw in ends_kw]
    assert relief_kw == pytest.approx([100, 120], rel=0.05)


def test_a_fleet_on_colts_topology_meets_a_command(shared_data, simulate, tmp_path):
    rows = [f"{node},pv-{node},pv,{5 + node % 7}" for node in range(153)]
    (tmp_path / "devices.csv").write_text("\n".join(["node,device,kind,rated_kw", *rows]))
    (tmp_path / "fleet.toml").write_text(
        f"devices = 'devices.csv'\nlinks = '{shared_data / 'topologies/Colt.graphml'}'\n"
        "command_nodes = ['0', '100']"
    )
    (tmp_path / "scenario.toml").write_text(
        "fleet = 'fleet.toml'\nduration_s = 8\n[[events]]\nat_s = 0\ncommand_kw = 700"
    )
    found = json.loads(simulate(tmp_path / "scenario.toml", "--json")[1])
    assert found["nodes"] == 153
    assert found["commands"][0]["delivered_kw"] == pytest.approx(700, abs=0.1)
    assert found["commands"][0]["termination_s"] is not None
