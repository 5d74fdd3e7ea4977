import csv
import json
import subprocess
import sys

import pytest

from dcn import testbed
from dcn.errors import DcnError

WITH_VARS = "node,device,kind,rated_kw,rated_kva\na,a-pv,pv,60,66\nb,b-pv,pv,9,\nc,c-pv,pv,40,44\n"


@pytest.mark.parametrize("fleet", [{}, {"devices": WITH_VARS}])
def test_a_run_holds_what_the_command_prints_and_writes(scenario_file, simulate, tmp_path, fleet):
    scenario, file = scenario_file(**fleet), tmp_path / "trace.csv"
    run = testbed.simulate(str(scenario), weights="tree", seed=3)
    assert run.summary == json.loads(simulate(scenario, "--seed", 3, "--json", "--trace", file)[1])
    assert f"{run}\n" == simulate(scenario, "--seed", 3)[1]
    header, *rows = csv.reader(file.read_text().splitlines())
    assert list(run.trace[0]._fields) == header
    assert [row.device for row in run.trace] == [row[1] for row in rows]
    assert [row.output_kw for row in run.trace] == pytest.approx([float(row[3]) for row in rows])


def test_the_trace_becomes_a_data_frame(scenario_file, capsys):
    pandas = pytest.importorskip("pandas", reason="pandas is not installed")
    frame = pandas.DataFrame(testbed.simulate(scenario_file()).trace)
    assert frame.groupby("device").output_kw.last().sum() == pytest.approx(120)
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize("name", ["absent.toml", "devices.csv", ".", "x" * 5000])
def test_bad_input_raises_the_message_that_the_command_prints(scenario_file, simulate, name):
    path = scenario_file().parent / name
    with pytest.raises(DcnError) as raised:
        testbed.simulate(path)
    assert simulate(path) == (2, "", f"dcn: {raised.value}\n")


@pytest.mark.parametrize(
    "options, cause",
    [
        ({"weights": "Tree"}, "'tree' or 'uniform'"),
        ({"seed": 1.5}, "whole number"),
        ({"trace": True}, "the trace must be the path"),
    ],
)
def test_a_bad_argument_is_named(scenario_file, options, cause):
    with pytest.raises(DcnError, match=cause):
        testbed.simulate(scenario_file(), **options)


def test_endurance_under_uniform_weights_is_said_to_be_off(scenario_file, capsys):
    scenario = scenario_file(extra="[protocol]\nsharing = 'endurance'")
    command = testbed.simulate(scenario, weights="uniform").summary["commands"][0]
    assert (command["delivered_kw"], command["endurance_s"]) == (pytest.approx(50, abs=1.4), None)
    assert "endurance needs tree weights" in capsys.readouterr().err


async def test_a_live_run_works_inside_a_running_event_loop(scenario_file):
    scenario = scenario_file("duration_s = 4\n[[events]]\nat_s = 0\ncommand_kw = 50")
    (command,) = testbed.simulate(scenario, live=True).summary["commands"]
    assert command["delivered_kw"] == pytest.approx(50, abs=0.5)


def test_importing_it_loads_no_heavy_library():
    script = "import sys; from dcn.testbed import simulate; print(*sys.modules)"
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert "dcn.testbed.api" in done.stdout.split()
    assert not {"numpy", "pandas", "plotly", "fastapi", "opendssdirect"} & set(done.stdout.split())
